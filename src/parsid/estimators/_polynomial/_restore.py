"""From the outputs' fitted equations to one model in the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from parsid._types import Array
from parsid.estimators._polynomial._solve import Solution
from parsid.estimators._prepare import Prepared, operating_point
from parsid.models._polynomial import PolynomialModel
from parsid.models._polynomial_form import PolynomialForm
from parsid.solvers._prediction_error._fit import Fit


def order_tables(solutions: Sequence[Solution], inputs: int) -> dict[str, Array]:
    """Return the orders of the whole model, shaped as MATLAB has them."""
    orders, p = [solution.orders for solution in solutions], len(solutions)
    coupling = [np.r_[each.nb[inputs:], np.zeros(p, int)][: p - 1] for each in orders]
    tables = {"na": [np.insert(coupling[i], i, each.na) for i, each in enumerate(orders)]}
    tables |= {name: [getattr(each, name)[:inputs] for each in orders] for name in ("nb", "nf", "nk")}
    tables |= {name: [getattr(each, name) for each in orders] for name in ("nc", "nd")}
    return {name: np.array(table, dtype=int) for name, table in tables.items()}


def merged_plant(form: PolynomialForm, values: Array, drift: Array, offset: Array) -> Fit:
    """Return the plant with one column of B and D for each input, as ``operating_point`` takes it."""
    fit = Fit.of(form.system(values), np.zeros((1, form.order)))
    sources = [index for index, _ in form.taps]
    merge = np.eye(len(set(sources)))[sources]
    return replace(fit, B=fit.B @ merge, D=fit.D @ merge, drift=drift, offset=offset)


def restore(
    prepared: Prepared, solutions: Sequence[Solution], filtered: bool, offsets: bool, info: Mapping[str, Any]
) -> PolynomialModel:
    """Return the model, and warn if it should be doubted."""
    data, y_scale = prepared.data, prepared.y_scale
    tables = order_tables(solutions, data.n_inputs)
    form = PolynomialForm(tables["na"], tables["nb"], tables["nf"], tables["nk"], 0 * tables["nc"])
    places, signs, factors = _places(form, prepared)
    values = np.zeros(form.size)
    values[places] = signs * np.concatenate([solution.coefficients for solution in solutions])

    plant = merged_plant(form, values, *_constants(form, solutions, filtered))
    prepared.warn_about(plant)
    u_offset, y_offset = np.zeros(data.n_inputs), np.zeros(data.n_outputs)
    if offsets:
        u_rest, y_rest = operating_point(plant, max(map(len, data.runs)))
        u_offset, y_offset = (
            prepared.u_centre + prepared.u_scale * u_rest,
            prepared.y_centre + y_scale * y_rest,
        )

    covariance, roots = None, [solution.root for solution in solutions if solution.coefficients.size]
    if roots and all(root is not None for root in roots):
        root = ((linalg.block_diag(*roots) * signs)[:, np.argsort(places)] * factors)[:, values != 0]
        covariance = root.T @ root
    errors = np.column_stack([solution.errors for solution in solutions]) * y_scale
    errors = np.nan_to_num(errors) / np.sqrt((~np.isnan(errors)).sum(axis=0))
    noise = {"C": _stacked([each.c for each in solutions]), "D": _stacked([each.d for each in solutions])}
    return PolynomialModel(
        form.polynomials(values * factors) | noise,
        parameter_covariance=covariance,
        dt=data.dt,
        u_offset=u_offset,
        y_offset=y_offset,
        input_names=data.input_names,
        output_names=data.output_names,
        noise_covariance=errors.T @ errors,
        info={**info, "samples": len(data)},
    )


def _places(form: PolynomialForm, prepared: Prepared) -> tuple[Array, Array, Array]:
    """Return where the equations' coefficients go in the model, their signs, and the model's units.

    An equation lists its own A, then B, then the other outputs as if they were inputs, then F.
    """
    places, signs, factors = list[int](), list[float](), np.ones(form.size)
    for term in sorted(form.terms, key=lambda t: (t.output, t.letter == "A" and t.source != t.output)):
        places += range(term.span.start, term.span.stop)
        signs += [-1.0 if term.letter == "A" and term.source != term.output else 1.0] * term.size
        if term.letter != "F":
            scales = prepared.y_scale if term.letter == "A" else prepared.u_scale
            factors[term.span] = prepared.y_scale[term.output] / scales[term.source]
    return np.array(places, dtype=int), np.array(signs), factors


def _constants(form: PolynomialForm, solutions: Sequence[Solution], filtered: bool) -> tuple[Array, Array]:
    """Return the whole model's constant on each state and on each output."""
    drift, offset = np.zeros(form.order), np.array([solution.offset for solution in solutions])
    coupled = any(term.letter == "A" for term in form.terms)
    for i, solution in enumerate(solutions):
        head = form.heads[i, 0]
        if filtered and any(solution.orders.nf):
            drift[head : head + len(solution.drift)] = solution.drift
        elif coupled:
            a = solution.coefficients[: solution.orders.na]
            drift[head], offset[i] = solution.drift.sum() + (1 + a.sum()) * offset[i], 0.0
        elif solution.result is None:
            offset[i] = solution.drift.sum()
        else:
            offset[i] += solution.drift @ solution.result.fit.C[0].cumsum()
    return drift, offset


def _stacked(rows: Sequence[Array]) -> Array:
    return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])
