"""Prediction-error and simulation-error fitting from a starting model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid.data._data import Data
from parsid.estimators._dead_time import delayed
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import brought_to_rest, can_simulate, fit_gain, fit_inputs
from parsid.models._model import Model, require_linear
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import interpolate_gaps
from parsid.numerics._smoother import estimate_inputs
from parsid.numerics._stability import STABLE_RADIUS, pull_inside, stabilising_gain
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._fit import Fit, Run, errors, mean_square
from parsid.solvers._prediction_error._problem import EXACT, PredictionErrorProblem, PredictionErrorResult
from parsid.solvers._result import Status, summary, warn_unless_converged

MAX_REFINED_ORDER = 40


@single_threaded()
def refine(
    model: Model,
    data: Data,
    *,
    focus: str = "auto",
    stable: bool = False,
    loss: str = "squared",
    feedthrough: bool | None = None,
    tol: float = 1e-6,
    max_iterations: int = 200,
) -> Model:
    """Fit all of a model's entries to data, starting from ``model``, and give their covariance.

    The order and the dead time stay as they are. The result's ``step_band``, ``frequency_band`` and
    ``pole_band`` give confidence limits.

    Parameters
    ----------
    model : Model
    data : Data
        One or more runs, which may have missing samples.
    focus : {"auto", "prediction", "simulation"}
        Which errors are minimised. "simulation" sets K to zero. "auto" fits K only if the simulation errors
        are correlated enough to pay for it, or the model is unstable or has no input.
    stable : bool
        Keep every pole inside the unit circle.
    loss : {"squared", "huber"}
        "huber" resists outliers.
    feedthrough : bool, optional
        Whether D is fitted; by default if it is not zero in ``model``.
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
    loss, stable = _checks.choice(loss, "loss", ("squared", "huber")), _checks.flag(stable, "stable")
    feedthrough = _checks.optional_flag(feedthrough, "feedthrough")
    settings = Refinement(
        radius=STABLE_RADIUS if stable else None,
        robust=loss == "huber",
        tol=_checks.number(tol, "tol", above=0),
        max_iterations=_checks.integer(max_iterations, "max_iterations"),
    )
    core = require_linear(model).without_delay()
    if core.order > MAX_REFINED_ORDER:
        raise ParsidError(f"refine is limited to order {MAX_REFINED_ORDER}. Use model.reduce first.")
    prepared = delayed(prepare(model._matching(data), core.order, core.order), model.delay)
    given = _well_scaled(prepared.scale(core))
    A = pull_inside(given.A, STABLE_RADIUS, mirror=True) if stable else given.A
    simulates = model.n_inputs > 0 and can_simulate(A, prepared.runs)
    if focus == "simulation" and not simulates:
        raise ParsidError(
            'A model that is unstable or has no input cannot be simulated: use focus="prediction".'
        )

    # The linear unknowns start at their best values for the given poles, so B and the offsets may be far off.
    runs = prepared.bridged().runs
    through = bool(core.D.any()) if feedthrough is None else feedthrough
    start = fit_inputs(
        A, given.C, runs, given.K, predict=not simulates, feedthrough=through, at_rest=prepared.at_rest
    )
    predicts = focus == "prediction" or not simulates
    refined = settings.run(fit_gain(start, runs) if predicts else start, prepared.runs, noise_model=predicts)
    if prepared.at_rest and (resting := brought_to_rest(refined.result.fit, refined.problem.runs)):
        refined = settings.run(resting, prepared.runs, noise_model=predicts)
    if focus == "auto" and not predicts:
        refined = settings.with_noise_model(refined, prepared.runs)
    warn_unless_converged(refined.result, "refine")
    tuning = {"focus": refined.focus, "stable": stable, "loss": loss}
    info = {"method": "refine", "tuning": tuning, "solver": summary(refined.result), "start": model.info}
    return refined.restore(prepared, info)


