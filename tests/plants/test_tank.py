import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from parsid import ParsidError
from parsid.plants import QuadrupleTank

UNEVEN = {"tank_areas": (28, 32, 27, 31), "valves": (0.7, 0.6), "pump_gains": (3.33, 3.35)}


@pytest.mark.parametrize("dt", [0.1, 1, 20])
def test_step_integrates_the_flow_balance(dt):
    tank, u, start = QuadrupleTank(**UNEVEN, dt=dt), (9.0, 3.0), (12.0, 16.0, 5.0, 8.0)

    def rates(_, x):
        out = tank.outlet_areas * np.sqrt(2 * 981 * x)
        first, second = 3.33 * u[0], 3.35 * u[1]
        inflow = [out[2] + 0.7 * first, out[3] + 0.6 * second, 0.4 * second, 0.3 * first]
        return (inflow - out) / tank.tank_areas

    exact = solve_ivp(rates, (0, dt), start, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(tank.step(start, u), exact, atol=1e-7)


@given(st.floats(1, 15), st.floats(1, 15))
def test_equilibrium_rests_and_the_linear_model_matches_small_changes(first, second):
    tank, u = QuadrupleTank(**UNEVEN), np.array([first, second])
    np.testing.assert_allclose(tank.step(tank.equilibrium(u), u), tank.equilibrium(u))
    inputs = u + 1e-4 * np.random.default_rng(0).standard_normal((50, 2))
    nonlinear = tank.simulate(inputs, tank.equilibrium(u))
    np.testing.assert_allclose(tank.linearise(u).simulate(inputs), nonlinear, rtol=0, atol=1e-6)


def test_valves_decide_whether_a_zero_is_unstable():
    assert np.abs(QuadrupleTank().linearise().zeros()).max() < 1
    assert np.abs(QuadrupleTank(valves=0.4).linearise().zeros()).max() > 1


def test_tanks_drain_to_empty_and_no_further():
    levels = QuadrupleTank().simulate(np.full((200, 2), -1.0), x0=[15, 15, 3, 12])
    assert levels.min() == 0
    assert not levels[-1].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QuadrupleTank(valves=1.2), "valves"),
        (lambda: QuadrupleTank(outlet_areas=(1, 2, 3)), r"outlet_areas must have shape \(4,\)"),
        (lambda: QuadrupleTank(dt=0), "dt"),
        (lambda: QuadrupleTank().step([-1, 1, 1, 1], [5, 5]), "not deviations"),
        (lambda: QuadrupleTank().linearise([0, 5]), "empty tank"),
        (lambda: QuadrupleTank().simulate(np.zeros((0, 2))), "empty"),
    ],
)
def test_impossible_tanks_are_refused(call, message):
    with pytest.raises(ParsidError, match=message):
        call()
