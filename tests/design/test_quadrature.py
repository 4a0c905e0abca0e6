import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsid.design._quadrature import graded_grid, quadrature


@given(st.floats(0.1, 7), st.floats(0, np.pi), st.integers(0, 200))
def test_a_sharp_resonance_has_its_exact_autocovariance(digits, angle, lag):
    pole = (1 - 10**-digits) * np.exp(1j * angle)
    w, weights = quadrature(np.array([pole]), lag)
    peaks = sum((1 - abs(pole) ** 2) / abs(1 - pole * np.exp(side * w)) ** 2 for side in (1j, -1j)) / 2
    assert weights @ (peaks * np.cos(lag * w)) == pytest.approx((pole**lag).real, abs=1e-7)


def test_the_grid_is_densest_at_a_pole():
    grid = graded_grid(np.array([0.999j]), 2, 100)
    assert (grid[0], grid[-1], len(grid)) == (0, np.pi, 101)
    assert grid[np.diff(grid).argmin()] == pytest.approx(np.pi / 2, abs=0.01)
