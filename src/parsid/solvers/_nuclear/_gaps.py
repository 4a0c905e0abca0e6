"""The banded matrices that couple the missing entries of a record through its overlapping windows.

The record is flat, sample after sample. ``places`` lists its missing entries and ``starts`` the first entry
of each window, both ascending. ``band[j, d]`` is the entry between missing entries j and j + d, so ``band.T``
is LAPACK's lower banded storage.
"""

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel


@kernel(fastmath=REORDER)
def add_windows(
    weight: Array, slopes: Array, places: Array, starts: Array, spans: Array, band: Array, gradient: Array
) -> None:
    """Add each window's Hessian ``weight`` and its row of ``slopes``, at the missing entries only.

    Window k holds ``places[spans[k, 0]:spans[k, 1]]``.
    """
    for k in range(starts.size):
        for i in range(spans[k, 0], spans[k, 1]):
            row = places[i] - starts[k]
            gradient[i] += slopes[k, row]
            for j in range(i, spans[k, 1]):
                band[i, j - i] += weight[row, places[j] - starts[k]]


@kernel(fastmath=REORDER)
def sum_windows(band: Array, places: Array, starts: Array, spans: Array, upper: Array) -> None:
    """Add to the upper triangle of ``upper`` the part of ``band`` that lies in each window."""
    for k in range(starts.size):
        for i in range(spans[k, 0], spans[k, 1]):
            row = places[i] - starts[k]
            for j in range(i, spans[k, 1]):
                upper[row, places[j] - starts[k]] += band[i, j - i]


@kernel(fastmath=REORDER)
def invert_band(factor: Array, inverse: Array) -> None:
    """Set ``inverse``, which is zero, to the band of (L L')^-1 for the banded Cholesky ``factor`` L.

    This is Takahashi's recursion: the band of the inverse depends on nothing outside the band.
    """
    size, width = factor.shape
    for i in range(size - 1, -1, -1):
        reach = min(width, size - i)
        for d in range(1, reach):
            total = factor[i, d] * inverse[i + d, 0]
            for e in range(d + 1, reach):
                total += factor[i, e] * inverse[i + d, e - d]
                inverse[i, e] -= factor[i, d] * inverse[i + d, e - d]
            inverse[i, d] -= total
        total = 1.0 / factor[i, 0]
        for d in range(1, reach):
            inverse[i, d] /= factor[i, 0]
            total -= factor[i, d] * inverse[i, d]
        inverse[i, 0] = total / factor[i, 0]
