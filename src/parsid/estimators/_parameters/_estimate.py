"""The prediction-error estimate of a structure's parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data
from parsid.estimators._parameters._result import ParameterFit
from parsid.estimators._parameters._search import ParameterDescent, ParameterSearch
from parsid.estimators._prepare import disturbance_of, operating_point
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._disturbance import with_filter
from parsid.solvers._result import summary, warn_unless_converged
from parsid.structures._structure import Structure

_OFFSET_EVIDENCE = (
    20.0  # the fall of the objective that offsets must bring; chance gives it once in 10,000 fits
)


@single_threaded()
def fit_parameters(
    structure: Structure,
    data: Data,
    *,
    bounds: Any = None,
    from_rest: bool = False,
    offsets: bool | None = None,
    disturbance: bool | None = None,
    loss: str = "squared",
    tol: float = 1e-10,
    max_iterations: int = 200,
) -> ParameterFit:
    """Estimate a structure's parameters by minimising its one-step prediction errors.

    The search starts from ``structure.parameters``, and again from other values if it ends in doubt. The
    parameters of a ``GreyBox`` keep their signs unless the data insists. The noise is estimated with them.

    Parameters
    ----------
    structure : Structure
    data : Data
        One or several runs, which may have missing samples.
    bounds : (lower, upper), or dict from names to (lower, upper), optional
        Each side is a number or (n,) array; None or infinity leaves it open.
    from_rest : bool
        Whether every run is known to start at the operating point. Otherwise initial states are estimated.
    offsets : bool, optional
        Whether the operating point is fitted, and with it the initial states. By default a polynomial
        structure, or a ``StateSpace`` without ``free``, gets one if the data plainly needs it. The others are
        physical, and explain the signals' absolute values.
    disturbance : bool, optional
        Whether a filter is fitted to errors that are correlated or drift. By default only if the structure
        has one from an earlier fit.
    loss : {"squared", "huber"}
        "huber" resists outliers.
    tol, max_iterations
        Relative fall of the errors' variance at which a descent stops, and its limit of steps.

    Examples
    --------
    >>> import parsid
    >>> from parsid.design import OutputError, prbs
    >>> u = prbs(300, hold=5)
    >>> noise = 0.01 * np.random.default_rng(0).standard_normal((300, 1))
    >>> data = parsid.Data(u, OutputError([0.1], [-0.9]).model().simulate(u) + noise)
    >>> fit_parameters(OutputError([1], [-0.5]), data, bounds={"f1": (-1, 0)}).parameters.round(2)
    array([ 0.1, -0.9])
    """
    if not isinstance(structure, Structure):
        raise ParsidError(
            f"Expected a structure such as design.GreyBox, not {type(structure).__name__}. To improve a "
            "black-box Model use parsid.refine."
        )
    data = structure._nominal._matching(data)
    offsets, disturbance = map(_checks.optional_flag, (offsets, disturbance), ("offsets", "disturbance"))
    search = ParameterSearch(
        structure=structure,
        data=data,
        bounds=check_bounds(bounds, structure),
        from_rest=bool(from_rest),
        offsets=bool(offsets),
        robust=_checks.choice(loss, "loss", ("squared", "huber")) == "huber",
        skip=max(structure._delay, default=0),
        tol=_checks.number(tol, "tol", least=1e-15, below=1),
        max_iterations=_checks.integer(max_iterations, "max_iterations"),
    )
    best = _first_descent(search, structure.parameters)
    if offsets is None and structure._black_box and _enough_samples(shifted := search.with_offsets()):
        rival = shifted.descend(structure.parameters)
        search, best = (shifted, rival) if rival and rival.beats(best, _OFFSET_EVIDENCE) else (search, best)
    best = search.confirmed(best)
    if (skip := max(structure._realised(best.theta)[1], default=0)) > search.skip and not search.resting:
        search = replace(search, skip=skip)  # the dead time has grown
        best = _first_descent(search, best.theta)
    if offsets is None and not structure._black_box:
        _warn_of_offsets(search, best)
    if disturbance or (disturbance is None and structure._nominal.disturbance is not None):
        problem = replace(best.result.problem, runs=search.runs)
        filtered = with_filter(problem, best.result.point, tol=search.tol, max_iterations=max_iterations)
        best = replace(best, result=filtered or best.result)
    fit = _report(search, best)
    warn_unless_converged(fit, "fit_parameters")
    return fit


def _enough_samples(search: ParameterSearch) -> bool:
    known = sum(((~np.isnan(run.y)).sum(axis=0) for run in search.runs), np.zeros(search.data.n_outputs))
    return bool(known.all() and known.sum() > _unknowns(search))


def _unknowns(search: ParameterSearch) -> int:
    starts = 0 if search.resting else search.structure._nominal.order * len(search.runs)
    return len(search.structure.parameters) + starts + search.offsets * search.data.n_outputs


def _first_descent(search: ParameterSearch, theta: Array) -> ParameterDescent:
    if not _enough_samples(search):
        usable = sum(int((~np.isnan(run.y)).sum()) for run in search.runs)
        raise ParsidError(
            f"{usable} usable samples of the outputs are too few for {_unknowns(search)} unknowns, or an "
            "output has none. Record more."
        )
    for name, channel in zip(search.data.input_names, search.data.u.T, strict=True):
        if np.isnan(channel).all():
            raise ParsidError(f"Input {name} is empty: every sample is missing.")
    if (found := search.descend(theta)) is None:
        model = search.structure._nominal
        raise ParsidError(
            f"The predictions diverge at the starting values (A - K C has a pole of modulus "
            f"{spectral_radius(model.A - model.K @ model.C):.4g}). Start from a stable predictor."
        )
    return found


def _warn_of_offsets(search: ParameterSearch, best: ParameterDescent) -> None:
    """Warn if a physical structure misses the signals' levels by more than all its other errors."""
    if not best.patterned or not _enough_samples(shifted := search.with_offsets()):
        return
    rivals = filter(None, map(shifted.descend, (best.theta, search.structure.parameters)))
    halved = np.log(2) * (~np.isnan(best.result.point.innovations)).sum()
    if any(rival.beats(best, max(halved, _OFFSET_EVIDENCE)) for rival in rivals):
        warn(
            "The structure does not explain the signals' levels: with an offset it fits far better. Add the "
            "missing term, such as an ambient temperature, or pass offsets=True."
        )


