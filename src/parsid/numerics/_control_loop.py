"""A predictive controller's work in one sample, and whole closed loops around linear plants.

The controller's problem has the state (x, previous input) and the input moves as its inputs, all as
deviations from the model's operating point. Everything else here is in the user's units.
"""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._control_admm import total_cost
from parsid.numerics._control_solve import minimise
from parsid.numerics._jit import kernel
from parsid.numerics._riccati import BAD_INPUT, ENTRY, INFEASIBLE, INNER, SOLVED, Problem, evaluate

# The first rows of the problem come in three groups of one row for each input.
MOVE_COST, MOVE_LIMIT, INPUT_LIMIT = range(3)
# Rows of Controller.inputs. A plan starts from PREVIOUS; the observer remembers APPLIED.
OFFSET, LOWEST, HIGHEST, LARGEST_FALL, LARGEST_RISE, PREVIOUS, APPLIED = range(7)
# Rows of Controller.outputs; the operating point is row OFFSET here too.
BIAS, INNOVATION = 1, 2


class Controller(NamedTuple):
    """What turns a state and a reference into a problem, and its solution into a plan."""

    inputs: Array  # (7, m)
    outputs: Array  # (3, p)
    readout: Array  # (p, n + 2 m), the outputs from a stage of the path
    shifts: Array  # (rows, 2 p + n), each row's shift from (reference, output bias, state drift)
    reference: Array  # (H + 1, p)
    x: Array  # (n,)
    plan: Array  # (H, m + p), inputs and outputs


class Observer(NamedTuple):
    """A steady-state Kalman filter for the state followed by d constant disturbances."""

    system: Array  # (n + d + p, n + d + m), next estimate and output from (estimate, input)
    gains: Array  # (3, n + d, p): corrections of the first estimate, of later ones, and of the next sample's
    estimate: Array  # (2, n + d), current and work space
    y: Array  # (p,)
    started: Array  # (1,) whether the estimate has been set


@kernel(**INNER)
def _shift_one_stage(problem: Problem) -> None:
    """Turn the last solution into a start for the next sample, unless the state stayed nearer its start."""
    path, (n, size) = problem.path, problem.dynamics.shape
    stayed = moved = 0.0
    for t in range(problem.first[1]):
        term = problem.terms[t]
        before = after = 0.0
        for i in range(n):
            before += problem.rows[term.row, i] * (problem.drift[0, i] - path[0, i])
            after += problem.rows[term.row, i] * (problem.drift[0, i] - path[1, i])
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


@kernel(**INNER)
def _pose(problem: Problem, controller: Controller, references: int) -> bool:
    """Write the state and the first ``references`` rows of the reference, the last held, into the problem.

    Returns whether the input bounds can be reached in one permitted move. If not, that move's limit yields.
    """
    inputs, outputs, shifts = controller.inputs, controller.outputs, controller.shifts
    n, m, p, horizon = len(controller.x), inputs.shape[1], outputs.shape[1], len(controller.plan)
    for i in range(n):
        problem.drift[0, i] = controller.x[i]
    for j in range(m):
        problem.drift[0, n + j] = inputs[PREVIOUS, j] - inputs[OFFSET, j]
    reachable = True
    for term in problem.terms:
        if term.row >= 3 * m:
            k, total = min(term.stage, references - 1), 0.0
            for i in range(p):
                total += shifts[term.row, i] * (controller.reference[k, i] - outputs[OFFSET, i])
                total += shifts[term.row, p + i] * outputs[BIAS, i]
            if term.stage == horizon:
                for i in range(n):
                    total += shifts[term.row, 2 * p + i] * problem.drift[horizon, i]
            term.shift = total
        elif term.stage == 0 and term.row // m == MOVE_LIMIT:
            j = term.row % m
            fall, rise = inputs[HIGHEST, j] - inputs[PREVIOUS, j], inputs[LOWEST, j] - inputs[PREVIOUS, j]
            term.lower, term.upper = min(inputs[LARGEST_FALL, j], fall), max(inputs[LARGEST_RISE, j], rise)
            reachable &= term.lower == inputs[LARGEST_FALL, j] and term.upper == inputs[LARGEST_RISE, j]
    return reachable


