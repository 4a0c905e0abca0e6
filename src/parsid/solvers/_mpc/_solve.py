"""One solve of an optimal control problem: which method runs when, and what is kept for the next."""

import numpy as np

from parsid.numerics._jit import kernel
from parsid.solvers._mpc._admm import (
    FIRST_LEVEL,
    admm,
    distance_to_feasibility,
    set_admm_level,
    shrink,
    total_cost,
)
from parsid.solvers._mpc._newton import polish
from parsid.solvers._mpc._riccati import (
    COLD,
    EXACT,
    ITERATION_LIMIT,
    ROUGH,
    SOLVED,
    ControlProblem,
    evaluate,
)

_TRUSTED_STEPS = 24  # Newton steps given to the last solution's active set
_ADMM_STEPS = 6  # before the polish takes over


@kernel(inner=True)
def _clear_path(problem: ControlProblem) -> None:
    for i in range(problem.path.size):
        problem.path.flat[i] = problem.drift[0, i] if i < problem.drift.shape[1] else 0.0


@kernel()
def minimise(problem: ControlProblem) -> int:
    """Solve the problem from the iterate that it holds, and return the status."""
    state = problem.state[0]
    if state.warm == COLD:
        _clear_path(problem)
        for term in problem.terms:
            term.split, term.multiplier = min(max(0.0, term.lower), term.upper), 0.0
        set_admm_level(problem, FIRST_LEVEL)
    for i in range(problem.drift.shape[1]):
        problem.path[0, i] = problem.drift[0, i]
    state.magnitude = evaluate(problem)
    state.iterations, status, cap = 0, ITERATION_LIMIT, state.max_iterations
    if state.polish and state.warm == EXACT and cap > 1:
        status = polish(problem, np.bool_(True), min(_TRUSTED_STEPS, cap // 2))
        if status != SOLVED:  # ADMM needs only the splits and multipliers
            _clear_path(problem)
            evaluate(problem)
    if status != SOLVED:
        status = admm(problem, min(state.iterations + _ADMM_STEPS, cap) if state.polish else cap)
    if status == ITERATION_LIMIT and state.iterations < cap:
        status = polish(problem, np.bool_(False), cap)
        for term in problem.terms:
            if status != SOLVED and not term.squared:  # the splits lag behind an unfinished polish
                term.split = shrink(term, term.value, term.penalty)[0]
    for term in problem.terms:
        if status == SOLVED and not term.squared:  # or a steep slope would charge for the residual
            term.value = term.split
    state.objective = total_cost(problem)
    state.warm = EXACT if status == SOLVED else COLD
    # Multipliers grow without bound on an infeasible problem, and would mislead the next solve.
    if status == ITERATION_LIMIT and not (state.may_be_infeasible and distance_to_feasibility(problem) > 1.0):
        state.warm = ROUGH
    return status
