"""A predictive controller whose states have been eliminated: from what it knows to a plan.

The parameters are (w, 1, the reference, its change at each step, the forecast's change at each step,
centres). The columns are the terms, led by the limits of the first moves; the moves; the outputs; and the
squares. Where the squares alone leave the moves undetermined, a slight pull towards centres is added, and the
centres follow the solution until it stays put (the proximal point method).
"""

from typing import Any

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._active_set import (
    CENTRES,
    FORCE,
    FREE,
    HELD,
    LISTED,
    LOWER,
    PARAMETER,
    SCALE,
    SIDE,
    SIZE,
    SLOPE,
    SPENT,
    TERMS,
    UPPER,
    VALUE,
    DenseProblem,
    solve_dual,
)
from parsid.solvers._mpc._loop import LinearLoop, actuate, sense
from parsid.solvers._mpc._riccati import BAD_INPUT, INFEASIBLE, SOLVED, STALLED
from parsid.solvers._mpc._sample import (
    AHEAD,
    HIGHEST,
    LOWEST,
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

# What a call does: observe, plan and apply the first input; plan from START; complete the latest plan.
STEP, PLAN, COMPLETE = range(3)
# Entries of the figures: the tolerance asked for and allowed, the steepest finite slope, the plan's cost.
TOLERANCE, ALLOWED, STEEPEST, COST = range(4)

HARD = 1e6  # an output limit yields to this many times the problem's own forces
ROUNDS = 60  # of the proximal point method
SETTLED = 300.0  # tolerances by which the centres may still move, since rounding makes them creep


@kernel(inner=True)
def _write_changes(signal: Array, rows: int, target: Array) -> None:
    width = signal.shape[1]
    for i in range(len(target)):
        target[i] = 0.0
    for k in range(1, rows):
        for i in range(width):
            target[(k - 1) * width + i] = signal[AHEAD + k, i] - signal[AHEAD + k - 1, i]


@kernel(inner=True, inline="always")
def _pose(problem: DenseProblem, controller: Controller, references: int, forecasts: int) -> bool:
    """Write the parameters. Return whether the input bounds can be reached in one permitted move."""
    columns, outputs, w = problem.columns, controller.outputs, controller.memory[START]
    theta, p, horizon = columns[PARAMETER], outputs.shape[1], len(controller.plan)
    for i in range(len(w)):
        theta[i] = w[i]
    theta[len(w)], begin = 1.0, len(w) + 1 + p
    for i in range(p):
        theta[begin - p + i] = outputs[AHEAD, i] - outputs[OFFSET, i]
    middle = begin + horizon * p
    _write_changes(outputs, references, theta[begin:middle])
    _write_changes(controller.feed, forecasts, theta[middle : middle + horizon * controller.feed.shape[1]])
    reachable = True
    for j in range(controller.inputs.shape[1]):
        fall, rise, kept = first_move_limits(controller.inputs, j)
        columns[LOWER, j], columns[UPPER, j] = fall / columns[SCALE, j], rise / columns[SCALE, j]
        reachable &= kept
    return reachable


@kernel(inner=True)
def _evaluate(problem: DenseProblem, begin: np.int64, end: np.int64) -> None:
    """Compute the values of some columns."""
    columns, terms = problem.columns, problem.counts[TERMS]
    value, parameters = columns[VALUE, begin:end], len(problem.table) - terms
    for i in range(len(value)):
        value[i] = 0.0
    add_rows(problem.table, columns[PARAMETER, :parameters], begin, value)
    add_rows(problem.table[parameters:], columns[FORCE, :terms], begin, value)


@kernel(inner=True)
def _forget_forces(problem: DenseProblem) -> None:
    problem.counts[HELD] = problem.counts[LISTED] = 0
    for t in range(problem.counts[TERMS]):
        problem.columns[SIDE, t] = problem.columns[FORCE, t] = 0.0


@kernel(inner=True, inline="always")
def _solve(problem: DenseProblem, figures: Array) -> int:
    columns, counts, terms = problem.columns, problem.counts, problem.counts[TERMS]
    theta, free = columns[PARAMETER, : len(problem.table) - terms], columns[FREE, :terms]
    centres, counts[SPENT] = theta[len(theta) - counts[CENTRES] :], 0
    afresh = False
    for _ in range(ROUNDS):
        size = beyond = 0.0  # of the numbers that are summed, which sets the rounding
        for i in range(len(theta)):
            size += abs(theta[i]) * columns[SIZE, i]
        if not size < np.inf:
            return BAD_INPUT
        for t in range(terms):
            free[t] = 0.0
        add_rows(problem.table, theta, np.int64(0), free)
        for t in range(terms):
            beyond = max(beyond, max(free[t] - columns[UPPER, t], columns[LOWER, t] - free[t]))
        size += beyond
        status, figures[ALLOWED] = solve_dual(
            problem, figures[TOLERANCE] * size, HARD * (size + figures[STEEPEST])
        )
        if status == STALLED and not afresh:  # rounding may have built up in the factor
            _forget_forces(problem)
            afresh = True
            continue
        if len(centres) == 0 or status == STALLED:
            return status
        _evaluate(problem, terms, terms + len(centres))
        moved = 0.0
        for i in range(len(centres)):
            moved = max(moved, abs(columns[VALUE, terms + i] - centres[i]))
        if moved <= SETTLED * figures[ALLOWED]:
            return status
        for i in range(len(centres)):
            centres[i] = columns[VALUE, terms + i]
    return STALLED


@kernel(inner=True)
def _read_inputs(
    problem: DenseProblem, controller: Controller, begin: np.int64, steps: int, allowed: float
) -> None:
    """Fill the plan with inputs that lie exactly on the kinks and bounds where the solver put them."""
    inputs, columns, m = controller.inputs, problem.columns, controller.inputs.shape[1]
    for j in range(m):
        before = exact = inputs[PREVIOUS, j]
        widest = 0.0
        for k in range(steps):
            scale = columns[SCALE, begin + k * m + j]
            move = scale * columns[VALUE, begin + k * m + j]
            exact, widest = exact + move, widest + scale
            wanted = exact if 2 * allowed * scale < abs(move) < np.inf else before
            for row in range(LOWEST, HIGHEST + 1):
                if abs(wanted - inputs[row, j]) <= 2 * allowed * widest and wanted != before:
                    wanted = inputs[row, j]
            before = controller.plan[k, j] = permitted(inputs, j, before, wanted)


@kernel(inner=True)
def _read_outputs(problem: DenseProblem, controller: Controller) -> float:
    """Fill the plan with outputs, and return its cost."""
    columns, terms, (m, p) = (
        problem.columns,
        problem.counts[TERMS],
        (controller.inputs.shape[1], controller.outputs.shape[1]),
    )
    begin, cost = terms + len(controller.plan) * m, 0.0
    for k in range(len(controller.plan)):
        for i in range(p):
            controller.plan[k, m + i] = columns[VALUE, begin + k * p + i] + controller.outputs[OFFSET, i]
    for t in range(terms + controller.plan.size, problem.table.shape[1]):
        cost += columns[VALUE, t] * columns[VALUE, t]
    for t in range(terms):
        force = columns[FORCE, t]
        if columns[SIDE, t] == 0.0 and columns[SLOPE, t] > 0.0 and force != 0.0:
            cost += force * (columns[VALUE, t] - columns[UPPER if force > 0.0 else LOWER, t])
    return cost


@kernel()
def dense_control(own: Any, shared: Any, figures: Array, task: int, references: int, forecasts: int) -> int:
    """Do the ``task`` with so many rows of the reference and the forecast, and return the status.

    The first arguments are plain tuples of the fields of DenseProblem and Controller. A solved STEP fills in
    only the plan's first input, which is all that most samples need.
    """
    problem, controller = DenseProblem(*own), Controller(*shared)
    columns, terms, status, reachable = problem.columns, problem.counts[TERMS], SOLVED, True
    if task != COMPLETE:
        if not usable(controller, references, forecasts):
            return BAD_INPUT
        if task == STEP:
            observe(controller, forecasts)
        reachable = _pose(problem, controller, references, forecasts)
        status = _solve(problem, figures)
        if status == BAD_INPUT:
            return status
    status = status if reachable or status == STALLED else INFEASIBLE
    begin, steps = np.int64(0), 1
    if task != STEP or status != SOLVED:
        _evaluate(problem, terms, np.int64(problem.table.shape[1]))
        figures[COST], begin, steps = _read_outputs(problem, controller), terms, len(controller.plan)
    _read_inputs(problem, controller, begin, steps, figures[ALLOWED])
    if task == STEP:
        apply_first_input(controller)
    if status in (STALLED, INFEASIBLE):  # such forces would mislead the next solve
        _forget_forces(problem)
        for i in range(len(problem.table) - terms):
            columns[PARAMETER, i] = 0.0
    return status


@kernel()
def dense_loop(own: Any, shared: Any, figures: Array, around: Any, shown: int) -> int:
    """Take a STEP for every sample of the loop, unless one stalls or overflows. Return the last status."""
    controller, loop, status = Controller(*shared), LinearLoop(*around), SOLVED
    for k in range(len(loop.record)):
        sense(loop, k, controller, shown)
        status = dense_control(own, shared, figures, np.int64(STEP), shown, shown)  # type: ignore[arg-type]
        if status in (STALLED, BAD_INPUT):
            break
        actuate(loop, k, controller, status, DenseProblem(*own).counts[SPENT])
    return status
