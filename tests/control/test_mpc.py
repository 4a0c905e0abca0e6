import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from benchmarks._control_cases import mpc_optimum, random_mpc_problem
from parsid import MPC, Model, ParsidError, ParsidWarning
from parsid.plants import QuadrupleTank

INTEGRATOR = Model(1, 1, 1, 0)
TANK = QuadrupleTank().linearise()


@pytest.mark.parametrize("method", ["auto", "polish"])
@pytest.mark.parametrize("seed", [*range(40), 192, 464, 611, 728, 801])  # the last five are degenerate
def test_agrees_with_cvxpy(seed, method):
    model, options, arguments = random_mpc_problem(seed)
    plan, best = (
        MPC(model, **options, method=method).solve(*arguments),
        mpc_optimum(model, options, *arguments)[0],
    )
    if best == np.inf:
        assert plan.status == "infeasible"
    else:
        assert plan.converged
        assert plan.cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "polish", "admm"])
@pytest.mark.parametrize(
    ("gravity", "x", "cost"), [(981, [1, 1, 1, 1], 3.58343), (9.81, [1, 1, 0, 0], 3.58108)]
)
def test_known_optima_on_the_tank(gravity, x, cost, method):
    model = QuadrupleTank(gravity=gravity).linearise(levels=[15, 15, 3, 12])
    plan = MPC(model, horizon=5, move_l1=0.1, method=method).solve(x, model.u_offset)
    assert plan.cost == pytest.approx(cost, abs=5e-6)


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 12, 10_000]))
def test_plan_keeps_its_bounds_and_matches_its_outputs_whatever_the_cap(seed, cap):
    model, options, (x, u_prev, reference) = random_mpc_problem(seed)
    plan = MPC(model, **options, max_iterations=cap).solve(x, u_prev, reference)
    assert plan.iterations <= cap
    for name, values in (("u_bounds", plan.u), ("move_bounds", np.diff(plan.u, axis=0, prepend=[u_prev]))):
        lower, upper = options.get(name, (-np.inf, np.inf))
        assert (lower <= values).all() and (values <= upper).all()
    np.testing.assert_allclose(plan.y, model.simulate(plan.u, x), atol=1e-4 * np.abs(plan.y).max())


@given(st.integers(0, 10**6), st.sampled_from(["auto", "polish"]))
def test_warm_and_cold_solves_agree_in_a_closed_loop(seed, method):
    model, options, (x, u, reference) = random_mpc_problem(seed)
    mpc = MPC(model, **options, method=method)
    for _ in range(4):
        warm, cold = mpc.solve(x, u, reference), MPC(model, **options).solve(x, u, reference)
        assert warm.status == cold.status
        assert not warm.converged or warm.cost == pytest.approx(cold.cost, rel=1e-5, abs=1e-10)
        u = warm.u[0]
        x = model.A @ x + model.B @ (u - model.u_offset)


def test_moves_are_exactly_zero_where_the_optimum_has_none():
    options = {"horizon": 30, "move_l1": 2.0, "u_bounds": (0.1, 10.3)}
    arguments = np.ones(4), np.array([7.7, 5.3]), np.array([[18.0, 14.0]])
    moves, exact = (
        np.diff(u, axis=0, prepend=[arguments[1]])
        for u in (MPC(TANK, **options).solve(*arguments).u, mpc_optimum(TANK, options, *arguments)[1])
    )
    np.testing.assert_array_equal(moves == 0, np.abs(exact) < 1e-6)
    assert 0 < np.count_nonzero(moves) < 15


def test_moves_that_cannot_show_within_the_horizon_are_zero():
    model = Model(0.8, 1, 1, 0).with_delay(3)
    u = MPC(model, 8, u_bounds=(-2, 2)).solve(np.zeros(4), 0, reference=3).u[:, 0]
    np.testing.assert_allclose(u[:4], [2, 1.4, 0.6, 0.6], atol=1e-6)
    assert (u[4:] == u[3]).all()


def test_tiny_input_bounds_are_met_exactly():
    plan = MPC(INTEGRATOR, horizon=5, move_l1=0.1, u_bounds=(-1e-4, 1e-4)).solve([1.0], [0.0])
    assert plan.converged
    assert plan.u[0, 0] == -1e-4
    assert np.abs(plan.u).max() <= 1e-4


