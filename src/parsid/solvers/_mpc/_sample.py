"""What a predictive controller does in each sample, whichever solver plans: observe, watch and limit.

With n states, s estimates, m inputs, q measured disturbances and p outputs, all that it knows is the vector

    w = (estimates, output error, last input, measured disturbances now, and one sample ago),

in deviations from the operating point. Matrices are stored transposed, so that a product skips the zeros
of w and runs along rows.
"""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel

# The first rows of the problem come in three groups of one row for each input.
MOVE_COST, MOVE_LIMIT, INPUT_LIMIT = range(3)
# Rows of Controller.inputs. A plan starts from PREVIOUS. APPLIED is the last command, and REPORTED what
# the actuator did with it, or NaN.
OFFSET, UNIT, LOWEST, HIGHEST, LARGEST_FALL, LARGEST_RISE, PREVIOUS, APPLIED, REPORTED = range(9)
# Rows of Controller.outputs and .feed after OFFSET and UNIT. From AHEAD on there is one for each step.
LATEST, FIRST_REFERENCE, AHEAD = range(2, 5)
# Rows of Controller.memory: the observer's w, the w that the plan starts from, and work space.
OBSERVED, START, WORK = range(3)
# The observer has no estimate yet, has been given one, or has one from the last sample.
UNSET, GIVEN, RUNNING = range(3)
# Entries of Controller.watch.
PHASE, PEAK, AGE, QUIET, DOUBLINGS = range(5)

DIVERGED = 10.0  # doublings of the error, a thousandfold growth
_GRACE = 20  # samples in which any load may grow from nothing before control takes hold
_NEGLIGIBLE = 1e-6  # of the signals' own size


class Controller(NamedTuple):
    """A controller's signals in the user's units, and its observer."""

    inputs: Array  # (9, m)
    outputs: Array  # (AHEAD + H + 1, p): the measurement is LATEST, and the reference lies AHEAD
    feed: Array  # (AHEAD + H + 1, q), the measured disturbances and their forecast
    maps: Array  # (3, len(w) + p, s + p): by phase, (estimates, outputs) from w, then w's change by an error
    memory: Array  # (3, len(w))
    watch: Array  # (5,)
    plan: Array  # (H, m + p), inputs and outputs


@kernel(inner=True, fastmath=REORDER)
def add_rows(matrix: Array, weights: Array, begin: np.int64, total: Array) -> None:
    """Add weights @ matrix[:, begin : begin + len(total)] to ``total``."""
    for i in range(len(weights)):
        weight = weights[i]
        if weight != 0.0:
            row = matrix[i, begin:]
            for j in range(len(total)):
                total[j] += weight * row[j]


@kernel(inner=True)
def usable(controller: Controller, references: int, forecasts: int) -> bool:
    """Say whether the reference is finite, and nothing measured is infinite."""
    outputs, feed, fine = controller.outputs, controller.feed, True
    for i in range(outputs.shape[1]):
        fine &= abs(outputs[LATEST, i]) != np.inf
        for k in range(references):
            fine &= abs(outputs[AHEAD + k, i]) < np.inf
    for i in range(feed.shape[1]):
        for k in range(forecasts):
            fine &= abs(feed[AHEAD + k, i]) != np.inf
    for j in range(controller.inputs.shape[1]):
        fine &= abs(controller.inputs[REPORTED, j]) != np.inf
    return fine


