from dataclasses import asdict

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import parsid
from parsid.plants import Motor

SALIENT = Motor(inductance_d=1e-4, inductance_q=2e-4, pole_pairs=4)


def identified(motor, method="auto", **experiment):
    data, states = motor.experiment(**experiment)
    model = parsid.from_snapshots(data, states, quadratic=motor.terms, known=motor.known(), method=method)
    return asdict(Motor.from_model(model, pole_pairs=motor.pole_pairs))


def test_model_follows_the_dq_equations():
    R, Ld, Lq, flux, J, friction, p, dt = asdict(SALIENT).values()

    def rates(_, x):
        iq, id_, w, _ = x
        torque = 1.5 * p * (flux * iq + (Ld - Lq) * iq * id_)
        currents = (12 - R * iq - w * (Ld * id_ + flux)) / Lq, (1 - R * id_ + w * Lq * iq) / Ld
        return [*currents, p * (torque - 0.2 - friction * w / p) / J, w]

    exact = solve_ivp(rates, (0, 1000 * dt), np.zeros(4), rtol=1e-8).y[:2, -1]
    assert SALIENT.model().simulate(np.tile([12, 1, 0.2], (1001, 1)))[-1] == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("method", ["auto", "parabolic"])
@pytest.mark.parametrize("motor", [Motor(), SALIENT])
def test_twenty_exact_samples_give_the_parameters(motor, method):
    assert identified(motor, method, samples=20, every=5) == pytest.approx(asdict(motor), rel=1e-4)


def test_noisy_samples_give_the_parameters():
    found, true = identified(Motor(), noise=0.01), asdict(Motor())
    assert found.pop("friction") == pytest.approx(true.pop("friction"), rel=0.1)
    assert found == pytest.approx(true, rel=0.01)


def test_bad_input():
    with pytest.raises(parsid.ParsidError, match="inertia"):
        Motor(inertia=0)
    with pytest.raises(parsid.ParsidError, match="4 states"):
        Motor.from_model(parsid.Model(0.5, 1, 1), pole_pairs=7)
    with pytest.raises(parsid.ParsidError, match="signs"):
        Motor.from_model(Motor().model().replace(B=-Motor().model().B), pole_pairs=7)
