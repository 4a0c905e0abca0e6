"""Over-relaxed ADMM for the optimal control problems of ``_riccati``, and its stopping tests.

Only the terms with kinks are split off. The squares stay with the dynamics, where the Riccati recursion
minimises them exactly.
"""

from typing import Any

import numpy as np

from parsid.numerics._admm import penalty_factor, within_tolerance
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._riccati import (
    INFEASIBLE,
    ITERATION_LIMIT,
    SOLVED,
    STALLED,
    ControlProblem,
    advance,
    factorise,
    sweep_back,
    sweep_forward,
)

ROUNDING = 1e-14
FAR = 1e6  # a problem is infeasible if no feasible point lies within this many times the iterate's size
FIRST_LEVEL = 0.1  # of the penalties over the metric
_DAMPING = 1e-8
_REVIEW_EVERY = 50


@kernel(inner=True)
def shrink(term: Any, value: float, penalty: float) -> tuple[float, float]:
    """Return the proximal point of the term's cost for ``value`` and the multiplier that belongs to it."""
    point = value + term.multiplier / penalty
    nearest = min(max(point, term.lower), term.upper)
    force = 0.0 if term.lower < point < term.upper else term.multiplier + penalty * (value - nearest)
    if abs(force) <= term.slope:
        return nearest, force
    force = np.copysign(term.slope, force)
    return value + (term.multiplier - force) / penalty, force


@kernel(inner=True)
def total_cost(problem: ControlProblem) -> float:
    """Return the objective at the path, leaving out hard limits."""
    total = 0.0
    for term in problem.terms:
        if term.squared:
            total += term.value * term.value
        elif term.slope < np.inf:
            total += term.slope * max(term.lower - term.value, term.value - term.upper, 0.0)
    return total


@kernel(inner=True)
def converged(problem: ControlProblem, cost: float, primal: float, gap: float, dual: float) -> bool:
    """Record the residuals relative to the root of the cost, and say whether they meet the tolerance.

    ``primal`` and ``dual`` are squared norms in units of cost; ``gap`` is what the primal residual is worth
    at the multipliers' prices.
    """
    state = problem.state[0]
    scale = np.sqrt(cost) + state.magnitude * ROUNDING / state.tol + 1e-150
    state.primal = max(np.sqrt(primal), gap / max(scale, 1e-3 * state.magnitude)) / scale
    state.dual = np.sqrt(dual) / scale
    return within_tolerance(state.primal, 1.0, state.tol) and within_tolerance(state.dual, 1.0, state.tol)


@kernel(inner=True)
def distance_to_feasibility(problem: ControlProblem) -> float:
    """Return a lower bound on the distance to any feasible path, as a multiple of this path's size.

    The next change of the hard terms' multipliers separates the path from the limits by a margin.
    Closing it takes a step of at least the margin over the norm of their gradient (Farkas' lemma).
    """
    margin = size = 0.0
    for term in problem.terms:
        term.force = 0.0
        size += term.metric * term.value * term.value
        if not term.squared and term.slope == np.inf:
            split, force = shrink(term, term.value, term.penalty)
            excess = term.value - (term.upper if force > term.multiplier else term.lower)
            if np.isfinite(excess):
                term.force = force - term.multiplier
                margin += term.force * excess
                size += term.metric * split * split
    if margin <= 0.0:
        return 0.0
    return margin / np.sqrt(size * sweep_back(problem, problem.factors[0], np.bool_(False)))


@kernel(inner=True)
def set_admm_level(problem: ControlProblem, level: float) -> None:
    """Set the penalties to ``level`` times the metric, and factor unless that is already done."""
    state = problem.state[0]
    for term in problem.terms:
        term.penalty = 2.0 if term.squared else level * term.metric
    if level != state.admm_level:
        for term in problem.terms:
            term.curvature = term.penalty
        factorise(problem, problem.factors[0], len(problem.path) - 1, _DAMPING)
        state.admm_level, state.newton_damping = level, 0.0


@kernel(inner=True)
def admm(problem: ControlProblem, until: int) -> int:
    """Iterate from the terms' splits and multipliers until the iteration count reaches ``until``."""
    state, factors = problem.state[0], problem.factors[0]
    set_admm_level(problem, state.admm_level if state.admm_level > 0.0 else FIRST_LEVEL)
    start, review = state.iterations, state.iterations + _REVIEW_EVERY
    while state.iterations < until:
        for term in problem.terms:
            term.force = term.multiplier + term.penalty * (term.value - term.split)
        sweep_back(problem, factors, state.iterations == start)
        sweep_forward(problem, factors)
        advance(problem, 1.0)
        state.iterations += 1
        primal = gap = dual = splits = multipliers = 0.0
        for term in problem.terms:
            if term.squared:
                dual += (term.change * term.change) * _DAMPING
                continue
            relaxed = term.split + state.relaxation * (term.value - term.split)
            split, term.multiplier = shrink(term, relaxed, term.penalty)
            primal += term.metric * (term.value - split) ** 2
            gap += abs(term.multiplier * (term.value - split))
            dual += (term.penalty * (split - term.split)) ** 2 / term.metric
            splits += term.metric * max(split * split, term.value * term.value)
            multipliers += term.multiplier**2 / term.metric
            term.split = split
        cost = total_cost(problem)
        if not np.isfinite(cost + primal):
            return STALLED
        if converged(problem, cost, primal, gap, dual):
            return SOLVED
        if state.iterations == review:
            review += max(_REVIEW_EVERY, state.iterations // 4)  # ever rarer, so that the penalty settles
            if state.may_be_infeasible and distance_to_feasibility(problem) > FAR:
                return INFEASIBLE
            if splits > 0.0 and multipliers > 0.0:
                factor = penalty_factor(np.sqrt(primal / splits), np.sqrt(dual / multipliers), 5.0)
                set_admm_level(problem, min(max(state.admm_level * factor, 1e-6), 1e6))
    return ITERATION_LIMIT