@pytest.mark.parametrize("method", ["auto", "polish", "admm"])
def test_infeasible_solves_do_not_affect_the_next(method):
    def controller():
        return MPC(INTEGRATOR, horizon=5, move_l1=0.1, u_bounds=(-1, 1), y_bounds=(None, 0.5), method=method)

    mpc = controller()
    for _ in range(2):
        plan = mpc.solve([2.0], [0.0])
        assert (plan.status, plan.u[0, 0]) == ("infeasible", -1)
    after, fresh = mpc.solve([0.0], [0.0], 1.0), controller().solve([0.0], [0.0], 1.0)
    assert after.converged
    np.testing.assert_array_equal(after.u, fresh.u)


@pytest.mark.parametrize(("excess", "status"), [(1e-5, "infeasible"), (0, "solved"), (-1e-5, "solved")])
def test_the_edge_of_feasibility_is_sharp(excess, status):
    assert MPC(INTEGRATOR, u_bounds=(-1, 1), y_bounds=(None, 0.5)).solve(1.5 + excess, 0).status == status


def test_input_bounds_win_over_a_move_limit_that_cannot_reach_them():
    mpc = MPC(INTEGRATOR, 3, u_bounds=(-1, 1), move_bounds=(-0.1, 0.1))
    plan = mpc.solve(1, 5)
    assert (plan.status, plan.u[0, 0]) == ("infeasible", 1)
    assert mpc.solve(1, 0).u[0, 0] == pytest.approx(-0.1)


def test_soft_limits_give_way_only_when_they_must():
    options = {"horizon": 5, "u_bounds": (-1, 1), "y_bounds": (None, 0.5)}
    hard, soft = MPC(INTEGRATOR, **options), MPC(INTEGRATOR, **options, soft_weight=100)
    np.testing.assert_allclose(soft.solve(0, 0, 2).u, hard.solve(0, 0, 2).u, atol=1e-7)
    plan = soft.solve(2, 0, 2)
    assert plan.converged
    np.testing.assert_allclose(plan.y[:, 0], [2, 1, 0.5, 0.5, 0.5], atol=1e-7)


def test_full_weight_matrices_give_the_linear_quadratic_regulator():
    rng = np.random.default_rng(0)
    A, B, root = 0.7 * rng.standard_normal((3, 3)), rng.standard_normal((3, 2)), rng.standard_normal((5, 5))
    Q, R = root[:3] @ root[:3].T, root[3:] @ root[3:].T
    wide_A, wide_B = np.block([[A, B], [np.zeros((2, 3)), np.eye(2)]]), np.vstack([B, np.eye(2)])
    P = solve_discrete_are(wide_A, wide_B, np.pad(Q, (0, 2)), R)
    start = rng.standard_normal(5)
    plan = MPC(Model(A, B, np.eye(3)), 200, output_weight=Q, move_weight=R).solve(start[:3], start[3:])
    assert plan.cost == pytest.approx(start @ P @ start)


def test_terminal_cost_pulls_to_the_rest_state_of_the_reference():
    reference = TANK.y_offset + np.array([1, -1])
    rest = np.linalg.solve(np.eye(4) - TANK.A, TANK.B @ np.linalg.solve(TANK.gain(), [1, -1]))
    plan = MPC(TANK, 40, move_weight=1, terminal_weight=1e9).solve(np.zeros(4), TANK.u_offset, reference)
    x = np.zeros(4)
    for u in plan.u:
        x = TANK.A @ x + TANK.B @ (u - TANK.u_offset)
    np.testing.assert_allclose(x, rest, atol=1e-4)


def test_unstable_model_with_limits_over_a_long_horizon():
    model = Model([[1.5, 1], [0, 0.9]], [0, 1], [1, 0])
    options, arguments = (
        {"horizon": 300, "move_l1": 0.1, "u_bounds": (-1.8, 1.8)},
        ([1, 0], [0], np.zeros((1, 1))),
    )
    assert MPC(model, **options).solve(*arguments).cost == pytest.approx(
        mpc_optimum(model, options, *arguments)[0]
    )


