"""A predictive controller that keeps the states as unknowns: from what it knows to a plan.

The problem has the state (x, previous input) and the input moves as its inputs, all as deviations from the
model's operating point.
"""

from typing import Any, NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._admm import total_cost
from parsid.solvers._mpc._loop import LinearLoop, actuate, sense
from parsid.solvers._mpc._riccati import (
    BAD_INPUT,
    INFEASIBLE,
    SOLVED,
    ControlProblem,
    evaluate,
    propagate,
)
from parsid.solvers._mpc._sample import (
    AHEAD,
    HIGHEST,
    INPUT_LIMIT,
    LOWEST,
    MOVE_COST,
    MOVE_LIMIT,
    OFFSET,
    PREVIOUS,
    START,
    Controller,
    add_rows,
    apply_first_input,
    first_move_limits,
    observe,
    permitted,
    usable,
)
from parsid.solvers._mpc._solve import minimise


class Prediction(NamedTuple):
    """How the reference and the disturbances enter the problem. Disturbances have z = s - n states."""

    readout: Array  # (p, n + 2 m), the outputs from a stage of the path
    shifts: Array  # (rows, 1 + 2 p + n), each row's shift from (1, reference, output bias, state drift)
    drifting: Array  # (rows,) whether the shift depends on the drift
    forecast: Array  # (z + p + q, n + z + p): (drift, next z, bias) from (z, output error, measured ones)
    effects: Array  # (H + 2, n + z + p + q), work space: a step's result, and what follows from it


@kernel(inner=True)
def _shift_one_stage(problem: ControlProblem) -> None:
    """Turn the last solution into a start for the next sample, unless the state stayed nearer its start."""
    path, (size, n) = problem.path, problem.scratch.shape
    stayed = moved = 0.0
    for t in range(problem.first[1]):
        term = problem.terms[t]
        before = after = 0.0
        for e in range(term.begin, term.end):
            i, value = problem.rows[e].column, problem.rows[e].value
            if i < n:
                before += value * (problem.drift[0, i] - path[0, i])
                after += value * (problem.drift[0, i] - path[1, i])
        stayed += term.metric * before * before
        moved += term.metric * after * after
    if stayed <= moved:
        return
    for k in range(len(path) - 1):
        for j in range(size):
            path[k, j] = path[k + 1, j]
    for term in problem.terms:
        successor = problem.terms[term.successor]
        term.split, term.multiplier = successor.split, successor.multiplier


@kernel(inner=True)
def _forecast(
    problem: ControlProblem, controller: Controller, prediction: Prediction, forecasts: int
) -> None:
    """Write the disturbances' effect on the outputs and the state at each step of the horizon."""
    w, feed, effects = controller.memory[START], controller.feed, prediction.effects
    n, known = problem.drift.shape[1] - controller.inputs.shape[1], controller.maps.shape[2]
    estimates, causes = known - controller.outputs.shape[1], effects[-1]
    for k in range(len(problem.drift)):
        for i in range(known):
            causes[i] = w[i] if k == 0 else effects[k - 1, i] if i < estimates else 0.0
            effects[k, i] = 0.0
        for i in range(feed.shape[1]):
            causes[known + i] = feed[AHEAD + min(k, max(forecasts, 1) - 1), i] - feed[OFFSET, i]
        add_rows(prediction.forecast, causes[n:], np.int64(0), effects[k, :known])
        for i in range(n):
            problem.drift[k, i] = w[i] if k == 0 else effects[k - 1, i]


@kernel(inner=True)
def _pose(problem: ControlProblem, controller: Controller, prediction: Prediction, references: int) -> bool:
    """Write the first ``references`` rows of the reference, the last held, into the problem.

    Returns whether the input bounds can be reached in one permitted move.
    """
    inputs, outputs, shifts = controller.inputs, controller.outputs, prediction.shifts
    m, p, horizon = inputs.shape[1], outputs.shape[1], len(controller.plan)
    n, bias = problem.drift.shape[1] - m, controller.maps.shape[2] - p
    for j in range(m):
        problem.drift[0, n + j] = inputs[PREVIOUS, j] - inputs[OFFSET, j]
    reachable = True
    for term in problem.terms:
        if term.row >= 3 * m:
            k, total = min(term.stage, references - 1), shifts[term.row, 0]
            for i in range(p):
                total += shifts[term.row, 1 + i] * (outputs[AHEAD + k, i] - outputs[OFFSET, i])
                total += shifts[term.row, 1 + p + i] * prediction.effects[term.stage, bias + i]
            for i in range(n if prediction.drifting[term.row] else 0):
                later = min(max(term.stage, 1), horizon)  # the first drift also holds the output error
                total += shifts[term.row, 1 + 2 * p + i] * prediction.effects[later, i]
            term.shift = total
        elif term.stage == 0 and term.row // m == MOVE_LIMIT:
            term.lower, term.upper, kept = first_move_limits(inputs, int(term.row % m))
            reachable &= kept
    return reachable


