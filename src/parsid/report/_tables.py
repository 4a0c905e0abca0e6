"""The numbers on the report's page, as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models import _display
from parsid.models._approximate import POOR_MATCH, StepShape
from parsid.models._base import StoredModel
from parsid.models._continuous import ContinuousModel
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model
from parsid.models._modes import ModeSet
from parsid.models._nonlinear import NonlinearModel
from parsid.models._process import ProcessModel
from parsid.plot._ranges import fitted_band
from parsid.report import _nonlinear
from parsid.validation._frequency import FrequencyValidation
from parsid.validation._validate import Validation

_MOST_PATHS, _MOST_STATES = 9, 500  # beyond these, the lines in process terms are too many or too slow
_MOST_SHAPES = 8  # outputs whose share in each mode fits on a line
_SPARSE = 0.1  # a matrix with a smaller share of nonzero entries is written as a list of them


@dataclass(frozen=True)
class ReportTable:
    """Each row opens with its heading."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def _chance(p: float) -> str:
    return f"{p:.2g}" if p >= 1e-4 else "< 0.0001"


def _response_scores(validation: FrequencyValidation) -> ReportTable:
    rows = []
    for i, name in enumerate(validation.data.output_names):
        percents = validation.vaf[i], validation.fit[i], 100 * validation.relative_error[i]
        cells = [
            f"{value:.2f}%" if abs(value) < 1e5 else "far off" if np.isfinite(value) else "no score"
            for value in percents
        ]
        rows.append(
            [name, *cells, f"{validation.noise_ratio[i]:.3g}", _chance(validation.whiteness.p_value[i])]
        )
    header = ["Output", "VAF", "Fit", "Median error", "Error over noise", "Errors white (p)"]
    return ReportTable(
        f"Scores of the {validation.description} ({len(validation.data)} frequencies)", header, rows
    )


def resonances(model: StoredModel) -> ModeSet | None:
    """Return the modes of a linear model that resonates."""
    found = model._modes() if isinstance(model, Model | ContinuousModel) else None
    return found if found is not None and found.resonant else None


def modes(model: StoredModel) -> ReportTable | None:
    """Return the table of a resonant model's modes, with their shapes if it has several outputs."""
    if (found := resonances(model)) is None:
        return None
    names = model.output_names[:_MOST_SHAPES] if model.n_outputs > 1 else ()
    low, high = fitted_band(model) or (0.0, np.inf)
    outside = (2 * np.pi * found.frequency < low) | (2 * np.pi * found.frequency > high)
    rows = [
        [
            f"{k + 1}{'*' * bool(outside[k])}",
            _display.with_error(found.frequency[k], found.frequency_error[k]),
            _display.with_error(100 * found.damping[k], 100 * found.damping_error[k]),
            *(
                f"{abs(part):.2f} at {round(np.angle(part, deg=True))}"
                for part in found.shape[k, : len(names)]
            ),
        ]
        for k in range(len(outside))
    ]
    title = "Modes: frequency in cycles per time unit" + "; shape as size at phase in degrees" * bool(names)
    title += "; * is outside the measured band" * bool(outside.any())
    return ReportTable(title, ["Mode", "Frequency", "Damping (%)", *names], rows)


def scores(validation: Validation | FrequencyValidation) -> ReportTable:
    """Return each output's scores and the p-values of its residual tests."""
    if isinstance(validation, FrequencyValidation):
        return _response_scores(validation)
    data, rows = validation.data, []
    header = ["Output", "VAF", "Fit", "RMS error", "Errors white (p)"]
    header += ["Unrelated to inputs (p)"] if data.n_inputs else []
    for index, (name, unit) in enumerate(zip(data.output_names, data.output_units, strict=True)):
        vaf, fit, errors = validation.vaf[index], validation.fit[index], validation.residuals[:, index]
        if fit < -1000:
            cells = ["far off"] * 3
        else:
            cells = [f"{score:.2f}%" if np.isfinite(score) else "no score" for score in (vaf, fit)]
            cells.append(f"{np.sqrt(np.nanmean(errors**2)):.3g} {unit}".rstrip())
        tests = [validation.whiteness, validation.independence][: len(header) - 4]
        chances = [np.min(test.p_value[index]) for test in tests]
        rows.append([name, *cells, *map(_chance, chances)])
    return ReportTable(f"Scores of the {validation.description} ({len(data)} samples)", header, rows)


def facts(model: StoredModel) -> dict[str, list[str]]:
    """Return what is known about the model, under headings."""
    lines = _display.facts(model) if isinstance(model, Model) else {}
    if isinstance(model, ContinuousModel):
        lines = model._facts()
    if isinstance(model, NonlinearModel):
        lines = _nonlinear.facts(model)
    elif model.n_inputs * model.n_outputs > 1:
        lines.pop("gain", None)  # it is among the matrices
    if simple := process_lines(model):
        lines["roughly"] = simple
    if "reason" in model.info:
        lines["why this one"] = [str(model.info["reason"])]
    return lines


def roughly(model: StoredModel) -> list[str]:
    """Return ``process_lines`` set out to follow the model's own description."""
    return [f"  {'' if k else 'roughly':<10}{line}" for k, line in enumerate(process_lines(model))]


