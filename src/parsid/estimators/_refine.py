"""Prediction-error and simulation-error fitting from a starting model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.data._frequency import FrequencyData, as_frequency_data, refuse_for_record
from parsid.estimators._dead_time import with_history
from parsid.estimators._prepare import prepare
from parsid.estimators._realise import brought_to_rest, can_simulate, fit_gain, fit_inputs
from parsid.models._display import dynamic_order
from parsid.models._model import require_linear
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import interpolate_gaps
from parsid.numerics._stability import STABLE_RADIUS, pull_inside, stabilising_gain
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._disturbance import information_criterion, with_filter
from parsid.solvers._prediction_error._fit import Fit, Run, Taps, tapped
from parsid.solvers._prediction_error._linearise import FitPoint
from parsid.solvers._prediction_error._plants import FreePlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem, PredictionErrorResult
from parsid.solvers._result import summary, warn_unless_converged

MAX_REFINED_ORDER = 40

_UNDAMPED = STABLE_RADIUS**2
_DISTURBANCES = ("auto", "gain", "filter")


@single_threaded()
def refine(
    model: Any,
    data: Data | FrequencyData,
    *,
    focus: str = "auto",
    disturbance: str = "auto",
    stable: bool | None = None,
    loss: str = "squared",
    feedthrough: bool | None = None,
    band: Sequence[float | None] | None = None,
    weighting: str | None = None,
    tol: float = 1e-6,
    max_iterations: int = 200,
) -> Any:
    """Fit all of a model's entries to data, starting from ``model``, and give their covariance.

    The order and the dead time stay as they are. The result's ``step_band``, ``frequency_band`` and
    ``pole_band`` give confidence limits.

    Parameters
    ----------
    model : Model or ContinuousModel
        In continuous time it needs a frequency response, and a dead time that it has is fitted too.
    data : Data or FrequencyData
        One or more runs, which may have missing samples; or a frequency response.
    focus : {"auto", "prediction", "simulation"}
        Which errors are minimised. "simulation" fits no disturbance model and "prediction" always fits one.
        "auto" fits one if the simulation errors are correlated, or the model is unstable or has no input.
    disturbance : {"auto", "gain", "filter"}
        "gain" fits K, so the disturbance shares the plant's poles. "filter" gives it poles of its own, in the
        result's ``disturbance``. "auto" takes whichever describes the data better.
    stable : bool, optional
        Keep every pole stable. By default only for a frequency response, and if ``model`` is stable.
    loss : {"squared", "huber"}
        "huber" resists outliers.
    feedthrough : bool, optional
        Whether D is fitted; by default if it is not zero in ``model``.
    band, weighting : optional
        For a frequency response, as in ``identify``.
    tol : float
        Stop when a step would lower the mean squared error by less than this share.
    max_iterations : int

    Examples
    --------
    >>> import numpy as np, parsid
    >>> rng = np.random.default_rng(0)
    >>> u = rng.standard_normal(500)
    >>> y = parsid.Model(0.8, 1, 1, 0).simulate(u)[:, 0] + 0.01 * rng.standard_normal(500)
    >>> parsid.refine(parsid.Model(0.5, 2, 1, 0), parsid.Data(u, y)).poles().round(2)
    array([0.8])
    """
    focus = _checks.choice(focus, "focus", ("auto", "prediction", "simulation"))
    disturbance = _checks.choice(disturbance, "disturbance", _DISTURBANCES)
    loss, stable = _checks.choice(loss, "loss", ("squared", "huber")), _checks.optional_flag(stable, "stable")
    feedthrough = _checks.optional_flag(feedthrough, "feedthrough")
    tol = _checks.number(tol, "tol", above=0)
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    if (frf := as_frequency_data(data, band)) is not None:
        from parsid.estimators._frequency._estimate import refine_response

        if (focus, disturbance, loss) != ("auto", "auto", "squared"):
            raise ParsidError(
                "focus, disturbance and loss go with a record in time, not a frequency response."
            )
        return refine_response(model, frf, stable, feedthrough, weighting or "noise", tol, max_iterations)
    refuse_for_record(band=band, weighting=weighting)
    stable = bool(stable)
    if focus == "simulation" and disturbance != "auto":
        raise ParsidError('focus="simulation" fits no disturbance model. Leave out focus or disturbance.')
    # Taps for the dead times of different paths stay. Those of a filter's own states, as in an FIR, are
    # states.
    core = require_linear(model)._core()
    core = core if dynamic_order(core) == core.order else model._core(tapped=False)
    if core.order > MAX_REFINED_ORDER:
        raise ParsidError(
            f"refine is limited to order {MAX_REFINED_ORDER}. Fit a lower order (--order), or use "
            "model.reduce first."
        )
    prepared = prepare(model._matching(data), core.order, core.order)
    runs = with_history(prepared, max((lag for _, lag in core.taps), default=0))
    given_A, B, C, D, K = core.matrices
    given_A, C, K = _well_scaled(given_A, C / prepared.y_scale[:, None], K * prepared.y_scale)
    A = pull_inside(given_A, STABLE_RADIUS, mirror=True) if stable else given_A
    simulates = model.n_inputs > 0 and can_simulate(A, prepared.runs)
    if focus == "simulation" and not simulates:
        raise ParsidError(
            'A model that is unstable or has no input cannot be simulated: use focus="prediction".'
        )

    # The linear unknowns start at their best values for the given poles, so B and the offsets may be far off.
    through = bool(D.any()) if feedthrough is None else feedthrough
    options = {"predict": not simulates, "feedthrough": through, "at_rest": prepared.at_rest}
    options["rest_is_known"] = prepared.rest_is_known or bool(model.info.get("at_rest"))
    start = replace(fit_inputs(A, C, _aligned(runs, core.taps), K, **options), taps=core.taps)
    if paths := len(core.taps) > model.n_inputs:  # each tap stays on its own path
        start = replace(start, B=start.B * (B != 0), D=start.D * (D != 0))
    plant = FreePlant(radius=STABLE_RADIUS if stable else None, sparse=paths)
    problem = PredictionErrorProblem(runs=runs, plant=plant, robust=loss == "huber")
    job = Refinement(problem, tol, max_iterations)
    fits = [job.from_rest(start, gain=not simulates) if prepared.at_rest else job.run(start, not simulates)]
    if focus != "simulation" and model.n_inputs:
        found = job.with_disturbances(start, fits[0], disturbance, always=focus == "prediction")
        fits = found if focus == "prediction" and simulates and found else fits + found
    result = min(fits, key=information_criterion)
    warn_unless_converged(result, "refine")
    predicts = result.fit.K.any() or result.fit.noise is not None or focus == "prediction"
    tuning = {"focus": "prediction" if predicts else "simulation", "stable": stable, "loss": loss}
    info = {"method": "refine", "tuning": tuning, "solver": summary(result), "start": model.info}
    return prepared.restore_fitted(result, info)


@dataclass(frozen=True)
class Refinement:
    """Fits of a free plant under each kind of disturbance, in the scaled units of ``Prepared``."""

    problem: PredictionErrorProblem
    tol: float
    max_iterations: int

    def _with_gain(self, gain: bool) -> PredictionErrorProblem:
        assert isinstance(self.problem.plant, FreePlant)
        return replace(self.problem, plant=replace(self.problem.plant, gain=gain))

    def run(self, fit: Fit, gain: bool) -> PredictionErrorResult:
        """Minimise the simulation errors or, with ``gain``, the one-step errors."""
        fit = fit_gain(fit, self.problem.bridged().runs) if gain else fit.quiet()
        fit = replace(fit, K=stabilising_gain(fit.A, fit.C, fit.K)) if gain else fit
        return self._with_gain(gain).solve(fit, tol=self.tol, max_iterations=self.max_iterations)

    def from_rest(self, fit: Fit, *, gain: bool) -> PredictionErrorResult:
        """Do the same for a step test, without initial states if the fitted poles need none."""
        result = self.run(fit, gain)
        resting = brought_to_rest(result.fit, _aligned(result.problem.runs, fit.taps))
        return result if resting is None else self.run(replace(resting, taps=fit.taps), gain)

    def _with_filter(self, start: FitPoint, gain: bool) -> PredictionErrorResult | None:
        problem = self._with_gain(gain)
        if not gain and isinstance(plant := problem.plant, FreePlant) and plant.radius is None:
            # Without K a growing mode is cancelled by its initial state, and then acts backwards in time.
            problem = replace(problem, plant=replace(plant, radius=max(1.0, spectral_radius(start.fit.A))))
        return with_filter(problem, start, tol=self.tol, max_iterations=self.max_iterations)

    def with_disturbances(
        self, start: Fit, first: PredictionErrorResult, kind: str, *, always: bool
    ) -> list[PredictionErrorResult]:
        """Return the fits with K and with a filter that follow on ``first``; none if its errors are white."""
        gain, found = bool(first.fit.K.any()), []
        if kind != "gain" and (filtered := self._with_filter(first.point, gain)):
            # Drift or feedback can lead the simulation fit far astray, so the start gets its own chance.
            alike = not gain and first.fit.starts.any() == start.starts.any()
            again = self._with_filter(first.problem.point(start.quiet()), gain) if alike else None
            found += [filtered, again] if again else [filtered]
        if gain:
            return found
        coloured = bool(found)
        if kind == "auto" and spectral_radius(first.fit.A) < _UNDAMPED:
            # A plant that the filter pushes to the edge of stability is too simple, or else needs K.
            found = [each for each in found if spectral_radius(each.fit.A) < _UNDAMPED]
        if kind == "gain" or (kind == "auto" and (coloured or always)):
            fit = min([first, *found], key=information_criterion).fit
            found.append(self.run(replace(fit, noise=None), True))
        return found


def _aligned(runs: Sequence[Run], taps: Taps | None) -> list[Run]:
    """Return the runs with their inputs as they reach the plant, and straight lines across any gaps."""
    return [Run(interpolate_gaps(tapped(run, taps)), run.y) for run in runs]


def _well_scaled(A: Array, C: Array, K: Array) -> tuple[Array, Array, Array]:
    """Return the matrices in state coordinates whose units do not matter: each state is equally visible."""
    shrunk = A / max(1.0, spectral_radius(A))
    seen = np.linalg.norm([C @ np.linalg.matrix_power(shrunk, k) for k in range(len(A))], axis=(0, 1))
    if not seen.all():
        raise ParsidError("A state of the model never reaches an output. Remove it with model.reduce.")
    return seen[:, None] * A / seen, C / seen, seen[:, None] * K
