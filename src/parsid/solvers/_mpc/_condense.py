"""Eliminating the states: every signal of a plan as a linear function of the parameters and the forces."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from parsid._types import Array
from parsid.solvers._mpc._active_set import (
    CAP,
    CENTRES,
    LOWER,
    SCALE,
    SIZE,
    SLOPE,
    TERMS,
    UPPER,
    DenseProblem,
)
from parsid.solvers._mpc._layout import dense, growth
from parsid.solvers._mpc._regulator import regulator
from parsid.solvers._mpc._riccati import TERM, ControlProblem
from parsid.solvers._mpc._sample import MOVE_LIMIT, Controller
from parsid.solvers._mpc._staged import Prediction

CONDITION = 1e5  # of the squares, beyond which the moves are pulled towards centres
_PULL = 10.0  # over the condition number
_GROWTH = 100.0  # of an unstable prediction, beyond which feedback is built into it
_FAINT = 1e-2  # of a term's usual response: the least scale, for terms that the moves hardly reach
_ITERATIONS_PER_TERM = 20  # a cold start takes about two; after this many, rounding has made it cycle


@dataclass(frozen=True)
class Condensed:
    """The dense problem, and where it came from."""

    problem: DenseProblem
    terms: Array  # the TERM record behind each of its terms
    along: Array  # (columns, N), whose first rows are the M of ``_active_set``


def dense_size(problem: ControlProblem, controller: Controller) -> tuple[int, int, int]:
    """Return the numbers of unknowns, of terms with kinks, and of parameters."""
    (horizon, _), p, q = controller.plan.shape, controller.outputs.shape[1], controller.feed.shape[1]
    kinks = len(problem.terms) - np.count_nonzero(problem.terms["squared"])
    return int(problem.free.sum()), int(kinks), controller.memory.shape[1] + 1 + p + horizon * (p + q)


def condense(
    problem: ControlProblem, controller: Controller, prediction: Prediction, condition: float = CONDITION
) -> Condensed | None:
    """Return the problem in the layout that ``_dense`` describes, or None if its prediction overflows."""
    m, horizon, (unknowns, _, known) = (
        len(problem.free),
        len(controller.plan),
        dense_size(problem, controller),
    )
    free = (np.arange(horizon)[:, None] < problem.free).ravel()
    terms = _kinks(problem.terms, m)
    with np.errstate(all="ignore"):
        moves, outputs, rows = _signals(problem, controller, prediction, free, known)
        squared = problem.terms[problem.terms["squared"] == 1]
        squares = rows[squared["stage"], squared["row"]]
        response = np.vstack([rows[terms["stage"], terms["row"]], moves, outputs, squares])
        if not np.abs(response).max() < 1e100:
            return None
    count, move_unit = len(terms), np.tile(problem.metric**-0.5, horizon)
    terms["metric"][:m] = problem.metric

    # In whitened unknowns z the squares are |z|^2 / 2 plus a constant.
    costs, centres = np.sqrt(2.0) * squares, 0
    sizes = np.linalg.norm(costs[:, known:], axis=0)
    whiten = _inverse_root(costs[:, known:])
    if whiten is None or not np.linalg.norm(whiten * sizes[:, None], axis=1).max() < condition:
        centres = m * int(problem.free.max())
        pull = _PULL / condition / move_unit[:centres, None]
        costs = np.vstack([costs, pull * moves[:centres]])
        if (whiten := _inverse_root(costs[:, known:])) is None:
            return None
    along, basis = response[:, known:] @ whiten, costs[:, known:] @ whiten
    scale = np.ones(len(response))
    least = _FAINT * np.concatenate([terms["metric"] ** -0.5, move_unit])
    scale[: len(least)] = np.maximum(np.linalg.norm(along[: len(least)], axis=1), least)
    along /= scale[:, None]
    parts = [response[:, :known].T / scale - (costs[:, :known].T @ basis) @ along.T]
    if centres:
        parts.append((pull * scale[count : count + centres, None] * basis[len(squares) :]) @ along.T)
    table = np.ascontiguousarray(np.vstack([*parts, -along[:count] @ along.T]))

    columns, counts = np.zeros((10, max(len(response), known + centres))), np.zeros(6, dtype=np.int64)
    columns[SCALE, : len(scale)], scale = scale, scale[:count]
    columns[LOWER, :count], columns[UPPER, :count] = terms["lower"] / scale, terms["upper"] / scale
    may_yield = (terms["row"] >= 3 * m) & np.isinf(terms["slope"])
    columns[SLOPE, :count] = np.where(may_yield, -1.0, terms["slope"] * scale)
    columns[SIZE, : known + centres] = np.abs(table[: known + centres, : len(least)]).max(axis=1)
    counts[[TERMS, CAP, CENTRES]] = (
        count,
        min(problem.state["max_iterations"][0], _ITERATIONS_PER_TERM * (count + 5)),
        centres,
    )
    factor, active = np.zeros((unknowns + 4, unknowns + 1)), np.zeros(unknowns + 1, dtype=np.int64)
    return Condensed(DenseProblem(table, columns, factor, active, counts), terms, along)


def _kinks(terms: Array, m: int) -> Array:
    """Return the terms that are not squares, led by a limit on each first move even where there is none."""
    leading = np.zeros(m, TERM)
    leading["row"], leading["slope"] = MOVE_LIMIT * m + np.arange(m), np.inf
    leading["lower"], leading["upper"] = -np.inf, np.inf
    others = terms[(terms["squared"] == 0) & ((terms["stage"] > 0) | (terms["row"] // m != MOVE_LIMIT))]
    joined = np.zeros(m + len(others), TERM)
    joined[:m], joined[m:] = leading, others
    return joined


def _inverse_root(matrix: Array) -> Array | None:
    """Return the inverse of R in matrix = Q R, or None if there is none."""
    rows, columns = matrix.shape
    if rows < columns:
        return None
    inverse, singular = lapack.dtrtri(lapack.dgeqrf(matrix)[0][:columns])
    return None if singular or not np.abs(inverse := np.triu(inverse)).max() < 1e100 else inverse


def _signals(
    problem: ControlProblem, controller: Controller, prediction: Prediction, free: Array, known: int
) -> tuple[Array, Array, Array]:
    """Return the moves, the outputs, and the rows at each stage, as functions of (parameters, unknowns)."""
    (stages, size), m = problem.path.shape, len(problem.free)
    horizon, n, p, q = stages - 1, size - 2 * m, controller.outputs.shape[1], controller.feed.shape[1]
    observed, one = controller.maps.shape[2], controller.memory.shape[1]
    pick = np.eye(known + int(free.sum()))
    width, changes = len(pick), one + 1 + stages * p
    reference = pick[one + 1 : changes].reshape(stages, p, width).cumsum(axis=0)
    feed = np.vstack([pick[observed + m : observed + m + q], pick[changes:known]])
    feed = feed.reshape(stages, q, width).cumsum(axis=0)

    dynamics, rows = dense(problem.dynamics, n + m, size), dense(problem.rows, len(prediction.shifts), size)
    feedback = _feedback(problem, dynamics, rows)
    carried, erring, fed = (
        prediction.forecast[part].T
        for part in np.s_[: observed - p - n, observed - p - n : observed - n, observed - n :]
    )
    effects, path = fed @ feed, np.zeros((stages, size, width))
    effects[0] += erring @ pick[observed - p : observed]
    path[0, :n], path[0, n : n + m] = pick[:n], pick[observed : observed + m]
    stage, column = np.divmod(np.flatnonzero(free), m)
    path[stage, n + m + column] = pick[known:]
    hidden = pick[n : observed - p]
    for k in range(stages):
        effects[k] += carried @ hidden
        hidden = effects[k, n : observed - p]
        if k < horizon:
            if feedback is not None:
                path[k, n + m :] -= (k < problem.free)[:, None] * feedback @ path[k, : n + m]
            np.matmul(dynamics, path[k], out=path[k + 1, : n + m])
            path[k + 1, :n] += effects[k, :n]

    bias, shifts = effects[:, observed - p :], prediction.shifts
    values = rows @ path + shifts[:, 1 : 1 + p] @ reference + shifts[:, 1 + p : 1 + 2 * p] @ bias
    values[:, :, one] += shifts[:, 0]
    if prediction.drifting.any():
        values += shifts[:, 1 + 2 * p :] @ effects[np.clip(np.arange(stages), 1, horizon), :n]
    outputs = prediction.readout @ path[:-1] + bias[:-1]
    return path[:-1, n + m :].reshape(-1, width), outputs.reshape(-1, width), values


def _feedback(problem: ControlProblem, dynamics: Array, rows: Array) -> Array | None:
    """Return a gain that keeps an unstable prediction from growing, so that it loses no digits."""
    if growth(dynamics[:, : len(dynamics)]) <= _GROWTH ** (1 / len(problem.path)):
        return None
    first = problem.terms[: problem.first[1]]
    best = regulator(dynamics, rows[first["row"][first["squared"] == 1]])
    return None if best is None else best[0]