def process_lines(model: StoredModel) -> list[str]:
    """Return the gain, dominant lag and apparent dead time of each path that they describe well."""
    if not isinstance(model, Model) or isinstance(model, ProcessModel):
        return []
    if model.n_inputs * model.n_outputs > _MOST_PATHS or model.order > _MOST_STATES:
        return []
    lines = []
    for i, j in np.ndindex(model.n_outputs, model.n_inputs):
        try:
            response = StepShape(model._single(i, j))
        except ParsidError:  # it never settles
            continue
        if not response.peak:
            continue
        path, mismatch = response.apparent()
        if mismatch <= POOR_MATCH:
            # Times under a twentieth of a sample are only the grid's rounding.
            lag, late = (time * (time > model.dt / 20) for time in (*path.time_constants, path.dead_time))
            lines.append(
                f"{model.input_names[j]} -> {model.output_names[i]}: "
                f"{'integrator with slope' if path.integrator else 'gain'} {path.gain:.4g}, lag {lag:.4g}, "
                f"dead time {late:.4g} (step response within {max(mismatch, 0.01):.0%})"
            )
    return lines


def equations(model: StoredModel) -> str:
    """Return the equations that give the matrices their meaning."""
    if isinstance(model, NonlinearModel):
        return _nonlinear.EQUATIONS + f"\nv[k]   = {'c(q) / d(q) ' * (model.disturbance is not None)}e[k]"
    if isinstance(model, ContinuousModel):
        u = "u(t - delay)" if model.delay.any() else "u(t)"
        return f"dx/dt = A x(t) + B {u}\ny(t)  = C x(t) + D {u}"
    if not isinstance(model, Model):
        return "x[k+1] = A x[k] + B u[k] + F r[k] + K e[k]\ny[k]   = C x[k] + D u[k] + e[k]"
    u = f"(u[k{' - delay' if any(lag for _, lag in model._core().taps) else ''}] - u_offset)"
    B, D = (f" + B {u}", f" + D {u}") if model.n_inputs else ("", "")
    v, noise = ("e", "") if model.disturbance is None else ("v", "\nv[k]   = c(q) / d(q) e[k]")
    return f"x[k+1] = A x[k]{B} + K {v}[k]\ny[k]   = C x[k]{D} + y_offset + {v}[k]{noise}"


def matrices(model: Any) -> list[ReportTable]:
    """Return the matrices, without the states that hold dead time."""
    u, y, linear = model.input_names, model.output_names, isinstance(model, Model | ContinuousModel)
    if linear:
        core = model._core()
        A, B, C, D, K = core.matrices
        taps = u if len(core.taps) == len(u) else [f"{u[index]}, delay {lag}" for index, lag in core.taps]
    else:
        A, B, C, D, K, taps = model.A, model.B, model.C, model.D, model.K, u
    x = [f"x{index}" for index in range(len(A))]
    parts = [("A", A, x, x), ("B", B, x, taps), ("C", C, y, x), ("D", D, y, taps), ("K", K, x, y)]
    if isinstance(model, NonlinearModel):
        parts += _nonlinear.parts(model, x)
    elif not linear:
        parts.insert(2, ("F", model.F, x, [f"x{i} x{j}" for i, j in model.terms]))
    elif model.D.size > 1:
        parts.append(("Steady-state gain", model.gain(), y, u))
    if isinstance(model, ContinuousModel):
        return [_matrix(*part) for part in parts if part[0] != "K" and part[1].size]
    if getattr(model, "disturbance", None) is not None:
        for name, terms in (("c(q)", model.disturbance.c), ("d(q)", model.disturbance.d)):
            parts.append((name, terms, y, ["1", *(f"q^-{power}" for power in range(1, terms.shape[1]))]))
    if model.noise_covariance is not None:
        parts.append(("Covariance of e", model.noise_covariance, y, y))
    return [_matrix(*part) for part in parts if part[1].size]


def _matrix(title: str, values: Array, rows: Sequence[str], columns: Sequence[str]) -> ReportTable:
    cells = [[name, *(f"{value + 0.0:.6g}" for value in row)] for name, row in zip(rows, values, strict=True)]
    return ReportTable(title, ["", *columns], cells)


def source(model: StoredModel) -> str:
    """Return Python that rebuilds the model to the last digit, without its covariances and history."""
    core, delay = (model.without_delay(), model.delay) if isinstance(model, Model) else (model, ())
    imports, lines = ["import parsid"], [f"model = parsid.{type(core).__name__}("]
    for name in core._fields:
        value = getattr(core, name)
        absent = value is None or (np.size(value) == 0 and name != "B")
        if absent or name in ("covariance", "noise_covariance", "info"):
            continue
        text = f"parsid.{value!r}" if isinstance(value, Disturbance) else repr(value)
        if isinstance(core, NonlinearModel) and name == "curves":
            text = _nonlinear.curves_source(core)
        elif name == "A" and 0 < np.count_nonzero(value) < _SPARSE * value.size:  # registers between taps
            places = tuple(index.tolist() for index in value.nonzero())
            text = f"coo_array(({value[places].tolist()}, {places}), shape={value.shape}).toarray()"
            imports.append("from scipy.sparse import coo_array")
        elif isinstance(value, np.ndarray):
            text = repr(value.tolist() if value.size else None)
        lines.append(f"    {name}={text},")
    return "\n".join([*imports, "", *lines, f").with_delay({list(delay)})" if any(delay) else ")"])
