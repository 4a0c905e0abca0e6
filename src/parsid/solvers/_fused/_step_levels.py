"""The best levels of coupled channels, given where each channel steps and in which direction.

    minimise  sum_n  x[n]' precision x[n] / 2 - statistics[n]' x[n]  +  sum_steps weights[channel] |step|

With the directions known the penalty is linear. Only one level of each channel is open at any time, so
eliminating each level when it ends keeps the system at (d, d) and makes the work linear in the steps.
"""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel

STEP = np.dtype([("sample", "i8"), ("channel", "i8"), ("sign", "f8"), ("before", "f8")])
"""A channel leaves the level ``before`` at ``sample``. Sign 0 marks the end of the record."""


@kernel()
def find_steps(x: Array, slack: Array, steps: Array) -> tuple[int, bool]:
    """List in order of time the steps of (d, N) ``x`` above ``slack``, then the channels' ends.

    Returns their number, and whether ``steps`` held the same list already.
    """
    size, samples = x.shape
    count, same = 0, True
    for n in range(1, samples + 1):
        for j in range(size):
            change = x[j, n] - x[j, n - 1] if n < samples else 0.0
            if abs(change) > slack[j] or n == samples:
                step, sign = steps[count], np.sign(change)
                same &= step.sample == n and step.channel == j and step.sign == sign
                step.sample, step.channel, step.sign = n, j, sign
                count += 1
    return count, same


@kernel(inner=True, allocates=True)
def _eliminate(sums: Array, precision: Array, weights: Array, steps: Array, rows: Array) -> None:
    """Write each ending level as  rows[k, d] - rows[k, :d] @ (the other channels' levels at that time)."""
    size, done = len(precision), 0
    front = np.zeros((size, size + 1))  # the open levels' Hessian and right-hand side
    for k in range(len(steps)):
        n, j = steps[k].sample, steps[k].channel
        for a in range(size):
            for b in range(size):
                front[a, b] += (n - done) * precision[a, b]
            front[a, size] += sums[a, n] - sums[a, done]
        done, pull = n, weights[j] * steps[k].sign
        front[j, size] += pull
        for b in range(size + 1):
            rows[k, b] = front[j, b] / front[j, j]
        for a in range(size):
            factor = front[a, j]
            for b in range(size + 1):
                front[a, b] = 0.0 if a == j else front[a, b] - factor * rows[k, b]
        front[j, size], rows[k, j] = -pull, 0.0


@kernel(allocates=True)
def fit_levels(sums: Array, precision: Array, weights: Array, steps: Array, x: Array) -> None:
    """Fill ``x`` with the optimum for ``steps``, less those that turn out to go the wrong way.

    ``sums`` (d, N + 1) are the statistics' running sums. The steps that remain move to the list's front.
    """
    size, count, wrong = len(precision), len(steps), True
    rows, levels = np.empty((count, size + 1)), np.zeros(size)
    while wrong:
        _eliminate(sums, precision, weights, steps[:count], rows)
        for k in range(count - 1, -1, -1):
            step, level = steps[k], rows[k, size]
            for b in range(size):
                level -= rows[k, b] * levels[b]
            if step.sign * (levels[step.channel] - level) < 0.0:
                step.sample = 0
            step.before = levels[step.channel] = level
        kept = 0
        for k in range(count):
            if steps[k].sample:
                steps[kept] = steps[k]
                kept += 1
        wrong, count = kept < count, kept
    starts = np.zeros(size, dtype=np.int64)
    for step in steps[:count]:
        for n in range(starts[step.channel], step.sample):
            x[step.channel, n] = step.before
        starts[step.channel] = step.sample
