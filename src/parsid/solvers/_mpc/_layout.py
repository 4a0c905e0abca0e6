"""Laying out an optimal control problem for the compiled solver, with scales that do not depend on units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._least_squares import spectral_radius
from parsid.solvers._mpc._riccati import NONZERO, STATE, TERM, ControlProblem
from parsid.solvers._result import Status

STATUSES = (Status.SOLVED, Status.ITERATION_LIMIT, Status.STALLED, Status.INFEASIBLE)
"""Indexed by the kernels' status codes."""

MAX_ITERATIONS = 20_000
_MAX_BYTES = 2**31


@dataclass(frozen=True)
class Rows:
    """Terms ``matrix @ (x[k], v[k])`` for start <= k < stop. Other fields are one value or one per row.

    Without a slope each term is squared; with one it costs that much per unit outside [lower, upper].
    """

    matrix: Array
    stop: Any
    start: Any = 0
    slope: Any = None
    lower: Any = 0.0
    upper: Any = 0.0


def settings(method: object, relaxation: object, tol: object, max_iterations: object) -> Array:
    """Return the solver's state record for a user's options."""
    state = np.zeros(1, STATE)
    state["polish"] = _checks.choice(method, "method", ("polish", "admm")) == "polish"
    state["relaxation"] = _checks.number(relaxation, "relaxation", above=0, below=2)
    state["tol"] = _checks.number(tol, "tol", above=0, below=1)
    state["max_iterations"] = min(_checks.integer(max_iterations, "max_iterations"), 2**62)
    return state


def weights(value: Any, name: str, size: int) -> Array:
    """Return one weight of at least zero for each of ``size`` channels."""
    array = _checks.vector(value, name, size)
    if (array < 0).any():
        raise ParsidError(f"{name} must not be negative, but holds {array.min():g}.")
    return array


def weight_root(value: Any, name: str, size: int) -> Array:
    """Return R with R'R = the weight: a number, a diagonal or a positive semidefinite matrix."""
    if (
        type(value) in (int, float) and 0 <= value < 1e300
    ):  # experiment design builds thousands of controllers
        return np.sqrt(float(value)) * np.eye(size if value else 0, size)
    weight = _checks.floats(0.0 if value is None else value, name)
    if weight.ndim < 2:
        diagonal = weights(weight, name, size)
        return np.diag(np.sqrt(diagonal))[diagonal > 0]
    weight = _checks.matrix(weight, name, size, size)
    scale = nonzero(np.sqrt(np.abs(np.diag(weight))))
    weight = weight / np.outer(scale, scale)
    values, vectors = np.linalg.eigh((weight + weight.T) / 2)
    if np.abs(weight - weight.T).max() > 1e-6 or values[0] < -1e-8:
        raise ParsidError(f"{name} must be symmetric and positive semidefinite.")
    kept = values > 1e-14
    return np.sqrt(values[kept, None]) * vectors.T[kept] * scale


def nonzero(scale: Array) -> Array:
    """Return ``scale`` with 1 wherever it is 0."""
    return np.where(scale > 0, scale, 1.0)


def growth(A: Array) -> float:
    """Return the factor by which an unstable state grows in each sample, or 1."""
    return max(1.0, spectral_radius(A))


def pulse_responses(dynamics: Array, count: int) -> Array:
    """Return (count, n + m, m): (x[k], v[k]) after a unit pulse in each input, less any unstable growth."""
    n, size = dynamics.shape
    tamed = dynamics / growth(dynamics[:, :n])
    responses = np.zeros((count, size, size - n))
    responses[0, n:] = np.eye(size - n)
    for k in range(1, count):
        np.dot(dynamics if k == 1 else tamed, responses[k - 1], out=responses[k, :n])
    return responses


def assemble(
    dynamics: Array, groups: Sequence[Rows], horizon: int, free: Any, state: Array
) -> ControlProblem:
    """Return the problem whose inputs may differ from zero in the first ``free`` stages (one each).

    Rows are numbered in the order of ``groups``.
    """
    n, size = dynamics.shape
    rows = np.vstack([group.matrix for group in groups])
    if (horizon + 1) * (16 * size**2 + (TERM.itemsize + 48) * len(rows)) > _MAX_BYTES:
        raise ParsidError(
            f"horizon {horizon} with {n} states needs over 2 GB. Shorten it or reduce the model."
        )
    template, present = _templates(groups, horizon)
    responses = rows @ pulse_responses(dynamics, min(horizon + 1, n + 8))
    template["metric"], input_metric = _metrics(template, responses, present.sum(axis=0) > 0)
    counts = np.count_nonzero(rows, axis=1)
    template["begin"], template["end"] = np.cumsum(counts) - counts, np.cumsum(counts)

    stage, row = np.nonzero(present)
    terms = template[row]
    terms["stage"], terms["row"] = stage, row
    index = np.cumsum(present).reshape(present.shape) - 1
    index[:-1] = np.where(present[1:], index[1:], index[:-1])
    terms["successor"] = index[present]
    return ControlProblem(
        dynamics=_entries(dynamics),
        drift=np.zeros((horizon + 1, n)),
        rows=_entries(rows),
        terms=terms,
        first=np.searchsorted(stage, np.arange(horizon + 2)),
        free=np.full(size - n, free),
        metric=input_metric,
        state=state,
        path=np.zeros((horizon + 1, size)),
        step=np.zeros((horizon + 1, size)),
        factors=np.zeros((2, horizon + 1, size, size)),
        scratch=np.zeros((size, n)),
        ramps=np.zeros((2 * len(terms), 3)),
    )


def _entries(matrix: Array) -> Array:
    row, column = np.nonzero(matrix)
    entries = np.zeros(len(row), NONZERO)
    entries["row"], entries["column"], entries["value"] = row, column, matrix[row, column]
    return entries


def dense(entries: Array, rows: int, columns: int) -> Array:
    """Return the matrix that has these non-zero entries."""
    matrix = np.zeros((rows, columns))
    matrix[entries["row"], entries["column"]] = entries["value"]
    return matrix


def _templates(groups: Sequence[Rows], horizon: int) -> tuple[Array, Array]:
    """Return a term for each row, and a (horizon + 1, rows) mask of the stages at which the row counts."""
    count = sum(len(group.matrix) for group in groups)
    template, span, end = np.zeros(count, TERM), np.zeros((2, count)), 0
    for group in groups:
        part = slice(end, end := end + len(group.matrix))
        span[0, part], span[1, part] = group.start, group.stop
        template["squared"][part] = group.slope is None
        template["slope"][part] = 1.0 if group.slope is None else group.slope
        template["lower"][part], template["upper"][part] = group.lower, group.upper
    template["curvature"] = 2.0 * template["squared"]
    matters = (template["slope"] > 0) & (np.isfinite(template["lower"]) | np.isfinite(template["upper"]))
    stages = np.arange(horizon + 1)[:, None]
    return template, (span[0] <= stages) & (stages < span[1]) & matters


def _metrics(template: Array, responses: Array, used: Array) -> tuple[Array, Array]:
    """Return the cost of a unit of each row and of each input, judged by the rows' pulse responses."""
    squared = template["squared"] == 1
    inputs = (responses[:, squared & used] ** 2).sum(axis=(0, 1))
    peaks = (responses**2).max(axis=0)
    priced = ~squared & used & np.isfinite(template["slope"])
    inputs = nonzero(np.where(inputs > 0, inputs, template["slope"][priced] ** 2 @ peaks[priced]))
    return np.where(squared, 1.0, 1.0 / nonzero(peaks @ (1.0 / inputs))), inputs
