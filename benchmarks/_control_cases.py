"""Seeded random control problems, and their optima by CVXPY with Clarabel. The tests use them too."""

import warnings

import cvxpy as cp
import numpy as np

import parsid


def solve(cost, constraints):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it then fell just short of 1e-10
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
        return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL", **tolerances)


def random_dynamics(rng, n, radius):
    A = rng.standard_normal((n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def random_l1_problem(seed):
    """Return the arguments and options of ``l1_control``; about a third of the models are unstable."""
    rng = np.random.default_rng(seed)
    n, m, p, q = rng.integers(1, [7, 4, 4, 5])
    A = random_dynamics(rng, n, rng.uniform(0.3, 1.4))
    B, C, D, E, F = (rng.standard_normal(shape) for shape in [(n, m), (p, n), (p, m), (q, n), (q, m)])
    root = rng.standard_normal((rng.integers(n + 1), n))
    options = {
        "horizon": int(rng.integers(1, 41)),
        "weight": 10 ** rng.uniform(-2, 1),
        "terminal_weight": root.T @ root,
    }
    return (A, B, C, D * rng.integers(2), E * rng.integers(2), F, rng.standard_normal(n)), options


def l1_optimum(A, B, C, D, E, F, x0, *, horizon, weight, terminal_weight):
    x, u = cp.Variable((horizon + 1, len(A))), cp.Variable((horizon, B.shape[1]))
    cost = cp.sum_squares(x[:-1] @ C.T + u @ D.T) + weight * cp.sum(cp.abs(x[:-1] @ E.T + u @ F.T))
    cost += cp.quad_form(x[-1], cp.psd_wrap(terminal_weight))
    return solve(cost, [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T])


def random_mpc_problem(seed):
    """Return a model, the options of ``MPC`` and the arguments of ``solve``; each feature is in half."""
    rng = np.random.default_rng(seed)
    n, m, p, horizon = (int(size) for size in rng.integers(1, [7, 4, 4, 31]))
    A = random_dynamics(rng, n, rng.choice([rng.uniform(0.3, 1), 1.0, rng.uniform(1, 1.15)]))
    B, C, D = (rng.standard_normal(shape) for shape in [(n, m), (p, n), (p, m)])
    u0, y0 = 5 * rng.standard_normal(m), 5 * rng.standard_normal(p)
    model = parsid.Model(A, B, C, D * (rng.random() < 0.3), u_offset=u0, y_offset=y0)
    features = {
        "move_l1": 10 ** rng.uniform(-2, 1, m),
        "move_weight": 10 ** rng.uniform(-3, 1, m),
        "output_weight": 10 ** rng.uniform(-1, 1, p),
        "control_horizon": int(rng.integers(1, horizon + 1)),
        "u_bounds": (u0 - rng.uniform(0.3, 2, m), u0 + rng.uniform(0.3, 2, m)),
        "move_bounds": (-rng.uniform(0.05, 1, m), rng.uniform(0.05, 1, m)),
        "y_bounds": (y0 - rng.uniform(0.3, 3, p), y0 + rng.uniform(0.3, 3, p)),
    }
    options = {"horizon": horizon} | {name: value for name, value in features.items() if rng.random() < 0.5}
    if "y_bounds" in options and rng.random() < 0.5:
        options["soft_weight"] = 10 ** rng.uniform(0, 3, p)
    reference = y0 + rng.standard_normal((rng.choice([1, horizon]), p))
    if rng.random() < 0.3:  # with the last reference at the operating point, the terminal target is x = 0
        options["terminal_weight"] = rng.uniform(0, 5, n)
        reference = np.vstack([np.resize(reference, (horizon, p)), y0])
    return model, options, (rng.standard_normal(n), u0 + rng.uniform(-0.3, 0.3, m), reference)


def mpc_optimum(model, options, x0, u_prev, reference):
    """Return the least cost, infinite if there is none, and the inputs. Weights are diagonal."""
    (n, m), p, horizon = model.B.shape, model.n_outputs, options["horizon"]

    def tiled(value, channels):
        return np.broadcast_to(value, (horizon, channels))

    def squares(name, default, values):
        return cp.sum_squares(
            cp.multiply(np.sqrt(tiled(options.get(name, default), values.shape[1])), values)
        )

    x, u = cp.Variable((horizon + 1, n)), cp.Variable((horizon, m))
    moves = cp.diff(cp.vstack([np.reshape(u_prev, (1, m)), u]), axis=0)
    v = u - tiled(model.u_offset, m)
    y = x[:-1] @ model.C.T + v @ model.D.T + tiled(model.y_offset, p)
    wanted = reference[np.minimum(np.arange(horizon), len(reference) - 1)]
    cost = squares("output_weight", 1, y - wanted) + squares("move_weight", 0, moves)
    cost += squares("input_weight", 0, u - tiled(options.get("input_target", model.u_offset), m))
    cost += cp.sum(cp.multiply(tiled(options.get("move_l1", 0), m), cp.abs(moves)))
    cost += cp.sum_squares(cp.multiply(np.sqrt(options.get("terminal_weight", 0)), x[-1]))
    limits = [x[0] == x0, x[1:] == x[:-1] @ model.A.T + v @ model.B.T]
    if options.get("control_horizon", horizon) < horizon:
        limits.append(moves[options["control_horizon"] :] == 0)
    limited = y if model.D.any() else x[1:] @ model.C.T + tiled(model.y_offset, p)
    for name, values in (("u_bounds", u), ("move_bounds", moves), ("y_bounds", limited)):
        if name in options:
            lower, upper = (tiled(side, values.shape[1]) for side in options[name])
            if name == "y_bounds" and "soft_weight" in options:
                excess = cp.pos(lower - values) + cp.pos(values - upper)
                cost += cp.sum(cp.multiply(tiled(options["soft_weight"], p), excess))
            else:
                limits += [lower <= values, values <= upper]
    return solve(cost, limits), u.value