@kernel(**INNER)
def _permitted(inputs: Array, j: int, before: float, wanted: float) -> float:
    """Return the input nearest ``wanted`` that obeys the limits, also as the user will compute its move."""
    fall, rise = inputs[LARGEST_FALL, j], inputs[LARGEST_RISE, j]
    u = min(max(wanted, before + fall), before + rise)
    if not fall <= u - before <= rise:
        u = np.nextafter(u, before)
    return min(max(u, inputs[LOWEST, j]), inputs[HIGHEST, j])


@kernel(**INNER)
def _read_inputs(problem: Problem, controller: Controller, solved: bool) -> None:
    """Fill the plan with inputs that lie exactly on the kinks and bounds where the solver put them."""
    inputs, plan, state = controller.inputs, controller.plan, problem.state[0]
    n, m = len(controller.x), inputs.shape[1]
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
            before = plan[k, j] = _permitted(inputs, j, before, before if hold else wanted)


@kernel(**INNER)
def _read_outputs(problem: Problem, controller: Controller) -> None:
    m, path = controller.inputs.shape[1], problem.path
    for k in range(len(controller.plan)):
        for i in range(len(controller.readout)):
            total = controller.outputs[BIAS, i]
            for j in range(path.shape[1]):
                total += controller.readout[i, j] * path[k, j]
            controller.plan[k, m + i] = total + controller.outputs[OFFSET, i]


@kernel(**INNER)
def _replay(problem: Problem, controller: Controller) -> None:
    """Replace the path by the response to the planned inputs, which differ from an unfinished iterate's."""
    inputs, path, (states, size) = controller.inputs, problem.path, problem.dynamics.shape
    m = size - states
    for k in range(len(path)):
        for i in range(states):
            path[k, i] = problem.drift[k, i]
            if k > 0:
                for j in range(size):
                    path[k, i] += problem.dynamics[i, j] * path[k - 1, j]
        if k < len(controller.plan):
            for j in range(m):
                before = controller.plan[k - 1, j] if k > 0 else inputs[PREVIOUS, j]
                path[k, states + j] = controller.plan[k, j] - before
    evaluate(problem)
    problem.state[0].objective = total_cost(problem)


@kernel(**INNER)
def _finite(values: Array) -> bool:
    total = 0.0
    for value in values.flat:
        total += 0.0 * value
    return total == 0.0


@kernel(**INNER)
def _observe(problem: Problem, controller: Controller, observer: Observer) -> None:
    """Correct the estimate with the measurement, and hand the state and disturbances to the controller."""
    inputs, outputs, system = controller.inputs, controller.outputs, observer.system
    estimate, n, size = observer.estimate[0], len(controller.x), observer.estimate.shape[1]
    measured = False
    for i in range(len(observer.y)):
        error = observer.y[i] - outputs[OFFSET, i]
        for j in range(size):
            error -= system[size + i, j] * estimate[j]
        for j in range(inputs.shape[1]):
            error -= system[size + i, size + j] * (inputs[APPLIED, j] - inputs[OFFSET, j])
        outputs[INNOVATION, i] = 0.0 if np.isnan(observer.y[i]) else error
        measured |= not np.isnan(observer.y[i])
    for i in range(size):
        observer.estimate[1, i] = 0.0
        for j in range(len(observer.y)):
            estimate[i] += observer.gains[observer.started[0], i, j] * outputs[INNOVATION, j]
            if observer.started[0]:
                observer.estimate[1, i] += observer.gains[2, i, j] * outputs[INNOVATION, j]
    for j in range(inputs.shape[1]):
        inputs[PREVIOUS, j] = inputs[APPLIED, j]
    if measured:
        observer.started[0] = 1
    for i in range(len(observer.y)):
        outputs[BIAS, i] = 0.0
        for j in range(n, size):
            outputs[BIAS, i] += system[size + i, j] * estimate[j]
    for i in range(n):
        controller.x[i], drift = estimate[i], 0.0
        for j in range(n, size):
            drift += system[i, j] * estimate[j]
        for k in range(1, len(problem.drift)):
            problem.drift[k, i] = drift
        problem.drift[1, i] += observer.estimate[1, i]


