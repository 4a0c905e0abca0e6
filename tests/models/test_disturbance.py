"""Noise with poles of its own."""

import numpy as np
import pytest
from scipy import signal

import parsid
from parsid import Data, Disturbance, Model, ParsidError
from parsid.plants import random_system

DRIFT = Disturbance([1, -0.5], [1, -1])


def disturbed(model, samples=2000):
    """Return simulated data, with v made by SciPy, and the white e."""
    rng = np.random.default_rng(1)
    u, e = (
        rng.standard_normal((samples, model.n_inputs)),
        0.1 * rng.standard_normal((samples, model.n_outputs)),
    )
    filters = zip(model.disturbance.c, model.disturbance.d, e.T, strict=True)
    v = np.column_stack([signal.lfilter(*each) for each in filters])
    return Data(u, model.simulate(u) + Model(model.A, model.K, model.C).simulate(v) + v), e


def test_one_step_errors_are_the_white_noise():
    plant = random_system(3, outputs=2, radius=(0.3, 0.7)).with_delay(4)
    filters = Disturbance([[1, -0.5], [1, 0]], [[1, -1, 0], [1, -1.2, 0.5]])
    model = plant.replace(K=0.02 * plant.C.T, disturbance=filters)
    data, e = disturbed(model)
    np.testing.assert_allclose(data.y - model.predict(data), e, atol=1e-9)
    np.testing.assert_allclose(model._with_disturbance_states().predict(data, 3), model.predict(data, 3))


def test_validation_fits_the_level_of_a_drift():
    model = Model(0.8, 1, 1, disturbance=DRIFT).with_delay(3)
    data, e = disturbed(model)
    raised = Data(data.u, data.y + 100)
    result = parsid.validate(model, raised, 1)
    np.testing.assert_allclose(result.residuals[80:], e[80:], atol=1e-6)
    assert abs(result.residuals).max() < 0.5 and result.passed
    assert not parsid.validate(model.replace(disturbance=None), data).whiteness
    assert model.initial_state(raised, horizon=1).shape == (4,)


def test_missing_inputs_are_not_blamed_for_a_drift():
    model = Model(0.8, 1, 1, disturbance=DRIFT, noise_covariance=0.01)
    data = disturbed(model)[0]
    u = data.u.copy()
    u[20::50] = np.nan
    errors = [abs(m._inputs(u, data.y) - data.u).max() for m in (model, model.replace(disturbance=None))]
    assert errors[0] < 0.4 < errors[1]


def test_it_is_broadcast_and_survives_changes():
    model = random_system(3, outputs=2).replace(disturbance=DRIFT)
    assert model.disturbance.d.tolist() == [[1, -1], [1, -1]]
    for changed in (model.replace(dt=2), model.with_delay(2).without_delay(), model.reduce(1)):
        assert changed.disturbance == model.disturbance


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "drift", "must be a parsid.Disturbance"),
        (lambda: Disturbance(d=[[1, -1], [1, 0]]), "one row"),
        (lambda: Disturbance(d=[2, -1]), "starting with 1"),
        (lambda: Disturbance(c=[1, np.nan]), "c is nan"),
    ],
)
def test_misuse_is_named(make, cause):
    with pytest.raises(ParsidError, match=cause):
        Model(0.8, 1, 1, disturbance=make())
