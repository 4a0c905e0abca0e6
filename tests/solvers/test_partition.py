from itertools import combinations, pairwise

import numpy as np
import pytest

from parsid.solvers._fused._partition import Costs, link_segments, partition, regression_costs


@pytest.mark.parametrize("min_length", [1, 2, 3])
def test_finds_the_best_of_all_segmentations(min_length):
    y = np.random.default_rng(min_length).normal(0, 2, 11)
    sums, counts = np.r_[0, y.cumsum()].reshape(-1, 1), np.arange(12.0).reshape(-1, 1)
    previous = np.zeros(12, dtype=np.intp)
    link_segments(
        Costs(sums, counts, np.empty(0), np.empty((0, 0, 0)), min_length), np.arange(12), 1.5, previous
    )
    found = [11]
    while found[0]:
        found.insert(0, previous[found[0]])

    def cost(bounds):
        return sum(
            np.var(y[a:b]) * (b - a) + 1.5 if b - a >= min_length else np.inf for a, b in pairwise(bounds)
        )

    every = ([0, *inner, 11] for count in range(11) for inner in combinations(range(1, 11), count))
    assert found == min(every, key=cost)


def test_regression_costs_keep_their_digits_late_in_a_long_record():
    t = np.arange(300_000.0)
    z = np.where(t < len(t) - 20, 0, np.abs(t - len(t) + 10.5) * (1 + (t > len(t) - 11)) + 5)
    table = np.column_stack([np.full(len(t), 0.3), 0.3 * t, z])
    bounds = partition(regression_costs([table], [table], 1, 5), 1.0)
    assert (bounds - len(t)).tolist()[1:] == [-20, -10, 0]
