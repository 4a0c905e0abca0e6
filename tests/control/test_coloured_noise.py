"""The controller with a model whose disturbance has poles of its own."""

import numpy as np
import pytest
from scipy import signal

from parsid import MPC, Disturbance, Model, simulate_closed_loop

LAG = Model(0.8, 1, 0.2, 0, u_offset=3, y_offset=20, noise_covariance=0.01)
PLANTS = {
    "lag": LAG,
    "innovation gain": LAG.replace(K=1.5),
    "dead time": LAG.with_delay(4),
    "integrator": Model(1, 1, 1, 0),
    "double integrator": Model([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0]),
    "two outputs": Model(np.diag([0.8, 0.6]), [[1, 0.3], [0.2, 1]], np.diag([1, 2])),
}
FILTERS = {
    "AR(1)": ([1], [1, -0.9]),
    "integrated": ([1, -0.5], [1, -1]),
    "nearly integrated": ([1], [1, -1 + 1e-6]),
    "slow": ([1, -0.3], np.poly([0.999, 0.5])),
    "twice integrated": ([1, -0.5], [1, -2, 1]),
    "differenced": ([1, -1 + 1e-6], [1, -0.5]),
    "nearly cancelled": ([1, -0.9999], [1, -1 + 1e-6]),
}


def coloured(model, c, d):
    return model.replace(disturbance=Disturbance(np.tile(c, (model.n_outputs, 1)), d))


@pytest.mark.parametrize("colour", FILTERS)
@pytest.mark.parametrize("K", [0.0, 1.5])
def test_the_plan_is_the_optimal_forecast(K, colour):
    (c, d), horizon = FILTERS[colour], 6
    mpc = MPC(coloured(LAG.replace(K=K), c, d), horizon, move_weight=1, offset_free=False)
    mpc.reset(x=0)
    G, H = ([0, 0.2], [1, -0.8]), (np.convolve(c, [1, 0.2 * K - 0.8]), np.convolve(d, [1, -0.8]))
    e, u = np.random.default_rng(0).standard_normal(15), [0.0]
    for k in range(len(e)):
        noise = signal.lfilter(*H, np.r_[e[: k + 1], np.zeros(horizon - 1)])
        u.append(mpc.step(20 + signal.lfilter(*G, [*u[1:], 0])[k] + noise[k], 21)[0] - 3)
        forecast = signal.lfilter(*G, np.r_[u[1:-1], mpc.plan.u[:, 0] - 3]) + noise
        np.testing.assert_allclose(mpc.plan.y[1:, 0] - 20, forecast[k + 1 :], atol=1e-7)
    whole = MPC(mpc.model._with_disturbance_states(), horizon, move_weight=1, offset_free=False)
    runs = []
    for controller in (mpc, whole):
        controller.reset(x=np.zeros(controller.model.order))
        runs.append(simulate_closed_loop(controller, LAG, 21, output_disturbance=e).u)
    np.testing.assert_allclose(*runs, atol=1e-2 if colour == "differenced" else 1e-7)


@pytest.mark.parametrize("colour", FILTERS)
@pytest.mark.parametrize("plant", PLANTS)
def test_control_stays_offset_free(plant, colour):
    model = PLANTS[plant]
    mpc = MPC(coloured(model, *FILTERS[colour]), 25, move_weight=1)
    loads = {"input_disturbance": 0.3, "output_disturbance": -0.2}
    run = simulate_closed_loop(mpc, model.replace(B=1.1 * model.B), model.y_offset + 1, samples=1000, **loads)
    np.testing.assert_allclose(run.y[-1], model.y_offset + 1, atol=1e-5)


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("d", [[1, -0.9], [1, -1]])
def test_the_output_varies_less_than_without_the_disturbance_model(d, offset_free):
    noise = signal.lfilter([1], d, np.random.default_rng(0).standard_normal(4000))

    def variance(model):
        mpc = MPC(model, move_weight=1e-3, offset_free=offset_free)
        return simulate_closed_loop(mpc, LAG, output_disturbance=noise).y.var()

    assert variance(coloured(LAG, [1], d)) < min(1.1, 0.8 * variance(LAG))  # the least possible is 1


def test_the_state_keeps_its_size_and_solve_forecasts_nothing():
    mpc = MPC(coloured(LAG, [1], [1, -0.9]), move_weight=1, terminal_weight=2)
    for y in (20, 23, 25):
        mpc.step(y)
    assert mpc.estimate.shape == (1,)
    plain = MPC(LAG, move_weight=1, terminal_weight=2)
    np.testing.assert_allclose(mpc.solve([1], 3).y, plain.solve([1], 3).y)