@kernel(**INNER)
def _apply(controller: Controller, observer: Observer) -> None:
    """Take the plan's first input as applied, and predict the next sample's state."""
    inputs, estimate, size = controller.inputs, observer.estimate, observer.estimate.shape[1]
    for j in range(inputs.shape[1]):
        inputs[APPLIED, j] = controller.plan[0, j]
    for i in range(size):
        for j in range(size):
            estimate[1, i] += observer.system[i, j] * estimate[0, j]
        for j in range(inputs.shape[1]):
            estimate[1, i] += observer.system[i, size + j] * (inputs[APPLIED, j] - inputs[OFFSET, j])
    for i in range(size):
        estimate[0, i] = estimate[1, i]


@kernel(**ENTRY)
def plan_inputs(problem: Problem, controller: Controller, references: int, undisturbed: bool) -> int:
    """Fill the plan for the controller's state, previous input and reference, and return the status.

    ``undisturbed`` discards the disturbances that the observer last wrote into the problem.
    """
    if undisturbed:
        for i in range(controller.outputs.shape[1]):
            controller.outputs[BIAS, i] = 0.0
        for k in range(1, len(problem.drift)):
            for i in range(len(controller.x)):
                problem.drift[k, i] = 0.0
    if not (
        _finite(controller.x)
        and _finite(controller.inputs[PREVIOUS])
        and _finite(controller.reference[:references])
    ):
        return BAD_INPUT
    reachable = _pose(problem, controller, references)
    _shift_one_stage(problem)
    status = minimise(problem)
    _read_inputs(problem, controller, status == SOLVED)
    if status != SOLVED:
        _replay(problem, controller)
    _read_outputs(problem, controller)
    return status if reachable else INFEASIBLE


@kernel(**ENTRY)
def respond(problem: Problem, controller: Controller, observer: Observer, references: int) -> int:
    """Take in the observer's measurement, plan, and assume that the first input is applied."""
    for value in observer.y:
        if np.isinf(value):
            return BAD_INPUT
    if not _finite(controller.reference[:references]):
        return BAD_INPUT
    _observe(problem, controller, observer)
    status = plan_inputs(problem, controller, references, np.bool_(False))
    _apply(controller, observer)
    return status


@kernel(**ENTRY)
def close_loop(
    problem: Problem,
    controller: Controller,
    observer: Observer,
    plant: Array,
    reference: Array,
    references: int,
    noise: Array,
    load: Array,
    record: Array,
) -> None:
    """Run the controller on the plant (next x, y) = plant @ (x, u + load, 1), showing it ``references`` rows.

    Row k of ``record`` receives (x, u, status, iterations); the first x is given. The run ends at the first
    BAD_INPUT, which means that the plant has overflowed.
    """
    m, p = controller.inputs.shape[1], len(observer.y)
    n = len(plant) - p
    for k in range(len(record)):
        for i in range(p):
            total = plant[n + i, n + m] + noise[k, i]
            for j in range(n):
                total += plant[n + i, j] * record[k, j]
            for j in range(m):
                total += plant[n + i, n + j] * (controller.inputs[APPLIED, j] + load[max(k - 1, 0), j])
            observer.y[i] = total
            for ahead in range(references):
                controller.reference[ahead, i] = reference[min(k + ahead, len(reference) - 1), i]
        status = respond(problem, controller, observer, references)
        record[k, n + m], record[k, n + m + 1] = status, problem.state[0].iterations
        if status == BAD_INPUT:
            return
        for j in range(m):
            record[k, n + j] = controller.plan[0, j]
        for i in range(n if k + 1 < len(record) else 0):
            total = plant[i, n + m]
            for j in range(n + m):
                total += plant[i, j] * (record[k, j] + (load[k, j - n] if j >= n else 0.0))
            record[k + 1, i] = total
