"""An active-set polish for the optimal control problems of ``_riccati``.

ADMM finds roughly which terms sit on a kink or limit, but gains further digits slowly. The polish minimises
the same augmented Lagrangian over all variables at once, by Newton's method with an exact line search, and
raises the penalties between multiplier updates. Each Newton step is one Riccati recursion, refactored only
from the last stage whose active set changed. Penalties, unlike equations, tolerate dependent active terms,
such as an input that rests on its bound and therefore does not move.
"""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._admm import (
    FAR,
    FIRST_LEVEL,
    converged,
    distance_to_feasibility,
    shrink,
    total_cost,
)
from parsid.solvers._mpc._riccati import (
    INFEASIBLE,
    ITERATION_LIMIT,
    SOLVED,
    STALLED,
    ControlProblem,
    Flag,
    advance,
    factorise,
    sweep_back,
    sweep_forward,
)

# A level is the ratio of the penalties to the metric. Low ones let many terms change sides in one step;
# at stiff ones an active term acts as an equation.
_FIRM, _STIFF = 10.0, 1e6
_FEW_STAGES = 12  # so few terms can change sides that it pays to start stiff
_NEW_ACTIVE_SET = 4  # changes after a stiff first step that ADMM sorts out faster
_GROWTH = 10.0
_INEXACT = 1e-2
_MOST_UPDATES = 80
_WILD = 1e8  # a rise in cost after which the way back would lose too many digits


@kernel(inner=True)
def _linearise(problem: ControlProblem, damping: float, predict: Flag) -> tuple[float, float, float, int]:
    """Set the terms' forces and curvatures and bring the factors up to date.

    With ``predict`` the active set is read from the splits, not from the path. Returns the squared primal
    residual in the metric, its worth at the multipliers' prices, its squared norm in the penalties, and
    the number of terms whose curvature changed.
    """
    state = problem.state[0]
    last = -1 if damping == state.newton_damping else len(problem.path) - 1
    primal = gap = pending = 0.0
    changes = 0
    for term in problem.terms:
        if term.squared:
            term.force = 2.0 * term.value
            continue
        split, force = (term.split, term.multiplier) if predict else shrink(term, term.value, term.penalty)
        active = split == term.lower or split == term.upper
        residual = term.value - split
        term.force = force + term.penalty * residual if predict and active else force
        primal += term.metric * residual * residual
        gap += abs(force * residual)
        pending += term.penalty * residual * residual
        curvature = term.penalty if active else 0.0
        if curvature != term.curvature:
            term.curvature, last = curvature, max(last, term.stage)
            changes += 1
    factorise(problem, problem.factors[1], last, damping)
    state.newton_damping = damping
    return primal, gap, pending, changes


@kernel(inner=True)
def _derivative(ramps: Array, count: np.int64, length: float) -> float:
    total = 0.0
    for i in range(count):
        total += ramps[i, 2] * (min(max(length, ramps[i, 0]), ramps[i, 1]) - ramps[i, 0])
    return total


