"""Design for a model whose disturbance has poles of its own."""

import numpy as np
import pytest
from scipy import signal

from parsid import Disturbance, Model, ParsidError, design
from parsid.design._loop import ExperimentLoop
from parsid.structures._identified import Identified

LAG = Model(0.8, 0.5, 1, 0, noise_covariance=0.1)
PI = Model(1, 0.1, 1, 0.3)


def coloured(c, d, model=LAG):
    return model.replace(disturbance=Disturbance(c, d))


@pytest.mark.parametrize("controller", [None, 0.4, PI], ids=["open", "P", "PI"])
def test_information_is_that_of_the_box_jenkins_structure(controller):
    c, d = [0.4], [-1.2, 0.5]
    structure = design.TransferFunction([0.5], [-0.8], c, d, delay=3, noise_variance=0.1)
    model = coloured([1, *c], [1, *d], LAG.with_delay(2))
    chain = np.zeros((5, 6))  # (b, f, c, d) by (A, B, C, c, d), as b = B C and f = -A
    chain[0, 1:3], chain[1, 0], chain[2:, 3:] = (1, 0.5), -1, np.eye(3)
    expected = chain.T @ design.information_matrix(structure, controller=controller) @ chain
    np.testing.assert_allclose(design.information_matrix(model, controller=controller), expected, atol=1e-8)
    plans = [
        design.design_input(each, design.StepAccuracy(0.02), samples=5000, controller=controller)
        for each in (model, structure)
    ]
    assert plans[0].power == pytest.approx(plans[1].power, rel=0.02)


def test_information_with_an_innovation_gain_and_two_outputs_is_that_of_the_longer_model():
    def model(p):
        plain = Model([[p[0], 0.1], [0, 0.5]], [[1], [p[1]]], np.eye(2), K=[[p[2], 0], [0.1, 0.2]])
        return coloured([[1, p[3]], [1, 0]], [[1, -0.9], [1, p[4]]], plain)

    values, noise = [0.7, 0.4, 0.3, 0.5, -0.6], [[1, 0.3], [0.3, 0.5]]
    found, expected = (
        design.information_matrix(design.GreyBox(f, values, noise_variance=noise), controller=[[0.2, 0.1]])
        for f in (model, lambda p: model(p)._with_disturbance_states())
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("pole", [0.9, 1 - 1e-6, 1.0])
def test_information_on_a_gain_has_its_closed_form(pole):
    # The slope by B is (1 - pole / q) / (1 - 0.8 / q) u, an ARMA(1, 1) process.
    information = design.information_matrix(coloured([1], [1, -pole]))
    assert information[1, 1] == pytest.approx((1 + pole**2 - 1.6 * pole) / (1 - 0.64) / 0.1)
    assert information.diagonal()[3:] == pytest.approx([1 / (1 - 0.81)] if pole == 0.9 else [])


@pytest.mark.parametrize("d", [[1, -0.9], [1, -1]])
def test_a_played_signal_gives_the_information_of_its_filtered_slope(d):
    u = np.random.default_rng(0).standard_normal((5000, 1))
    structure = Identified(coloured([1, 0.3], d))
    _, information = ExperimentLoop(structure).play(u, np.eye(len(structure.names))[:, [1]])
    slope = signal.lfilter(d, np.convolve([1, 0.3], [1, -0.8]), u[:-1, 0])
    assert 0.995 < information[0, 0] / (slope @ slope / 0.1) < 1


@pytest.mark.parametrize("controller", [None, PI], ids=["open", "PI"])
@pytest.mark.parametrize(
    "goal", [design.StepAccuracy(0.02), design.ControlPerformance(np.ones(30), mpc={"move_weight": 1})]
)
def test_a_design_under_drift_meets_its_goal(goal, controller):
    plans = [
        design.design_input(coloured([1, -0.5], [1, -pole]), goal, samples=2000, controller=controller)
        for pole in (1.0, 1 - 1e-6)
    ]
    assert plans[0].power == pytest.approx(plans[1].power, rel=0.01)
    assert plans[0].check(plans[0].signal()).margin > 0.85


def test_feedback_against_a_drift_costs_the_mean_square_of_a_random_walk():
    loop = ExperimentLoop(Identified(coloured([1], [1, -1])), PI, 10_000)
    w, weights = loop.quadrature()
    power = weights @ np.abs(loop.responses(w, noise=True).u[:, 0, 0]) ** 2
    assert power == pytest.approx(0.1 * 10_000 / 2 / 2.5**2, rel=0.01)


@pytest.mark.parametrize(("c", "d", "cause"), [([1], [1, -1.1], "grows"), ([1, -2], [1], "minimum-phase")])
def test_an_unusable_filter_is_refused(c, d, cause):
    with pytest.raises(ParsidError, match=cause):
        design.information_matrix(coloured(c, d))