def test_a_huge_move_cost_freezes_the_input():
    plan = MPC(INTEGRATOR, 20, move_l1=1e9).solve(1, 0.3)
    assert (plan.u == 0.3).all()
    assert plan.cost == pytest.approx(((1 + 0.3 * np.arange(20)) ** 2).sum(), rel=1e-7)


def test_reset_and_pickling_give_repeatable_steps():
    def inputs(mpc):
        return [mpc.step(TANK.y_offset + 0.1 * k, [16, 14]) for k in range(5)]

    mpc = MPC(TANK, 15, move_l1=0.1, u_bounds=(0, 15))
    assert mpc.plan is None
    first, copy = inputs(mpc), pickle.loads(pickle.dumps(mpc))
    np.testing.assert_array_equal(inputs(copy), inputs(mpc))
    mpc.reset()
    np.testing.assert_array_equal(inputs(mpc), first)


def test_step_warns_each_time_it_is_infeasible_but_once_for_the_cap():
    mpc = MPC(INTEGRATOR, u_bounds=(-1, 1), y_bounds=(None, 0.5))
    for y in (5.0, 4.0):
        with pytest.warns(ParsidWarning, match="cannot meet its limits"):
            assert mpc.step(y) == -1
    mpc = MPC(TANK, move_l1=0.1, max_iterations=2)
    with pytest.warns(ParsidWarning, match="max_iterations"):
        mpc.step([16, 16])
    mpc.step([16, 16])
    assert mpc.plan.status == "iteration limit"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 2.5}, "horizon"),
        ({"control_horizon": 11}, "control_horizon must be a whole number from 1 to 10"),
        ({"move_l1": -1}, "move_l1 must not be negative"),
        ({"output_weight": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"u_bounds": 15}, r"pair \(lower, upper\)"),
        ({"u_bounds": ([0, 9], 5)}, "pump 2 has lower bound 9 above"),
        ({"u_bounds": (np.nan, 5)}, "lower side of u_bounds is nan"),
        ({"u_bounds": (0, [1, 2, 3])}, r"shape \(2,\)"),
        ({"move_bounds": (0.1, 1)}, "move of zero"),
        ({"terminal_weight": "automatic"}, "Did you mean 'auto'"),
        ({"input_target": [1, 2, 3]}, "input_target must have shape"),
        ({"disturbances": ["pump 3"]}, "inputs are pump 1, pump 2"),
        ({"disturbances": [0, "pump 1"]}, "twice"),
        ({"disturbances": [0, 1]}, "none is left"),
        ({"dt": 0.3}, "already sampled"),
        ({"soft_weight": 10}, "Give y_bounds"),
        ({"soft_weight": 0, "y_bounds": (0, 20)}, "above 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ParsidError, match=message):
        MPC(TANK, **options)


def test_models_that_cannot_be_controlled_are_refused():
    with pytest.raises(ParsidError, match="no inputs"):
        MPC(Model(0.5, None, 1))
    with pytest.raises(ParsidError, match="linear Model"):
        MPC(QuadrupleTank())


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("solve", (np.full(4, np.nan), np.ones(2)), "x is nan"),
        ("solve", (np.ones(4), np.full(2, np.inf)), "u_prev is inf"),
        ("solve", (np.ones(3), np.ones(2)), r"x must have shape \(4,\)"),
        ("solve", (np.ones(4), np.ones(2), np.ones((5, 3))), "reference must have shape"),
        ("step", (np.ones(2), np.full(2, np.nan)), "reference is nan"),
        ("step", (np.ones(2), np.zeros((0, 2))), "reference is empty"),
        ("step", (np.full(2, np.inf),), "y is inf"),
        ("step", (np.ones(2), None, np.array([1, np.inf])), "applied is inf"),
        ("step", (np.ones(2), None, [1, 2, 3]), "applied must have shape"),
        ("step", (np.ones(2), None, [1, 2], [5.0]), "no measured disturbances"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_trace(call, arguments, message):
    mpc = MPC(TANK, move_l1=0.1)
    with pytest.raises(ParsidError, match=message):
        getattr(mpc, call)(*arguments)
    np.testing.assert_array_equal(mpc.step([16, 16]), MPC(TANK, move_l1=0.1).step([16, 16]))
