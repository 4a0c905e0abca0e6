"""The exact minimiser of  |y - x|^2 / 2 + weight * sum |x[i+1] - x[i]|  in linear time.

The running sum of x is the shortest string within ``weight`` of the running sum of y, so x is optimal when
the residual ``cumsum(y - x)`` stays within ``weight``, equals ``-weight`` before each rise and ``weight``
before each fall, and ends at zero.

Two methods share the work. Scanning keeps only the range of levels that the open segment may still take: it
has no unpredictable branch, but must read again what lies beyond the segment it closes, which is quadratic on
smooth data. The funnel reads every sample once but branches at random on noise. It takes over whenever
scanning has used up its allowance of repeated reads. Unsigned indices spare both a test for negative ones.
"""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel

TIE = 1e-12
"""A step below this share of the weight is rounding at a tie, not a change."""

_READS_PER_SAMPLE = 6
_SPARE_READS = 4096
_STRETCH = 32


@kernel()
def _scan(y: Array, weight: float, x: Array, start: int, residual: float) -> tuple[int, float, int]:
    """Close segments from ``start`` while it is cheap; return the next start, its residual and the reach."""
    last = y.size - 1
    allowance, i = _SPARE_READS, start
    while start <= last and allowance > 0:
        base = y[start]  # sums are taken about this value so that a large offset costs no digits
        total, count = residual, 1.0
        low, high = total - weight, total + weight
        low_end = high_end = start
        i = start + 1
        floor = ceiling = total
        while i < last:
            total += y[np.uint64(i)] - base
            count += 1.0
            share = 1.0 / count
            floor, ceiling = (total - weight) * share, (total + weight) * share
            if (floor > high) | (ceiling < low):
                break
            low_end = i if floor >= low else low_end
            high_end = i if ceiling <= high else high_end
            low, high = max(low, floor), min(high, ceiling)
            i += 1
        if i == last:
            floor = ceiling = (total + y[last] - base) / (count + 1.0)
        if floor > high:
            end, level, residual = high_end, high, -weight
        elif ceiling < low:
            end, level, residual = low_end, low, weight
        else:
            end, level = last, floor
        for j in range(start, end + 1):
            x[np.uint64(j)] = base + level
        allowance += _READS_PER_SAMPLE * (end + 1 - start) - (i - start)
        start = end + 1
    return start, residual, i


@kernel()
def _funnel(
    y: Array, weight: float, x: Array, start: int, residual: float, until: int, rising: Array, falling: Array
) -> tuple[int, float]:
    """Close segments from ``start`` to beyond ``until``; return the next start and its residual.

    Two queues of (sum, length) blocks cover the samples read but not yet closed: the rising levels that
    follow the tube's ceiling, and the falling ones that follow its floor.
    """
    last = y.size - 1
    rise_head = rise_tail = fall_head = fall_tail = 0
    rise_sum, fall_sum = residual + y[start] + weight, residual + y[start] - weight  # the newest blocks
    rise_length = fall_length = 1.0
    for i in range(start + 1, y.size):
        slack = weight if i == last else 0.0  # the tube closes on the last sample
        sample = y[np.uint64(i)] - slack
        if rise_sum < sample * rise_length:
            rising[np.uint64(rise_tail), 0], rising[np.uint64(rise_tail), 1] = rise_sum, rise_length
            rise_sum, rise_length, rise_tail = sample, 1.0, rise_tail + 1
        else:
            rise_sum, rise_length = rise_sum + sample, rise_length + 1.0
            while rise_tail > rise_head:
                total, length = rising[np.uint64(rise_tail - 1), 0], rising[np.uint64(rise_tail - 1), 1]
                if total * rise_length < rise_sum * length:
                    break
                rise_sum, rise_length, rise_tail = rise_sum + total, rise_length + length, rise_tail - 1
        sample = y[np.uint64(i)] + slack
        if fall_sum > sample * fall_length:
            falling[np.uint64(fall_tail), 0], falling[np.uint64(fall_tail), 1] = fall_sum, fall_length
            fall_sum, fall_length, fall_tail = sample, 1.0, fall_tail + 1
        else:
            fall_sum, fall_length = fall_sum + sample, fall_length + 1.0
            while fall_tail > fall_head:
                total, length = falling[np.uint64(fall_tail - 1), 0], falling[np.uint64(fall_tail - 1), 1]
                if total * fall_length > fall_sum * length:
                    break
                fall_sum, fall_length, fall_tail = fall_sum + total, fall_length + length, fall_tail - 1
        # A side that has become one block may cross the other, which fixes that side's oldest blocks.
        while (fall_tail == fall_head) != (rise_tail == rise_head):
            if fall_tail == fall_head:
                total, length = rising[np.uint64(rise_head), 0], rising[np.uint64(rise_head), 1]
                if total * fall_length >= fall_sum * length:
                    break
                fall_sum, fall_length = fall_sum - total, fall_length - length
                rise_head, residual = rise_head + 1, -weight
            else:
                total, length = falling[np.uint64(fall_head), 0], falling[np.uint64(fall_head), 1]
                if total * rise_length <= rise_sum * length:
                    break
                rise_sum, rise_length = rise_sum - total, rise_length - length
                fall_head, residual = fall_head + 1, weight
            if length == 1.0:  # the usual case on smooth data
                x[np.uint64(start)] = total
                start += 1
            else:
                for _ in range(int(length)):
                    x[np.uint64(start)] = total / length
                    start += 1
        if start > until:
            break
    return start, residual


def taut_string(y: Array, weight: float) -> Array:
    """Return the minimiser for a finite, contiguous ``y`` of shape (N,)."""
    if weight == 0.0:
        return y.copy()
    x = np.empty_like(y)
    queues = None
    start, residual = 0, 0.0
    while True:
        start, residual, reach = _scan(y, weight, x, start, residual)
        if start == y.size:
            return x
        queues = queues or (np.empty((y.size, 2)), np.empty((y.size, 2)))
        # The stretch is long enough to pay for the reads that scanning wasted.
        stretch = _STRETCH * (reach - start + _SPARE_READS)
        start, residual = _funnel(y, weight, x, start, residual, start + stretch, *queues)
