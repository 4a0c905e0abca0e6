"""First guesses of the unknown states."""

from dataclasses import replace

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data, merge
from parsid.estimators._prepare import prepare
from parsid.estimators._snapshots._setup import Setup
from parsid.estimators._subspace import Projection
from parsid.numerics._signals import interpolate_gaps
from parsid.solvers._snapshots._gauss_newton import Point, even_weights
from parsid.solvers._snapshots._problem import SnapshotProblem

Start = tuple[Array, Array]  # theta and the states


def interpolated(setup: Setup, seed: int) -> Start:
    """Return straight lines between each run's snapshots, and the theta that fits them."""
    problem, ends = setup.problem, np.cumsum([len(run) for run in setup.data.runs])[:-1]
    x = np.concatenate([interpolate_gaps(run) for run in np.split(problem.snapshots, ends)])
    x += _hidden(problem, seed)
    return problem.regress(x), x


def resting(setup: Setup, seed: int) -> Start:
    """Return the paper's start: A = I, and zero for the other coefficients and the unknown states."""
    problem = setup.problem
    theta = np.zeros(problem.known.shape)
    theta[setup.blocks["A"]] = np.eye(problem.order)
    x = np.nan_to_num(problem.snapshots) + _hidden(problem, seed)
    return np.where(np.isnan(problem.known), theta, problem.known), x


def from_model(setup: Setup, theta: Array, seed: int) -> Start:
    """Return ``theta`` with the states that suit it."""
    point = Point(setup.problem, even_weights(setup.problem), theta, interpolated(setup, seed)[1])
    return theta, point.smoothed().x


def from_subspace(setup: Setup) -> Start | None:
    """Return the states of a subspace model, moved into the snapshots' coordinates; None if there is none."""
    problem, n = setup.problem, setup.problem.order
    try:
        z = _subspace_states(setup)
    except ParsidError:  # too few samples, or a constant output
        return None
    # An orthonormal basis makes the regression independent of the subspace model's coordinates.
    basis = np.linalg.qr(np.column_stack([z, np.ones(len(z))]) if setup.has_drift else z)[0]
    change = np.zeros((basis.shape[1], n))
    for state, seen in enumerate(problem.seen.T):
        change[:, state] = np.linalg.lstsq(basis[seen], problem.snapshots[seen, state], rcond=1e-8)[0]
    if hidden := int((never := ~problem.seen.any(axis=0)).sum()):
        change[:, never] = np.linalg.svd(change)[0][:, -hidden:] * np.sqrt(len(z))
    x = basis @ change
    return problem.regress(x), x


def _subspace_states(setup: Setup) -> Array:
    """Return the states that fit best given a subspace estimate of A and C, in which the rest is linear."""
    problem, n = setup.problem, setup.problem.order
    runs = [Data(interpolate_gaps(run.u), interpolate_gaps(run.y)) for run in setup.data.runs]
    prepared = prepare(merge(*runs), n, n)
    rows = prepared.block_rows(None, windows=2)
    # Not subspace() itself: tuning its Kalman gain would take longer than everything here.
    candidates = Projection(prepared, prepared.runs, rows).candidates("cva", True)[1]
    if not candidates:
        raise ParsidError("The subspace method found no model.")
    fit = candidates[0].fit
    known = np.full((len(problem.known), n + problem.u.shape[1]), np.nan)
    known[:, :n] = np.vstack([fit.A, fit.C * (prepared.y_scale / setup.y_unit)[:, None]])
    if setup.has_constant:  # it enters the same equations in any coordinates
        known[:, -1] = problem.known[:, -1]
    z = np.zeros(problem.snapshots.shape)
    linear = replace(problem, snapshots=z * np.nan, known=known, terms=problem.terms[:0])
    point = Point(linear, even_weights(linear), np.nan_to_num(known), z)
    system = point.system()
    system.factor()
    return system.solve(*point.descent(point.errors))[1]


def _hidden(problem: SnapshotProblem, seed: int) -> Array:
    """Return noise for the states that are never seen: all zeros is a saddle that no step leaves."""
    return np.random.default_rng(seed).standard_normal(problem.snapshots.shape) * ~problem.seen.any(axis=0)
