import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsid.solvers._nuclear._anderson import Anderson
from parsid.solvers._nuclear._singular import Shrinker, left_svd
from parsid.solvers._nuclear._small_eigen import symmetric_eigen


@given(
    rows=st.sampled_from([1, 2, 4, 15, 29, 50]),
    columns=st.sampled_from([1, 3, 40, 600]),
    rank=st.integers(0, 50),
    precise=st.booleans(),
)
def test_shrinkage_matches_a_full_svd(rows, columns, rank, precise):
    rng = np.random.default_rng(rank)
    matrix = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    threshold, out, shrinker = 0.1 + 0.4 * values[0], np.empty_like(matrix), Shrinker(rows)
    assert shrinker.reflect(matrix, threshold, precise, out) == np.sum(values > threshold)
    shrunk = left * np.maximum(values - threshold, 0) @ right
    np.testing.assert_allclose((out + matrix) / 2, shrunk, atol=1e-9)
    found = np.sort(shrinker.values(matrix, precise))[::-1][: values.size]
    np.testing.assert_allclose(found, values, atol=1e-7 * values[0])


def test_left_svd_resolves_what_the_gram_matrix_cannot():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, 4)))[0] for size in (4, 9000))
    values = np.array([1, 1e-4, 1e-9, 1e-12])
    vectors, found = left_svd(left * values @ right.T)
    np.testing.assert_allclose(found, values, rtol=1e-3)
    np.testing.assert_allclose(np.abs(vectors.T @ left), np.eye(4), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(
    "matrix",
    [
        np.zeros((3, 3)),
        np.eye(5),
        np.ones((6, 6)),
        np.diag([3.0, -1.0, 0.0, 2.0]),
        np.eye(8, k=1) + np.eye(8, k=-1),
        1 / np.add.outer(np.arange(1, 21), np.arange(20)),
        np.diag(np.abs(np.arange(-10.0, 11))) + np.eye(21, k=1) + np.eye(21, k=-1),
    ],
)
def test_eigenvectors_of_awkward_matrices(matrix, scale):
    (values, work), vectors = np.empty((2, len(matrix))), np.empty_like(matrix)
    symmetric_eigen(scale * matrix, values, work, vectors)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(matrix)), atol=1e-13)
    np.testing.assert_allclose(vectors.T * (values / scale) @ vectors, matrix, atol=1e-13)


@pytest.mark.parametrize(("memory", "exact"), [(1, False), (4, True)])
def test_acceleration_solves_a_small_linear_iteration_in_a_few_steps(memory, exact):
    point, reflection, image = np.zeros((3, 1, 3))
    anderson, rates, goal = Anderson(point, reflection, image, memory), [0.05, 0.2, 0.6], [1.0, 2.0, 3.0]
    for _ in range(7):
        reflection[:], image[:] = point, point + (goal - point) * rates
        assert anderson.record() == pytest.approx(np.linalg.norm(image - point))
        anderson.advance()
    assert np.allclose(point, goal, atol=1e-4) == exact
