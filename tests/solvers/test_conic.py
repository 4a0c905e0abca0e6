import numpy as np
import pytest

from parsid.solvers._conic import ConicProgramme, pack, unpack

OPTIONS = {"tol": 1e-9, "max_iterations": 100}


def test_least_eigenvalue_and_its_vector():
    root = np.random.default_rng(0).standard_normal((4, 4))
    programme, (values, vectors) = ConicProgramme(), np.linalg.eigh(root + root.T)
    X = programme.semidefinite_variable(4)
    programme.zero(-np.ones(1), (X, pack(np.eye(4))[None]))
    result = programme.minimise((X, pack(root + root.T)), **OPTIONS)
    assert result.objective == pytest.approx(values[0])
    np.testing.assert_allclose(unpack(result.x), np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-6)


def test_logarithm_multipliers_and_infeasibility():
    programme = ConicProgramme()
    x = programme.variables(2)
    programme.below_logarithm(*x)
    cap = programme.nonnegative(np.array([5.0]), (x[1:], -np.ones((1, 1))))
    result = programme.minimise((x[:1], -np.ones(1)), **OPTIONS)
    assert (-result.objective, *result.multipliers[cap]) == pytest.approx((np.log(5), 0.2), rel=1e-4)
    programme.nonnegative(np.array([-6.0]), (x[1:], np.ones((1, 1))))
    assert programme.minimise((x[:1], -np.ones(1)), **OPTIONS).status == "infeasible"
