import numpy as np
import pytest

from parsid import MPC, Model, ParsidError, ParsidWarning, simulate_closed_loop
from parsid.plants import QuadrupleTank

LAG = Model(0.8, 1, 1, 0, dt=0.5, u_offset=3, y_offset=20)
STEP = np.repeat([20.0, 22.0], 15)


@pytest.mark.parametrize("preview", [False, True])
def test_equals_a_loop_written_by_hand(preview):
    plant, load = LAG.replace(A=0.85, D=0.1, u_offset=2.5, y_offset=21), np.linspace(0, 0.3, 30)
    mpc = MPC(LAG.replace(D=0.2), move_l1=0.1, u_bounds=(1, 4))
    run = simulate_closed_loop(mpc, plant, STEP, x0=1, preview=preview, input_disturbance=load)
    x, acting = 1.0, 3.0
    for k in range(30):
        u = mpc.step(21 + x + 0.1 * (acting - 2.5), STEP[k:] if preview else STEP[k])[0]
        acting = u + load[k]
        assert (run.x[k, 0], run.u[k, 0]) == pytest.approx((x, u))
        x = 0.85 * x + acting - 2.5
    np.testing.assert_allclose(run.y, plant.simulate(run.u[:, 0] + load, x0=1))
    assert run.t[-1] == 14.5


def test_a_pair_of_functions_runs_like_the_same_linear_model():
    mpc, options = (
        MPC(LAG, move_l1=0.1),
        {"x0": 1, "noise_std": 0.1, "preview": True, "input_disturbance": 0.2},
    )
    pair = (lambda x, u: 0.8 * x + u - 3, lambda x: x + 20)
    runs = [simulate_closed_loop(mpc, plant, STEP, **options) for plant in (pair, LAG)]
    np.testing.assert_allclose(runs[0].u, runs[1].u, atol=1e-6)
    np.testing.assert_allclose(runs[0].y, runs[1].y, atol=1e-6)


def test_noise_follows_the_seed():
    mpc = MPC(LAG, move_weight=1)
    first, again, other = (simulate_closed_loop(mpc, LAG, STEP, noise_std=0.1, seed=s).u for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_preview_acts_before_the_reference_changes():
    blind, seeing = (
        simulate_closed_loop(MPC(LAG, move_weight=1), LAG, STEP, preview=p) for p in (False, True)
    )
    assert blind.y[15, 0] == pytest.approx(20)
    assert seeing.y[15, 0] > 21


def test_nonlinear_tank_follows_a_distant_reference_within_its_limits():
    tank = QuadrupleTank()
    mpc = MPC(tank.linearise(), 30, move_l1=0.01, u_bounds=(0, 13), move_bounds=(-1, 1))
    run = simulate_closed_loop(mpc, tank, [20, 18], samples=300)
    assert run.converged
    assert run.u.max() == 13
    assert np.abs(np.diff(run.u, axis=0)).max() <= 1
    np.testing.assert_allclose(run.y[-1], [20, 18], atol=5e-3)


def test_riding_a_hard_output_limit_stays_feasible():
    model = QuadrupleTank().linearise()
    mpc = MPC(model, 20, move_l1=0.1, u_bounds=(0, 15), y_bounds=(None, 16))
    run = simulate_closed_loop(mpc, model, [18, 15], samples=100)
    assert run.converged
    assert run.y.max() == pytest.approx(16, abs=1e-6)


def test_infeasible_samples_are_counted_in_one_warning():
    model = Model(1, 1, 1, 0)
    with pytest.warns(ParsidWarning, match="At 2 of 10 samples, first at sample 0"):
        run = simulate_closed_loop(
            MPC(model, u_bounds=(-1, 1), y_bounds=(None, 0.5)), model, samples=10, x0=3
        )
    assert run.status[:3] == ("infeasible", "infeasible", "solved")
    assert not run.converged


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (LAG, {"samples": None}, "Give samples"),
        (LAG.replace(dt=1), {}, "dt = 1 "),
        (Model(0.5, [[1, 1]], 1, dt=0.5), {}, "2 input"),
        (np.eye(2), {}, "plant must be a Model"),
        ((np.add, np.abs), {}, "Give x0"),
        ((np.add, lambda x: np.nan), {"x0": 0}, "output at sample 0 is nan"),
        (LAG.replace(A=1e30), {"x0": 1, "samples": 20}, "unstable"),
    ],
)
def test_bad_loops_are_explained(plant, options, message):
    with pytest.raises(ParsidError, match=message):
        simulate_closed_loop(MPC(LAG, u_bounds=(0, 5), max_iterations=50), plant, **{"samples": 5, **options})
