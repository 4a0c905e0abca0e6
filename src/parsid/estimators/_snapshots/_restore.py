"""From the scaled problem's solution back to a model in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.data._data import Data
from parsid.estimators._snapshots._setup import Setup
from parsid.models._model import Model
from parsid.models._quadratic import QuadraticModel
from parsid.numerics._stability import kalman_gain
from parsid.solvers._snapshots._noise import NoisyFit
from parsid.solvers._snapshots._problem import SnapshotSolution


def restore(setup: Setup, solution: SnapshotSolution, info: Mapping[str, Any]) -> Any:
    """Return the Model, or the QuadraticModel if there are products."""
    problem, data, n = setup.problem, setup.data, setup.problem.order
    theta = np.where(np.isnan(setup.given), solution.theta * setup.theta_unit, setup.given)
    fields: dict[str, Any] = {name: theta[block] for name, block in setup.blocks.items()}
    x_offset, u_offset = rest_point(setup, solution)[:2]
    x_offset, u_offset = x_offset * setup.x_unit, u_offset * setup.u_unit
    if setup.has_constant:
        fields.update(u_offset=u_offset, y_offset=theta[n:] @ np.r_[x_offset, u_offset, 1.0])
    firsts = np.cumsum([0, *map(len, data.runs)])[:-1]
    info = {
        **info,
        "state_offset": x_offset,
        "initial_states": solution.x[firsts] * setup.x_unit - x_offset,
        "samples": len(data),
    }

    # Exact data say nothing about noise, but an unstable plant still needs an observer to be predicted.
    A = solution.theta[:n, : problem.varying] @ problem.regressor_slopes(solution.x.mean(axis=0)[None])[0]
    C, variances = solution.theta[n:, :n], np.r_[np.zeros(n), np.ones(data.n_outputs)]
    if isinstance(solution, NoisyFit):
        variances = solution.variances[: len(theta)]
        info["noise"], fields["covariance"] = _noise_levels(setup, solution), _covariance(setup, solution)
    fields["K"] = kalman_gain(A, C, np.diag(variances)) * setup.x_unit[:, None] / setup.y_unit
    fields.update(dt=data.dt, input_names=data.input_names, output_names=data.output_names, info=info)
    model = QuadraticModel(terms=problem.terms, **fields) if len(problem.terms) else Model(**fields)
    return _with_innovations(model, data) if isinstance(solution, NoisyFit) else model


def rest_point(setup: Setup, solution: SnapshotSolution) -> tuple[Array, Array, bool]:
    """Return the scaled state and input about which the model has no constant, and whether they exist.

    With a drift it is the equilibrium nearest the data's mean; an integrator beyond the inputs has none.
    """
    n, m = setup.problem.order, setup.data.n_inputs
    if not setup.has_drift:
        return np.zeros(n), np.zeros(m), True
    slopes, drift = solution.theta[:n, :-1] - np.eye(n, n + m), solution.theta[:n, -1]
    point = setup.problem.regressors(solution.x).mean(axis=0)[:-1]
    point -= np.linalg.lstsq(slopes, slopes @ point + drift, rcond=1e-9)[0]
    return point[:n], point[n:], bool(abs(slopes @ point + drift).max() < 1e-8 and abs(point).max() < 1e6)


def _noise_levels(setup: Setup, fit: NoisyFit) -> dict[str, Array]:
    levels = np.sqrt(fit.variances) * np.r_[setup.x_unit, setup.y_unit, setup.x_unit]
    process, outputs, snapshots = np.split(levels, [setup.problem.order, len(fit.theta)])
    snapshots[~setup.problem.seen.any(axis=0)] = np.nan
    return {"process": process, "outputs": outputs, "snapshots": snapshots}


def _covariance(setup: Setup, fit: NoisyFit) -> Array:
    """Return the covariance of the matrices' entries, row by row, without the constant terms."""
    free, units = np.flatnonzero(np.isnan(setup.given)), setup.theta_unit[setup.problem.free]
    covariance = np.zeros((fit.theta.size, fit.theta.size))
    covariance[np.ix_(free, free)] = fit.covariance * np.outer(units, units)
    entries = np.arange(fit.theta.size).reshape(fit.theta.shape)
    kept = (entries[:, :-1] if setup.has_constant else entries).ravel()
    return covariance[np.ix_(kept, kept)]


def _with_innovations(model: Any, data: Data) -> Any:
    """Return the model with the covariance of its one-step errors, if they stay finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.concatenate([run.y - model._track(run, 1) for run in data.runs])
        errors = np.where(np.isnan(data.y), 0.0, errors) / np.sqrt((~np.isnan(data.y)).sum(axis=0))
        covariance = errors.T @ errors
    return model.replace(noise_covariance=covariance) if np.isfinite(covariance).all() else model
