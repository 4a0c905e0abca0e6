"""A linear plant's side of a compiled closed loop."""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._mpc._sample import AHEAD, APPLIED, DOUBLINGS, LATEST, Controller

STATUS, ITERATIONS, GROWTH = -3, -2, -1  # the last columns of the record


class LinearLoop(NamedTuple):
    """A linear plant with n states, what acts on it, and the record of its run."""

    plant: Array  # (n + p, n + m + q + 1), next state and output from (x, u + load, measured disturbances, 1)
    ahead: Array  # (samples + rows shown, p + q), the reference and the measured disturbances
    errors: Array  # (samples, p), added to the measurements
    load: Array  # (samples, m)
    record: Array  # (samples, n + m + 3), rows (x, u, status, iterations, growth); the first x is given


NO_LOOP = (np.zeros((0, 0)),) * len(LinearLoop._fields)


@kernel(inner=True)
def _respond(loop: LinearLoop, row: int, k: int, u: Array, load: Array) -> float:
    plant, m, p = loop.plant[row], len(u), loop.errors.shape[1]
    n, total = len(loop.plant) - p, plant[-1]
    for j in range(n):
        total += plant[j] * loop.record[k, j]
    for j in range(m):
        total += plant[n + j] * (u[j] + load[j])
    for j in range(loop.ahead.shape[1] - p):
        total += plant[n + m + j] * loop.ahead[k, p + j]
    return total


@kernel(inner=True)
def sense(loop: LinearLoop, k: int, controller: Controller, shown: int) -> None:
    """Measure the plant at sample k, while the last sample's input still acts, and show what lies ahead."""
    p = loop.errors.shape[1]
    for i in range(p):
        y = _respond(loop, len(loop.plant) - p + i, k, controller.inputs[APPLIED], loop.load[max(k - 1, 0)])
        controller.outputs[LATEST, i] = y + loop.errors[k, i] if y == y else np.inf  # not a missing sample
    for step in range(shown):
        for i in range(p):
            controller.outputs[AHEAD + step, i] = loop.ahead[k + step, i]
        for i in range(controller.feed.shape[1]):
            controller.feed[AHEAD + step, i] = loop.ahead[k + step, p + i]


@kernel(inner=True)
def actuate(loop: LinearLoop, k: int, controller: Controller, status: int, iterations: int) -> None:
    """Record sample k and move the plant on."""
    row, u, n = loop.record[k], controller.inputs[APPLIED], len(loop.plant) - loop.errors.shape[1]
    for j in range(len(u)):
        row[n + j] = u[j]
    row[STATUS], row[ITERATIONS], row[GROWTH] = status, iterations, controller.watch[DOUBLINGS]
    for i in range(n if k + 1 < len(loop.record) else 0):
        loop.record[k + 1, i] = _respond(loop, i, k, u, loop.load[k])