@kernel(inner=True)
def _read_inputs(problem: ControlProblem, controller: Controller, solved: bool) -> None:
    """Fill the plan with inputs that lie exactly on the kinks and bounds where the solver put them."""
    inputs, plan, state = controller.inputs, controller.plan, problem.state[0]
    m = inputs.shape[1]
    n = problem.drift.shape[1] - m
    for j in range(m):
        before, span = inputs[PREVIOUS, j], 0.0
        for k in range(len(plan) + 1):
            span = max(span, abs(problem.path[k, n + j]))
        close = min(state.tol, 1e-9) * span if solved else 0.0
        for k in range(len(plan)):
            move = problem.path[k, n + m + j]
            wanted = inputs[OFFSET, j] + problem.path[k, n + j] + move
            hold = abs(move) <= close or not np.isfinite(wanted)
            for bound in (inputs[LOWEST, j], inputs[HIGHEST, j]):
                if abs(wanted - bound) <= close:
                    wanted = bound
            for t in range(problem.first[k], problem.first[k + 1]):
                term = problem.terms[t]
                if term.row == MOVE_COST * m + j and term.split == 0.0:
                    hold = True
                elif term.row == INPUT_LIMIT * m + j and term.split in (term.lower, term.upper):
                    wanted = inputs[LOWEST if term.split == term.lower else HIGHEST, j]
            before = plan[k, j] = permitted(inputs, j, before, before if hold else wanted)


@kernel(inner=True)
def _read_outputs(problem: ControlProblem, controller: Controller, prediction: Prediction) -> None:
    m, path, bias = (
        controller.inputs.shape[1],
        problem.path,
        controller.maps.shape[2] - len(prediction.readout),
    )
    for k in range(len(controller.plan)):
        for i in range(len(prediction.readout)):
            total = prediction.effects[k, bias + i]
            for j in range(path.shape[1]):
                total += prediction.readout[i, j] * path[k, j]
            controller.plan[k, m + i] = total + controller.outputs[OFFSET, i]


@kernel(inner=True)
def _replay(problem: ControlProblem, controller: Controller) -> None:
    """Replace the path by the response to the planned inputs, which differ from an unfinished iterate's."""
    inputs, path, (size, states) = controller.inputs, problem.path, problem.scratch.shape
    m = size - states
    for k in range(len(path)):
        for i in range(states):
            path[k, i] = problem.drift[k, i]
        if k > 0:
            propagate(problem.dynamics, path[k - 1], path[k])
        if k < len(controller.plan):
            for j in range(m):
                before = controller.plan[k - 1, j] if k > 0 else inputs[PREVIOUS, j]
                path[k, states + j] = controller.plan[k, j] - before
    evaluate(problem)
    problem.state[0].objective = total_cost(problem)


@kernel()
def staged_control(
    own: Any, shared: Any, predicting: Any, around: Any, observed: bool, references: int, forecasts: int
) -> int:
    """Plan with so many rows of the reference and the forecast, and return the last plan's status.

    The first arguments are plain tuples of the fields of ControlProblem, Controller, Prediction and
    LinearLoop, which Numba takes in several times faster than named ones. Unless ``observed``, the plan
    begins at START. Otherwise the observer takes in a measurement and the first input counts as applied:
    once with NO_LOOP, or else for every sample of the loop. One kernel does all three because each further
    caller of the solver would compile all of it again.
    """
    problem, controller = ControlProblem(*own), Controller(*shared)
    prediction, loop = Prediction(*predicting), LinearLoop(*around)
    status, samples = BAD_INPUT, len(loop.record)
    for k in range(max(samples, 1)):
        if samples:
            sense(loop, k, controller, references)
        if not usable(controller, references, forecasts):
            return BAD_INPUT
        if observed:
            observe(controller, forecasts)
        _forecast(problem, controller, prediction, forecasts)
        reachable = _pose(problem, controller, prediction, references)
        for value in problem.drift[0]:
            if not np.isfinite(value):
                return BAD_INPUT
        _shift_one_stage(problem)
        status = minimise(problem)
        _read_inputs(problem, controller, status == SOLVED)
        if status != SOLVED:
            _replay(problem, controller)
        _read_outputs(problem, controller, prediction)
        if not reachable:
            status = INFEASIBLE
        if observed:
            apply_first_input(controller)
        if samples:
            actuate(loop, k, controller, status, problem.state[0].iterations)
    return status
