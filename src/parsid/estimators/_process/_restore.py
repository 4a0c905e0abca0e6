"""From the coefficients that are fitted to gains and time constants in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from parsid._types import Array
from parsid.estimators._identify._contest import Entry
from parsid.estimators._prepare import Prepared
from parsid.models._paths import ProcessPath
from parsid.models._process import ProcessModel
from parsid.solvers._prediction_error._covariance import Accuracy
from parsid.solvers._prediction_error._linearise import FitPoint
from parsid.structures._lags import LagForm


def restore(
    prepared: Prepared, best: Entry, point: FitPoint, doubt: Accuracy | None, info: Mapping[str, Any]
) -> ProcessModel:
    """Return the paths of ``best`` with their covariance, and the offsets and disturbance of ``point``."""
    family, theta, dt = best.family, best.fit.theta, prepared.data.dt
    assert family is not None
    assert theta is not None
    table: list[list[ProcessPath]] = []
    slopes = []
    for form, rows, y_scale in zip(family.forms, family.paths(theta), prepared.y_scale, strict=True):
        table.append([])
        for row, u_scale in zip(rows, prepared.u_scale, strict=True):
            path = _factored(form, row)
            units = np.full(form.size, dt)
            units[0] = y_scale / u_scale / dt**form.integrates
            units[-1] = dt if path.damping is None else 1.0
            table[-1].append(path._at(units * path.parameters))
            slopes.append(units[:, None] * _inverse_slopes(path))
    covariance = None
    if doubt is not None:
        relative = np.where(family.plant(1.0, 0.0, 1.0).signed, theta, 1.0)
        root = doubt.parameters * relative @ block_diag(*slopes).T
        covariance = root.T @ root
    plain = prepared.model(point, None, info)
    # An integrator can rest at any level, so it takes the one at which the step test began.
    began = [form.integrates and prepared.at_rest for form in family.forms]
    y_offset = np.where(began, prepared.y_centre + prepared.y_scale * point.fit.offset, plain.y_offset)
    kept = ["dt", "u_offset", "input_names", "output_names", "noise_covariance", "disturbance", "info"]
    return ProcessModel._from_paths(
        table, covariance, y_offset=y_offset, **{name: getattr(plain, name) for name in kept}
    )


def _factored(form: LagForm, row: Array) -> ProcessPath:
    """Return the path with these coefficients."""
    times = -np.roots([1.0, *row[1 + form.zero : -1]])
    lags, damping = sorted(times[times.imag == 0].real.tolist(), reverse=True), None
    for pair in times[times.imag > 0]:
        lags, damping = [abs(pair), *lags], pair.real / abs(pair)
    zero = (row[1] / row[0] if row[0] else 0.0) if form.zero else None
    return ProcessPath(row[0], tuple(lags), row[-1], zero, damping, form.integrates)


def _coefficients(path: ProcessPath) -> Array:
    """Undo ``_factored``."""
    lags, bottom = list(path.time_constants), np.ones(1)
    if path.damping is not None:
        bottom = np.array([1, 2 * path.damping * lags[0], lags.pop(0) ** 2])
    for lag in lags:
        bottom = np.convolve(bottom, [1, lag])
    return np.r_[path.gain, [] if path.zero is None else path.gain * path.zero, bottom[1:], path.dead_time]


def _inverse_slopes(path: ProcessPath) -> Array:
    """Return the derivative of the path's parameters by its coefficients.

    The coefficients are at most quadratic in each parameter, so central differences of any size are exact.
    """
    centre = path.parameters
    sizes = np.where(centre == 0, 1.0, np.abs(centre))
    slopes = np.column_stack(
        [
            (_coefficients(path._at(centre + step)) - _coefficients(path._at(centre - step))) / 2
            for step in np.diag(sizes)
        ]
    )
    rows = np.linalg.norm(slopes, axis=1) + 1e-300
    return sizes[:, None] * np.linalg.pinv(slopes / rows[:, None]) / rows
