"""Segmentation by penalised Gaussian likelihood, from running sums."""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._fused._block_chain import INNER, cholesky

RIDGE = 1e-10
"""Added to a segment's whitened second moment, so that a run of zeros has a finite likelihood."""


class Costs(NamedTuple):
    """What gives minus twice the log-likelihood of any segment. Running sums start with a row of zeros.

    For a change of mean, ``work`` is empty and ``sums`` and ``counts`` (N + 1, channels) accumulate whitened
    samples and how many were observed. For a change of covariance, ``work`` is (1, side, side), ``sums``
    accumulates lower triangles of outer products, and ``bias[n]`` is added for a segment of n samples.
    """

    sums: Array
    counts: Array
    bias: Array
    work: Array
    min_length: int


@kernel(**INNER)
def _cost(costs: Costs, start: int, stop: int) -> float:
    sums, work, cost = costs.sums, costs.work, 0.0
    if work.size == 0:
        for j in range(sums.shape[1]):
            cost -= (sums[stop, j] - sums[start, j]) ** 2 / max(
                costs.counts[stop, j] - costs.counts[start, j], 1.0
            )
        return cost
    column, share, product = 0, 1.0 / (stop - start), 1.0
    for i in range(work.shape[1]):
        for j in range(i + 1):
            work[0, i, j] = (sums[stop, column] - sums[start, column]) * share + (RIDGE if i == j else 0.0)
            column += 1
    cholesky(work, 0)
    for i in range(work.shape[1]):
        product *= work[0, i, i] if work[0, i, i] > 0.0 else RIDGE**-0.5
    return costs.bias[stop - start] - 2.0 * (stop - start) * np.log(product)


@kernel()
def mark_splits(
    costs: Costs, starts: Array, stops: Array, stride: int, threshold: float, marks: Array
) -> None:
    """Mark the best split of each interval, if it lowers the cost by more than ``threshold``.

    Every ``stride``-th split is tried, and then all those round the best.
    """
    for k in range(starts.size):
        start, stop = starts[k], stops[k]
        first, last, step = start + costs.min_length, stop - costs.min_length, stride
        place, least = start, np.inf
        while True:
            for split in range(first, last + 1, step):
                cost = _cost(costs, start, split) + _cost(costs, split, stop)
                if cost < least:
                    place, least = split, cost
            if step == 1:
                break
            first, last, step = max(first, place - step), min(last, place + step), 1
        if _cost(costs, start, stop) - least > threshold:
            marks[place] = True


@kernel()
def link_segments(costs: Costs, bounds: Array, price: float, previous: Array) -> None:
    """Find the subset of ``bounds`` of least cost when each segment is charged ``price``.

    ``previous[k]`` becomes the bound before k in the best segmentation that ends at k. A bound that is more
    than one price behind can never catch up and is forgotten (the pruning of PELT).
    """
    best, totals, live = np.zeros(bounds.size), np.zeros(bounds.size), np.zeros(bounds.size)
    count = 1
    for k in range(1, bounds.size):
        best[k] = np.inf
        for m in range(count):
            j = int(live[m])
            totals[m] = -np.inf
            if bounds[k] - bounds[j] >= costs.min_length:
                totals[m] = best[j] + _cost(costs, bounds[j], bounds[k])
                if totals[m] + price < best[k]:
                    best[k], previous[k] = totals[m] + price, j
        # Bound k can stand in for an older one only once it is far enough back to start a segment.
        prune = k + 1 < bounds.size and bounds[k + 1] - bounds[k] >= costs.min_length
        kept = 0
        for m in range(count):
            if not (prune and totals[m] > best[k]):
                live[kept] = live[m]
                kept += 1
        live[kept] = k
        count = kept + 1
