"""The numbers on the report's page, as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.models import _display
from parsid.models._base import BaseModel
from parsid.models._model import Model
from parsid.validation._validate import Validation


@dataclass(frozen=True)
class ReportTable:
    """Each row opens with its heading."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def scores(validation: Validation) -> ReportTable:
    """Return each output's scores and the p-values of its residual tests."""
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
        rows.append([name, *cells, *(f"{p:.2g}" if p >= 1e-4 else "< 0.0001" for p in chances)])
    return ReportTable(f"Scores of the {validation.description} ({len(data)} samples)", header, rows)


def facts(model: BaseModel) -> dict[str, list[str]]:
    """Return what is known about the model, under headings."""
    lines = _display.facts(model) if isinstance(model, Model) else {}
    if model.n_inputs * model.n_outputs > 1:
        lines.pop("gain", None)  # it is among the matrices
    if "reason" in model.info:
        lines["why this one"] = [str(model.info["reason"])]
    return lines


def equations(model: BaseModel) -> str:
    """Return the equations that give the matrices their meaning."""
    if not isinstance(model, Model):
        return "x[k+1] = A x[k] + B u[k] + F r[k] + K e[k]\ny[k]   = C x[k] + D u[k] + e[k]"
    u = f"(u[k{' - delay' if any(model.delay) else ''}] - u_offset)"
    B, D = (f" + B {u}", f" + D {u}") if model.n_inputs else ("", "")
    return f"x[k+1] = A x[k]{B} + K e[k]\ny[k]   = C x[k]{D} + y_offset + e[k]"


def matrices(model: BaseModel) -> list[ReportTable]:
    """Return the matrices, without the states that hold dead time."""
    core: Any = model.without_delay() if isinstance(model, Model) else model
    x, u, y = [f"x{index}" for index in range(core.order)], model.input_names, model.output_names
    parts = [("A", core.A, x, x), ("B", core.B, x, u), ("C", core.C, y, x), ("D", core.D, y, u)]
    parts.append(("K", core.K, x, y))
    if not isinstance(model, Model):
        parts.insert(2, ("F", core.F, x, [f"x{i} x{j}" for i, j in core.terms]))
    elif model.D.size > 1:
        parts.append(("Steady-state gain", model.gain(), y, u))
    if core.noise_covariance is not None:
        parts.append(("Covariance of e", core.noise_covariance, y, y))
    return [_matrix(*part) for part in parts if part[1].size]


def _matrix(title: str, values: Array, rows: Sequence[str], columns: Sequence[str]) -> ReportTable:
    cells = [[name, *(f"{value + 0.0:.6g}" for value in row)] for name, row in zip(rows, values, strict=True)]
    return ReportTable(title, ["", *columns], cells)


def source(model: BaseModel) -> str:
    """Return Python that rebuilds the model to the last digit, without its covariances and history."""
    core, delay = (model.without_delay(), model.delay) if isinstance(model, Model) else (model, ())
    lines = ["import parsid", "", f"model = parsid.{type(model).__name__}("]
    for name in core._fields:
        value = getattr(core, name)
        if name in ("covariance", "noise_covariance", "info") or (np.size(value) == 0 and name != "B"):
            continue
        if isinstance(value, np.ndarray):
            value = value.tolist() if value.size else None
        lines.append(f"    {name}={value!r},")
    return "\n".join([*lines, f").with_delay({list(delay)})" if any(delay) else ")"])