def _report(search: ParameterSearch, best: ParameterDescent) -> ParameterFit:
    """Return the result in the user's units, and warn about what the data leaves open."""
    structure, data, result, accuracy = search.structure, search.data, best.result, best.accuracy
    if accuracy is None:
        raise ParsidError("The predictions overflow at the estimate. Bound the parameters, or add a gain K.")
    if best.runaways.any():
        ends = zip(structure.names, best.theta, structure.parameters, best.runaways, strict=True)
        listed = ", ".join(f"{name} from {start:.3g} to {end:.3g}" for name, end, start, ran in ends if ran)
        warn(
            f"The search took {listed}, where the data hardly depends on it, and other starts did no better. "
            "Do not trust these estimates: fix or bound that parameter, or check the structure."
        )
    elif complaint := accuracy.directions.complaint(structure.names):
        warn(f"{complaint} A richer input may also help. Their estimates are arbitrary.")

    known, noise = ~np.isnan(result.point.innovations), result.point.covariance()
    noise = noise if (known == known[:, :1]).all() else np.diag(np.diag(noise))
    noise = noise * known.sum() / max(known.sum() - accuracy.unknowns, 1)
    noise = (noise + np.diag(1e-12 * np.diag(noise) + 1e-26)) * np.outer(search.scale, search.scale)
    fitted = structure.at(best.theta, noise_variance=noise)._disturbed(disturbance_of(result.fit))
    labels: dict[str, Any] = {"input_names": data.input_names, "output_names": data.output_names}
    if search.offsets:
        u, y = operating_point(result.fit, len(data))
        labels |= {"u_offset": search.centre[0] + u, "y_offset": search.centre[1] + search.scale * y}
    core = fitted._nominal.replace(noise_covariance=noise, **labels)
    core = core._with_uncertainty(accuracy.system * np.r_[np.ones(core.order), search.scale][:, None])
    size = np.maximum(np.abs(best.theta), np.abs(structure.parameters))
    held = (np.abs(np.array(search.bounds) - best.theta) <= 1e-6 * size).any(axis=0)
    fit = ParameterFit(
        objective=float(np.linalg.slogdet(noise)[1]),
        iterations=result.iterations,
        status=result.status,
        structure=fitted,
        model=core.with_delay(fitted._delay) if any(fitted._delay) else core,
        covariance=accuracy.directions.mark_unknown(best.deviations.T @ best.deviations),
        at_bounds=tuple(name for name, on in zip(structure.names, held, strict=True) if on),
        start=structure.parameters.copy(),
    )
    estimates = dict(zip(structure.names, best.theta.tolist(), strict=True))
    fit.model.info.update(
        method="fit_parameters", solver=summary(fit), parameters=estimates, offsets=search.offsets
    )
    return fit


def check_bounds(bounds: Any, structure: Structure) -> tuple[Array, Array]:
    """Return the (n,) lower and upper bounds."""
    names = structure.names
    sides = np.array([[-np.inf], [np.inf]]).repeat(len(names), axis=1)
    places: dict[Any, Any] = {name: index for index, name in enumerate(names)}
    pairs = bounds.items() if isinstance(bounds, dict) else [] if bounds is None else [(None, bounds)]
    for name, pair in pairs:
        if name is not None and name not in places:
            raise ParsidError(
                f"bounds names {name!r}, which is not a parameter.{_checks.suggestion(name, names)}"
            )
        try:
            for side, value in zip(sides, pair, strict=True):
                if value is not None:
                    side[places.get(name, slice(None))] = value
        except (TypeError, ValueError):
            raise ParsidError(
                f"bounds must be (lower, upper), each a number or {len(names)} numbers, or a dict of "
                "such pairs."
            ) from None
    for name, low, value, high in zip(names, sides[0], structure.parameters, sides[1], strict=True):
        if not (low <= value <= high and low < high):
            raise ParsidError(
                f"{name} starts at {value:g}, and its bounds are {low:g} and {high:g}. The lower must be "
                "below the upper, and the start between them."
            )
    return sides[0], sides[1]
