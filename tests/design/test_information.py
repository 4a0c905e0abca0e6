"""Structures and the information matrix, against formulas written out by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import design

W = (np.arange(256) + 0.5) * 2 * np.pi / 256


def transfer_matrices(model):
    noise = parsid.Model(model.A, model.K, model.C, np.eye(model.n_outputs))
    return model.frequency_response(W), noise.frequency_response(W)


def lemma(structure, density, controller=None):
    """Integrate the prediction's gradient, H^-1 (dG u + dH e), on an even grid."""
    G, H = transfer_matrices(structure.model())
    m, root = G.shape[2], np.linalg.cholesky(structure.noise_covariance)
    F = np.zeros(G.mT.shape) if controller is None else controller.frequency_response(W)
    sensitivity = np.linalg.inv(np.eye(m) + F @ G)
    gradients = []
    for step in 1e-6 * np.eye(len(structure.names)):
        up, down = (transfer_matrices(structure.model(structure.parameters + s)) for s in (step, -step))
        dG, dH = ((a - b) / 2e-6 for a, b in zip(up, down, strict=True))
        sources = [dG @ sensitivity @ np.linalg.cholesky(density), (dH - dG @ sensitivity @ F @ H) @ root]
        gradients.append(np.linalg.solve(H @ root, np.concatenate(sources, axis=2)).ravel())
    return (np.array(gradients) @ np.array(gradients).conj().T).real / len(W)


def test_fir_information_is_the_input_covariance():
    information = design.information_matrix(
        design.FIR([1, 2, 3], noise_variance=2), lambda w: 3 + 2 * np.cos(w)
    )
    np.testing.assert_allclose(2 * information, [[3, 1, 0], [1, 3, 1], [0, 1, 3]], atol=1e-12)


@given(st.floats(-0.9999, 0.9999))
def test_noise_alone_tells_about_an_autoregression(a):
    arx = design.TransferFunction([1], [a], d=[a], free={"f": 1, "d": 1}, noise_variance=7)
    assert design.information_matrix(arx, 0)[0, 0] == pytest.approx(1 / (1 - a**2), rel=1e-9)


@pytest.mark.parametrize("closed", [False, True])
def test_several_channels_with_noise_model_delay_and_feedback(closed):
    rng = np.random.default_rng(0)
    b, f, c, d = 0.2 * rng.standard_normal((4, 2, 2, 1))
    structure = design.TransferFunction(b, f, c, d, delay=[3, 0], noise_variance=[[1, 0.3], [0.3, 0.5]])
    controller = parsid.Model(0.5 * np.eye(2), np.eye(2), [[0.2, 0.1], [0, -0.3]]) if closed else None

    def density(w):
        factor = np.eye(2) + np.exp(-1j * w)[:, None, None] * np.array([[0.5, 0.3], [-0.2, 0.1]])
        return factor @ factor.conj().mT

    information = design.information_matrix(structure, density, controller=controller)
    np.testing.assert_allclose(information, lemma(structure, density(W), controller), atol=1e-7)


def test_transfer_function_has_the_stated_polynomials():
    G, H = transfer_matrices(design.TransferFunction([1, 2], [-0.5], [0.3, 0.1], [0.2], delay=0).model())
    q = np.exp(-1j * W)
    np.testing.assert_allclose(G[:, 0, 0], (1 + 2 * q) / (1 - 0.5 * q))
    np.testing.assert_allclose(H[:, 0, 0], (1 + 0.3 * q + 0.1 * q**2) / (1 + 0.2 * q))


def test_tied_entries_and_a_function_describe_the_same_model():
    free = {"A": [[1, 0], [0, 1]], "B": [True, False]}
    tied = design.StateSpace([[0.8, 0], [0.2, 0.8]], [1, 0], [0, 1], free=free, noise_variance=0.1)
    grey = design.GreyBox(
        lambda p: ([[p[0], 0], [0.2, p[0]]], [p[1], 0], [0, 1]), [0.8, 1], noise_variance=0.1
    )
    np.testing.assert_allclose(design.information_matrix(tied), design.information_matrix(grey), rtol=1e-8)
    np.testing.assert_allclose(design.information_matrix(tied), lemma(tied, np.eye(1)), rtol=1e-6)


def test_a_product_of_two_unknowns_is_named():
    product = design.GreyBox(lambda p: (p[0], p[1] * p[2], 1), {"a": 0.8, "k": 2, "g": 0.5}, noise_variance=1)
    with pytest.warns(parsid.ParsidWarning, match="parameters k and g cannot be told apart"):
        plan = design.design_input(product, design.StepAccuracy(), samples=100)
    plain = design.design_input(
        design.OutputError([1], [-0.8], noise_variance=1), design.StepAccuracy(), samples=100
    )
    assert plan.power == pytest.approx(plain.power, rel=2e-3)
    assert np.isinf(np.diag(plan.covariance)).tolist() == [False, True, True]


@pytest.mark.parametrize("function", [lambda p: (p[0], 1, 1), lambda p: (p[0], p[1], 1 / p[1])])
def test_a_parameter_without_effect_is_named(function):
    structure = design.GreyBox(function, {"a": 0.5, "idle": 3}, noise_variance=1)
    with pytest.warns(parsid.ParsidWarning, match="idle has no effect"):
        design.design_input(structure, samples=10, max_power=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: design.FIR([]), "b is empty"),
        (lambda: design.FIR([1], noise_variance=0), "must be positive"),
        (lambda: design.FIR([1, 2], free={"b": [1, 1]}), "values differ"),
        (lambda: design.FIR([1, 2], free={"b": [True]}), "one mark for each"),
        (lambda: design.FIR([1], free={"A": True}), "not one of"),
        (lambda: design.FIR([1], free={}), "no free parameter"),
        (lambda: design.OutputError(np.ones((2, 2, 1)), [0.5]), r"f must have shape \(2, 2, terms\)"),
        (lambda: design.GreyBox(lambda p: p, [1.0]), "must return"),
        (lambda: design.information_matrix(design.FIR([1])), "set noise_variance"),
        (lambda: design.information_matrix(parsid.Model(0.5, 1, 1)), "how noisy"),
        (lambda: design.information_matrix(design.OutputError([1], [-1], noise_variance=1)), "stabilising"),
        (
            lambda: design.information_matrix(design.TransferFunction([1], c=[2], noise_variance=1)),
            "minimum-phase",
        ),
        (
            lambda: design.information_matrix(design.FIR([1], noise_variance=1), controller=2),
            "must stabilise",
        ),
        (
            lambda: design.information_matrix(design.FIR([1], delay=0, noise_variance=1), controller=0.1),
            "same sample",
        ),
        (lambda: design.information_matrix(design.FIR([1], noise_variance=1), np.cos), "negative"),
    ],
)
def test_bad_structures_are_explained(make, message):
    with pytest.raises(parsid.ParsidError, match=message):
        make()
