"""A predictive controller's work in one sample, and whole closed loops around linear plants."""

from typing import Any, NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._plan import (
    APPLIED,
    BIAS,
    INNOVATION,
    OFFSET,
    PREVIOUS,
    Controller,
    pose,
    read_inputs,
    read_outputs,
    replay,
    shift_one_stage,
)
from parsid.solvers._mpc._riccati import BAD_INPUT, ENTRY, INFEASIBLE, INNER, SOLVED, ControlProblem
from parsid.solvers._mpc._solve import minimise


class Observer(NamedTuple):
    """A steady-state Kalman filter for the state followed by d states of the disturbances."""

    system: Array  # (n + d + p, n + d + m), next estimate and output from (estimate, input)
    gains: Array  # (3, n + d, p): corrections of the first estimate, of later ones, and of the next sample's
    estimate: Array  # (4, n + d): current, next, and two rows of work space for the forecast
    y: Array  # (p,)
    started: Array  # (1,) whether the estimate has been set


class LinearLoop(NamedTuple):
    """A linear plant with n states, what acts on it, and the record of its run."""

    plant: Array  # (n + p, n + m + 1), next state and output from (x, u + load, 1)
    reference: Array  # (samples + rows shown, p)
    errors: Array  # (samples, p), added to the measurements
    load: Array  # (samples, m)
    record: Array  # (samples, n + m + 2), rows (x, u, status, iterations); the first x is given


NO_OBSERVER = (np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64))
NO_LOOP = (np.zeros((0, 0)),) * len(LinearLoop._fields)


@kernel(**INNER)
def _sense(loop: LinearLoop, k: int, applied: Array, y: Array, reference: Array) -> None:
    """Measure the plant at sample k, while the last sample's input still acts, and show the reference."""
    m, n = len(applied), len(loop.plant) - len(y)
    for i in range(len(y)):
        total = loop.plant[n + i, n + m] + loop.errors[k, i]
        for j in range(n):
            total += loop.plant[n + i, j] * loop.record[k, j]
        for j in range(m):
            total += loop.plant[n + i, n + j] * (applied[j] + loop.load[max(k - 1, 0), j])
        y[i] = np.inf if np.isnan(total) else total  # an overflow, not a missing sample
        for ahead in range(len(reference)):
            reference[ahead, i] = loop.reference[k + ahead, i]


@kernel(**INNER)
def _actuate(loop: LinearLoop, k: int, u: Array, status: int, iterations: int) -> None:
    """Record sample k and move the plant on."""
    record, m = loop.record, len(u)
    n = record.shape[1] - m - 2
    for j in range(m):
        record[k, n + j] = u[j]
    record[k, n + m], record[k, n + m + 1] = status, iterations
    for i in range(n if k + 1 < len(record) else 0):
        total = loop.plant[i, n + m]
        for j in range(n):
            total += loop.plant[i, j] * record[k, j]
        for j in range(m):
            total += loop.plant[i, n + j] * (u[j] + loop.load[k, j])
        record[k + 1, i] = total


@kernel(**INNER)
def _usable(controller: Controller, y: Array, references: int) -> bool:
    """Say whether the reference is finite, and no measurement is infinite."""
    usable = True
    for i in range(len(y)):
        usable &= not np.isinf(y[i])
    for k in range(references):
        for i in range(controller.reference.shape[1]):
            usable &= np.isfinite(controller.reference[k, i])
    return usable


@kernel(**INNER)
def _observe(controller: Controller, observer: Observer) -> None:
    """Correct the estimate with the measurement, and hand the state to the controller."""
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
    for i in range(n):
        controller.x[i] = estimate[i]


@kernel(**INNER)
def _forecast(problem: ControlProblem, controller: Controller, observer: Observer) -> None:
    """Write the disturbances' effect on the outputs and the state at each step of the horizon."""
    outputs, system, estimate = controller.outputs, observer.system, observer.estimate
    n, size, steps = len(controller.x), estimate.shape[1], len(outputs) - BIAS
    now, later = 0, 2  # rows of the estimate
    for k in range(steps):
        for i in range(len(observer.y)):
            outputs[BIAS + k, i] = 0.0
            for j in range(n, size):
                outputs[BIAS + k, i] += system[size + i, j] * estimate[now, j]
        for i in range(size):
            total = 0.0
            for j in range(n, size):
                total += system[i, j] * estimate[now, j]
            estimate[later, i] = total + estimate[1, i] if k == 0 else total
            if i < n:
                for stage in range(k + 1, k + 2 if k + 1 < steps else len(problem.drift)):
                    problem.drift[stage, i] = estimate[later, i] if stage == 1 else total
        now, later = later, 5 - later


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


@kernel(**INNER)
def _forget_disturbances(problem: ControlProblem, controller: Controller) -> None:
    for k in range(BIAS, len(controller.outputs)):
        for i in range(controller.outputs.shape[1]):
            controller.outputs[k, i] = 0.0
    for k in range(1, len(problem.drift)):
        for i in range(len(controller.x)):
            problem.drift[k, i] = 0.0


@kernel(**ENTRY)
def control(
    problem_arrays: Any, controller_arrays: Any, observer_arrays: Any, loop: Any, references: int
) -> int:
    """Plan with ``references`` rows of the reference, and return the last plan's status.

    The arguments are plain tuples of the fields of ControlProblem, Controller, Observer and LinearLoop, which
    Numba takes in several times faster than named ones. With NO_OBSERVER the plan starts from the given state
    and previous input. Otherwise the observer takes in a measurement and the first input counts as applied:
    once with NO_LOOP, or else for every sample of the loop. One kernel does all three because each further
    caller of the solver would compile all of it again.
    """
    problem, controller = ControlProblem(*problem_arrays), Controller(*controller_arrays)
    observer, loop = Observer(*observer_arrays), LinearLoop(*loop)
    status, observed, samples = BAD_INPUT, len(observer.y) > 0, len(loop.record)
    for k in range(max(samples, 1)):
        if samples:
            _sense(loop, k, controller.inputs[APPLIED], observer.y, controller.reference[:references])
        if not _usable(controller, observer.y, references):
            return BAD_INPUT
        if observed:
            _observe(controller, observer)
            _forecast(problem, controller, observer)
        else:
            _forget_disturbances(problem, controller)
        reachable = pose(problem, controller, references)
        for value in problem.drift[0]:
            if not np.isfinite(value):
                return BAD_INPUT
        shift_one_stage(problem)
        status = minimise(problem)
        read_inputs(problem, controller, status == SOLVED)
        if status != SOLVED:
            replay(problem, controller)
        read_outputs(problem, controller)
        if not reachable:
            status = INFEASIBLE
        if observed:
            _apply(controller, observer)
        if samples:
            _actuate(loop, k, controller.inputs[APPLIED], status, problem.state[0].iterations)
    return status