@kernel(inner=True)
def _line_search(problem: ControlProblem) -> float:
    """Return the length in [0, 1] that minimises the augmented Lagrangian along the step.

    The derivative is piecewise linear: each term adds a ramp (start, end, rate) while it is active.
    """
    ramps, count = problem.ramps, np.int64(0)
    initial = rate = 0.0
    for term in problem.terms:
        change = term.change
        if term.squared:
            initial += 2.0 * term.value * change
            rate += 2.0 * change * change
        elif change != 0.0:
            initial += change * shrink(term, term.value, term.penalty)[1]
            inverse, compliance = 1.0 / change, 1.0 / term.penalty
            for limit, force in ((term.lower, -term.slope), (term.upper, term.slope)):
                near = (limit - term.value - term.multiplier * compliance) * inverse
                far = (limit - term.value + (force - term.multiplier) * compliance) * inverse
                start, end = max(min(near, far), 0.0), min(max(near, far), 1.0)
                if start == 0.0 and end == 1.0:
                    rate += term.penalty * change * change
                elif start < end:
                    ramps[count, 0], ramps[count, 1] = start, end
                    ramps[count, 2] = term.penalty * change * change
                    count += 1
    low, high, below, above = 0.0, 1.0, initial, initial + rate + _derivative(ramps, count, 1.0)
    if below >= 0.0:
        return 0.0
    if above <= 0.0:
        return 1.0
    for i in range(2 * count):
        corner = ramps[i // 2, i % 2]
        if low < corner < high:
            derivative = initial + rate * corner + _derivative(ramps, count, corner)
            if derivative < 0.0:
                low, below = corner, derivative
            else:
                high, above = corner, derivative
    return low + (high - low) * below / (below - above)


@kernel(inner=True)
def _update_multipliers(problem: ControlProblem) -> None:
    for term in problem.terms:
        if not term.squared:
            term.split, term.multiplier = shrink(term, term.value, term.penalty)


@kernel(inner=True)
def _stiffen(problem: ControlProblem, level: float) -> None:
    """Raise every penalty to ``level`` times the metric, but past _STIFF only where the residual is large."""
    largest = 0.0
    for term in problem.terms:
        if not term.squared:
            largest = max(largest, term.metric * (term.value - term.split) ** 2)
    for term in problem.terms:
        if term.squared:
            continue
        if level <= 2 * _STIFF:
            term.penalty = level * term.metric
        elif term.metric * (term.value - term.split) ** 2 >= 1e-4 * largest:
            term.penalty *= _GROWTH


@kernel(inner=True)
def _damping(level: float) -> float:
    """Return the weight on the step's own size, which keeps it short where the cost is flat."""
    return max(1e-6 / (level * level), 1e-12)


@kernel(inner=True)
def polish(problem: ControlProblem, warm: Flag, until: int) -> int:
    """Take Newton steps from the terms' splits and multipliers until the iteration count reaches ``until``.

    If ``warm``, the first step trusts the splits' active set and restores the dynamics. Otherwise the path
    must already obey them. A warm start that proves poor ends early, also with ITERATION_LIMIT.
    """
    state, factors = problem.state[0], problem.factors[1]
    level = (_STIFF if len(problem.path) <= _FEW_STAGES else _FIRM) if warm else FIRST_LEVEL
    _stiffen(problem, level)
    restore = predict = steady = warm
    updates, previous, damping, whole, stuck = 0, np.inf, _damping(level), False, False
    while True:
        primal, gap, pending, changes = _linearise(problem, damping, predict)
        if warm and level == _STIFF and state.iterations == 1 and updates == 0 and changes >= _NEW_ACTIVE_SET:
            return ITERATION_LIMIT
        decrement = sweep_back(problem, factors, restore)
        if not np.isfinite(decrement):
            return STALLED
        if not predict:
            steady &= changes == 0
            settled = whole and changes == 0  # such a step is exact but for damping and rounding
            if settled and damping <= 1e-14:
                decrement *= 100 * state.tol  # what is left is rounding, so judge the cost, not its root
            if converged(problem, total_cost(problem), primal, gap, decrement) and level >= _FIRM:
                _update_multipliers(problem)
                return SOLVED
            accurate = state.dual <= state.tol or (decrement <= _INEXACT * pending and not stuck)
            if accurate or settled:
                stuck = level >= 100.0 and state.primal > state.tol and primal > 1e-2 * previous
                far = max(FAR * min(1e3 / level, 1.0), 100.0)  # high penalties would have moved the path
                if stuck and state.may_be_infeasible and distance_to_feasibility(problem) > far:
                    return INFEASIBLE
                _update_multipliers(problem)
                if 2 * level < _STIFF or stuck:
                    level = max(level * _GROWTH, min(1e4 * level, _STIFF) if steady else 0.0)
                    _stiffen(problem, level)
                damping = min(damping if accurate else max(1e-2 * damping, 1e-24), _damping(level))
                updates, previous, predict, steady = updates + 1, primal, True, True
                if updates == _MOST_UPDATES:
                    return STALLED
                continue
        if state.iterations >= until:
            return ITERATION_LIMIT
        sweep_forward(problem, factors)
        length = 1.0 if restore else _line_search(problem)
        before = total_cost(problem) + state.magnitude**2 if restore else np.inf
        advance(problem, length)
        if restore and total_cost(problem) > _WILD * before:
            return ITERATION_LIMIT
        whole = not predict and (length > 0.9 or length == 0.0)
        restore = predict = False
        state.iterations += 1
