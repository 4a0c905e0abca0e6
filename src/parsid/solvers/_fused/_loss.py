"""The Gaussian losses of the l1 filters, written  A(z) - statistic' z  for each sample.

With ``side = 0``, A(z) = z' precision z / 2, each sample naming its precision in a table. Otherwise z packs
minus a (side, side) matrix Z and A(z) = -log det Z. Packing takes the lower triangle row by row, with the
entries off the diagonal times sqrt(2) so that inner products are kept.
"""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._fused._block_chain import cholesky

_ROOT2 = 2.0**0.5


@kernel()
def pool(
    statistics: Array, precisions: Array, pattern: Array, bounds: Array, sums: Array, hessians: Array
) -> None:
    """Add the statistics and precisions of samples ``bounds[k]:bounds[k + 1]`` to row k of the last two."""
    size = statistics.shape[1]
    for k in range(bounds.size - 1):
        run = 0
        for n in range(bounds[k], bounds[k + 1]):
            for i in range(size):
                sums[k, i] += statistics[n, i]
            run += 1
            if n + 1 == bounds[k + 1] or pattern[n + 1] != pattern[n]:
                for i in range(size):
                    for j in range(size):
                        hessians[k, i, j] += run * precisions[pattern[n], i, j]
                run = 0


@kernel(allocates=True)
def log_det_derivatives(z: Array, side: int, bounds: Array, inverses: Array, hessians: Array) -> None:
    """Fill ``inverses`` (K, d) with the packed inverse of each Z, and ``hessians`` with each segment's."""
    factor, inverse = np.empty((1, side, side)), np.empty((side, side))
    for k in range(z.shape[0]):
        for i in range(side):
            for j in range(i + 1):
                factor[0, i, j] = -z[k, i * (i + 1) // 2 + j] * (1.0 if i == j else 1.0 / _ROOT2)
        cholesky(factor, 0)
        for i in range(side - 1, -1, -1):  # L' inverse = L^-1 gives the entries from the last one back
            for j in range(side - 1, i - 1, -1):
                entry = factor[0, i, i] if i == j else 0.0
                for m in range(i + 1, side):
                    entry -= factor[0, m, i] * inverse[m, j]
                inverse[i, j] = inverse[j, i] = entry * factor[0, i, i]
        row = 0
        for i in range(side):
            for j in range(i + 1):
                packing = 1.0 if i == j else _ROOT2
                inverses[k, row] = packing * inverse[i, j]
                gain, column = packing * (bounds[k + 1] - bounds[k]), 0
                for a in range(side):
                    for b in range(a + 1):
                        entry = inverse[i, a] * inverse[j, b] + inverse[i, b] * inverse[j, a]
                        hessians[k, row, column] = gain * entry * (0.5 if a == b else 1.0 / _ROOT2)
                        column += 1
                row += 1


@kernel(allocates=True)
def mark_violations(
    statistics: Array,
    precisions: Array,
    pattern: Array,
    bounds: Array,
    levels: Array,
    duals: Array,
    edges: Array,
    limits: Array,
    marks: Array,
) -> int:
    """Mark where the segments should be split; return how many marks were made.

    The residuals ``statistic - precision @ level`` are summed from each segment's first dual. Wherever a
    group's sum has a norm above its limit, the sample after the peak of that excursion is marked.
    """
    size, groups, found = statistics.shape[1], limits.size, 0
    total, expected = np.zeros(size), np.zeros(size)
    peak, place = np.zeros(groups), np.zeros(groups)
    for k in range(bounds.size - 1):
        for n in range(bounds[k], bounds[k + 1]):
            if n == bounds[k] or pattern[n] != pattern[n - 1]:
                for i in range(size):
                    expected[i] = 0.0
                    for j in range(size):
                        expected[i] += precisions[pattern[n], i, j] * levels[k, j]
            for g in range(groups):
                square = 0.0
                for i in range(edges[g], edges[g + 1]):
                    total[i] += statistics[n, i] - expected[i]
                    square += total[i] ** 2
                if square > limits[g] ** 2 and n + 1 < bounds[k + 1]:
                    if square > peak[g]:
                        peak[g], place[g] = square, n + 1
                elif peak[g] > 0.0:
                    marks[int(place[g])] = True
                    peak[g], found = 0.0, found + 1
        for i in range(size):
            total[i] = duals[k, i]
    return found
