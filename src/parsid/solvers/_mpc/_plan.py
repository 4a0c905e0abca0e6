"""From a predictive controller's state and reference to its problem, and from the solution to a plan.

The controller's problem has the state (x, previous input) and the input moves as its inputs, all as
deviations from the model's operating point. Everything else here is in the user's units.
"""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._admm import total_cost
from parsid.solvers._mpc._riccati import INNER, ControlProblem, evaluate, propagate

# The first rows of the problem come in three groups of one row for each input.
MOVE_COST, MOVE_LIMIT, INPUT_LIMIT = range(3)
# Rows of Controller.inputs. A plan starts from PREVIOUS; the observer remembers APPLIED.
OFFSET, LOWEST, HIGHEST, LARGEST_FALL, LARGEST_RISE, PREVIOUS, APPLIED = range(7)
# Rows of Controller.outputs; the operating point is row OFFSET here too. From BIAS on, each row is the
# disturbances' effect on the outputs at one step, and the last is held.
INNOVATION, BIAS = 1, 2


class Controller(NamedTuple):
    """What turns a state and a reference into a problem, and its solution into a plan."""

    inputs: Array  # (7, m)
    outputs: Array  # (3, p), or (H + 3, p) if the disturbances change over the horizon
    readout: Array  # (p, n + 2 m), the outputs from a stage of the path
    shifts: Array  # (rows, 2 p + n), each row's shift from (reference, output bias, state drift)
    reference: Array  # (H + 1, p)
    x: Array  # (n,)
    plan: Array  # (H, m + p), inputs and outputs


@kernel(**INNER)
def shift_one_stage(problem: ControlProblem) -> None:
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


@kernel(**INNER)
def pose(problem: ControlProblem, controller: Controller, references: int) -> bool:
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
            bias = min(BIAS + term.stage, len(outputs) - 1)
            for i in range(p):
                total += shifts[term.row, i] * (controller.reference[k, i] - outputs[OFFSET, i])
                total += shifts[term.row, p + i] * outputs[bias, i]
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
def read_inputs(problem: ControlProblem, controller: Controller, solved: bool) -> None:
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
def read_outputs(problem: ControlProblem, controller: Controller) -> None:
    m, path = controller.inputs.shape[1], problem.path
    for k in range(len(controller.plan)):
        for i in range(len(controller.readout)):
            total = controller.outputs[min(BIAS + k, len(controller.outputs) - 1), i]
            for j in range(path.shape[1]):
                total += controller.readout[i, j] * path[k, j]
            controller.plan[k, m + i] = total + controller.outputs[OFFSET, i]


@kernel(**INNER)
def replay(problem: ControlProblem, controller: Controller) -> None:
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
