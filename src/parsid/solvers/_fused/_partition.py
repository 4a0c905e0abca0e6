"""Segmentation by penalised Gaussian likelihood, from running sums."""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._fused._block_chain import INNER, cholesky

RIDGE = 1e-10
"""Added to a segment's whitened second moment, so that a run of zeros has a finite likelihood."""

_CANDIDATE_PRICE = 0.4
_GRID = 32  # splits tried in the first look at an interval
_MOMENTS = 6  # of a regression on c and x: the count, c c, c z, c x, x x and x z


class Costs(NamedTuple):
    """What gives minus twice the log-likelihood of any segment. Running sums start with a row of zeros.

    For a change of mean, ``work`` is empty and ``sums`` and ``counts`` (N + 1, channels) accumulate whitened
    samples and how many were observed. For a change of covariance, ``work`` is (1, side, side), ``sums``
    accumulates lower triangles of outer products, and ``bias[n]`` is added for a segment of n samples.
    For a regression, which `regression_costs` prepares, ``degree`` is 0 or 1.
    """

    sums: Array
    counts: Array
    bias: Array
    work: Array
    min_length: int
    degree: int = -1


def regression_costs(rows: list[Array], openings: list[Array], degree: int, min_length: int) -> Costs:
    """Return the costs of regressing z on c, and on x if ``degree`` is 1, in each channel and segment.

    ``rows`` holds an (N, 3) array of c, x and z for each channel, with zeros where it has no sample. A
    segment's first sample takes its row from ``openings`` instead, since it has none before it to lean on.
    """

    def moments(table: Array) -> Array:
        c, x, z = table.T
        return np.column_stack([c != 0, c * c, c * z, c * x, x * x, x * z])

    samples = len(rows[0])
    sums = np.zeros((samples + 1, len(rows), 2, _MOMENTS))
    opened, bias = np.zeros((samples + 1, len(rows), _MOMENTS)), np.zeros(samples + 1)
    for j, (usual, opening) in enumerate(zip(rows, openings, strict=True)):
        terms = moments(usual)
        # A second sum holds what rounding took from the first: x x is huge late in a long record.
        np.cumsum(terms, axis=0, out=sums[1:, j, 0])
        np.cumsum(terms - np.diff(sums[:, j, 0], axis=0), axis=0, out=sums[1:, j, 1])
        seen = np.flatnonzero(terms[:, 0])
        first = seen[seen.searchsorted(np.arange(seen[-1] + 1))]
        opened[: len(first), j] = (moments(opening) - terms)[first]
        bias[: len(first)] += opening[first, 2] ** 2 - usual[first, 2] ** 2
    flat = sums.reshape(samples + 1, -1), opened.reshape(samples + 1, -1)
    return Costs(*flat, bias, np.empty((0, 0, 0)), min_length, degree)


def partition(costs: Costs, price: float) -> Array:
    """Return the bounds of least cost among the best splits of overlapping intervals of every length."""
    samples = len(costs.sums) - 1
    marks = np.zeros(samples + 1, dtype=bool)
    marks[[0, -1]] = True
    length = samples
    while length >= 2 * costs.min_length:
        starts = np.linspace(0, samples - length, 2 * samples // length - 1).astype(np.intp)
        mark_splits(costs, starts, starts + length, 1 + length // _GRID, _CANDIDATE_PRICE * price, marks)
        length //= 2
    bounds = _best_subset(costs, marks, price)
    # An interval with two changes may have misplaced both, so each is placed again between its neighbours.
    marks[:] = False
    marks[bounds] = True
    mark_splits(costs, bounds[:-2], bounds[2:], 1, 0.0, marks)
    mark_splits(costs, bounds[:-1], bounds[1:], 1, 0.0, marks)
    return _best_subset(costs, marks, price)


def _best_subset(costs: Costs, marks: Array, price: float) -> Array:
    candidates = marks.nonzero()[0]
    previous = np.zeros_like(candidates)
    link_segments(costs, candidates, price, previous)
    chosen = [len(candidates) - 1]
    while chosen[-1]:
        chosen.append(int(previous[chosen[-1]]))
    return candidates[chosen[::-1]]


@kernel(**INNER)
def _moment(costs: Costs, start: int, stop: int, channel: int, k: int) -> float:
    sums, high = costs.sums, 2 * _MOMENTS * channel + k
    low = sums[stop, high + _MOMENTS] - sums[start, high + _MOMENTS]
    return (sums[stop, high] - sums[start, high]) + low + costs.counts[start, _MOMENTS * channel + k]


@kernel(**INNER)
def _regression_cost(costs: Costs, start: int, stop: int) -> float:
    cost = costs.bias[start]
    for j in range(costs.counts.shape[1] // _MOMENTS):
        count = _moment(costs, start, stop, j, 0)
        if count < 1:
            continue
        cc, cz = _moment(costs, start, stop, j, 1), _moment(costs, start, stop, j, 2)
        cost -= cz * cz / cc
        if costs.degree == 1 and count > 1:
            cx, xx = _moment(costs, start, stop, j, 3), _moment(costs, start, stop, j, 4)
            spread = xx - cx * cx / cc
            if spread > 1e-14 * xx:
                cost -= (_moment(costs, start, stop, j, 5) - cx * cz / cc) ** 2 / spread
    return cost


@kernel(**INNER)
def _cost(costs: Costs, start: int, stop: int) -> float:
    if costs.degree >= 0:
        return _regression_cost(costs, start, stop)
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


@kernel(allocates=True)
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