@kernel(inner=True)
def observe(controller: Controller, forecasts: int) -> None:
    """Move the estimates on by the input that was applied, and correct them with the measurement."""
    inputs, outputs, feed = controller.inputs, controller.outputs, controller.feed
    w, work, phase = controller.memory[OBSERVED], controller.memory[WORK], int(controller.watch[PHASE])
    m, p, q, known = inputs.shape[1], outputs.shape[1], feed.shape[1], controller.maps.shape[2]
    for j in range(m):
        reported = inputs[REPORTED, j]
        inputs[PREVIOUS, j] = reported if reported == reported else inputs[APPLIED, j]
        inputs[REPORTED, j] = np.nan
        w[known + j] = inputs[PREVIOUS, j] - inputs[OFFSET, j]
    for i in range(q):
        value = feed[LATEST, i]
        for k in range(max(forecasts, 1)):  # a missing value is the one before it
            if k < forecasts and feed[AHEAD + k, i] == feed[AHEAD + k, i]:
                value = feed[AHEAD + k, i]
            feed[AHEAD + k, i] = value
        w[known + m + q + i] = feed[LATEST, i] - feed[OFFSET, i]
        w[known + m + i] = feed[AHEAD, i] - feed[OFFSET, i]
        feed[LATEST, i] = feed[AHEAD, i]
    for i in range(known):
        work[i] = 0.0
    add_rows(controller.maps[phase], w, np.int64(0), work[:known])
    for i in range(known):
        w[i] = work[i] if i < known - p else 0.0
    measured, errors = False, work[known - p : known]
    for i in range(p):
        y = outputs[LATEST, i]
        errors[i] = y - outputs[OFFSET, i] - errors[i] if y == y else 0.0
        measured |= y == y
    add_rows(controller.maps[phase, len(w) :], errors, np.int64(0), w[:known])
    if measured or phase == GIVEN:
        controller.watch[PHASE] = RUNNING
    for i in range(len(w)):
        controller.memory[START, i] = w[i]


@kernel(inner=True)
def apply_first_input(controller: Controller) -> None:
    """Take the plan's first input as applied, and count how often the loop's error has doubled.

    Only a run of new peaks counts, after its first samples, and a jump counts once. So a load, a change of
    the reference or a saturated input does not look like divergence.
    """
    inputs, outputs, watch = controller.inputs, controller.outputs, controller.watch
    size = floor = 0.0
    for j in range(inputs.shape[1]):
        inputs[APPLIED, j] = u = controller.plan[0, j]
        size = max(size, abs(u - inputs[PREVIOUS, j]) / inputs[UNIT, j])
        floor = max(floor, _NEGLIGIBLE * abs(inputs[OFFSET, j]) / inputs[UNIT, j])
    for i in range(outputs.shape[1]):
        wanted = outputs[AHEAD, i]
        if outputs[FIRST_REFERENCE, i] != outputs[FIRST_REFERENCE, i]:
            outputs[FIRST_REFERENCE, i] = wanted
        error = abs(outputs[LATEST, i] - wanted) / outputs[UNIT, i]
        if error > size:
            size = error
        asked = abs(wanted - outputs[FIRST_REFERENCE, i]) + _NEGLIGIBLE * abs(wanted)
        floor = max(floor, asked / outputs[UNIT, i])
    peak, grace = max(watch[PEAK], floor), min(len(controller.plan), _GRACE)
    watch[QUIET] += 1
    if size > peak:
        if watch[AGE] > grace:
            watch[DOUBLINGS] += min(np.log2(size / peak), 1.0)
        watch[AGE], watch[QUIET], peak = watch[AGE] + min(watch[QUIET], max(watch[AGE], 1.0)), 0.0, size
    elif watch[QUIET] > 3 * max(len(controller.plan), _GRACE):
        watch[AGE] = watch[DOUBLINGS] = 0.0
    watch[PEAK] = peak


@kernel(inner=True)
def first_move_limits(inputs: Array, j: int) -> tuple[float, float, bool]:
    """Return the limits of the first move, which yield to the input's bounds, and whether they did not."""
    fall, rise = inputs[LARGEST_FALL, j], inputs[LARGEST_RISE, j]
    down, up = inputs[HIGHEST, j] - inputs[PREVIOUS, j], inputs[LOWEST, j] - inputs[PREVIOUS, j]
    return min(fall, down), max(rise, up), fall <= down and up <= rise


@kernel(inner=True)
def permitted(inputs: Array, j: int, before: float, wanted: float) -> float:
    """Return the input nearest ``wanted`` that obeys the limits, also as the user will compute its move."""
    fall, rise = inputs[LARGEST_FALL, j], inputs[LARGEST_RISE, j]
    u = min(max(wanted, before + fall), before + rise)
    if not fall <= u - before <= rise:
        u = np.nextafter(u, before)
    return min(max(u, inputs[LOWEST, j]), inputs[HIGHEST, j])