@dataclass(frozen=True, eq=False)
class Refined:
    """A solver's result with its problem, whose runs hold the estimates of any missing inputs."""

    problem: PredictionErrorProblem
    result: PredictionErrorResult

    @property
    def focus(self) -> str:
        return "prediction" if self.problem.noise_model else "simulation"

    def restore(self, prepared: Prepared, info: Mapping[str, object]) -> Model:
        """Return the model in the user's units, with its covariance."""
        fit = self.result.fit
        return prepared.restore(fit, info, runs=self.problem.runs, covariance=self.problem.covariance(fit))


@dataclass(frozen=True, kw_only=True)
class Refinement:
    """The settings of a refinement, in the scaled units of ``Prepared``."""

    radius: float | None
    robust: bool = False
    tol: float
    max_iterations: int

    def run(self, fit: Fit, runs: Sequence[Run], *, noise_model: bool) -> Refined:
        """Minimise the errors, in turns with estimating the missing inputs if there are any."""
        fit = replace(fit, K=stabilising_gain(fit.A, fit.C, fit.K) if noise_model else np.zeros(fit.K.shape))
        filled = [Run(interpolate_gaps(run.u), run.y) for run in runs]
        problem = PredictionErrorProblem(
            runs=filled, noise_model=noise_model, radius=self.radius, robust=self.robust
        )
        if not any(np.isnan(run.u).any() for run in runs):
            return Refined(problem, problem.solve(fit, tol=self.tol, max_iterations=self.max_iterations))
        samples, previous, status = sum(run.y.size for run in runs), np.inf, Status.ITERATION_LIMIT
        for turn in range(1, self.max_iterations + 1):  # noqa: B007
            problem = replace(problem, runs=with_inputs_estimated(fit, runs, problem.runs))
            result = problem.solve(fit, tol=self.tol, max_iterations=2)
            fit = result.fit
            if abs(previous - result.objective) < max(self.tol, 1e-4) * samples:
                status = Status.SOLVED
                break
            previous = result.objective
        return Refined(problem, replace(result, iterations=turn, status=status))

    def with_noise_model(self, simulated: Refined, runs: Sequence[Run]) -> Refined:
        """Return the prediction-error fit that starts from ``simulated`` if BIC prefers it, else that."""
        fit = simulated.result.fit
        variance, counts = mean_square(errors(fit, simulated.problem.runs, simulate=True))
        if variance.max() < 1e6 * EXACT or not (start := fit_gain(fit, simulated.problem.runs)).K.any():
            return simulated
        predicted = self.run(start, runs, noise_model=True)
        pays = predicted.result.objective + fit.K.size * np.log(counts.sum()) < simulated.result.objective
        return predicted if pays else simulated


def with_inputs_estimated(fit: Fit, runs: Sequence[Run], filled: Sequence[Run]) -> list[Run]:
    """Return ``runs`` with missing inputs as ``fit`` sees them; ``filled`` has the previous estimates."""
    noise = np.diag(mean_square(errors(fit, filled, simulate=False))[0])
    rest = np.linalg.lstsq(np.eye(fit.order) - fit.A, fit.drift, rcond=None)[0]
    level = fit.C @ rest + fit.offset
    return [Run(estimate_inputs(fit.A, fit.B, fit.C, fit.D, fit.K, noise, u, y - level), y) for u, y in runs]


def _well_scaled(fit: Fit) -> Fit:
    """Return the fit in state coordinates whose units do not matter: each state is equally visible."""
    shrunk = fit.A / max(1.0, spectral_radius(fit.A))
    seen = np.linalg.norm([fit.C @ np.linalg.matrix_power(shrunk, k) for k in range(fit.order)], axis=(0, 1))
    if not seen.all():
        raise ParsidError("A state of the model never reaches an output. Remove it with model.reduce.")
    return replace(fit, A=seen[:, None] * fit.A / seen, C=fit.C / seen, K=seen[:, None] * fit.K)
