"""``identify`` and ``refine`` for a frequency response."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array, Progress
from parsid.data._frequency import FrequencyData
from parsid.data._limits import MAX_ORDER
from parsid.estimators._frequency._delay import apparent_delay, climbed, whole_delay
from parsid.estimators._frequency._scaled import WEIGHTINGS, ScaledResponse
from parsid.models._continuous import ContinuousModel
from parsid.models._model import Model, check_delay, require_linear
from parsid.numerics._threads import single_threaded
from parsid.solvers._rational import _tuning as T
from parsid.solvers._rational._descent import PoleDescent, descend
from parsid.solvers._rational._noise import redundancy
from parsid.solvers._rational._problem import AtomFit, PoleSet, squared
from parsid.solvers._rational._search import AtomSearch, criterion, prices, tuned
from parsid.solvers._result import summary, warn_unless_converged

_LONG_DELAY, _SHORT_DELAY = 4 * np.pi, 0.1  # radians at the band's top: poles cannot, or need not, mimic it
_BROAD = 0.3  # a pole this far from the data, relative to its frequency, may be mimicking a dead time
_FINAL, _FINAL_STEPS = 1e-3, 100  # noise variances per parameter: a last step of 3% of the standard errors
_CLEAR_GAIN = 0.05  # share of the squared error that a sharp mode outside the band must explain
_COSTLY = 1e7  # operations in a step, beyond which a search for a short dead time must promise
_WORTH_SAVING = 0.4  # this share of the states
_FAR_BETTER = 4.0  # ratio of squared errors at which a limit is said to hold the model back
_MOST_LISTED = 6
_POOR = 0.05  # share of the weighted response left unexplained, by errors that are not noise
_UNRESOLVED = 0.1  # a mode's half width over the grid's step, below which its peak falls between the lines


@dataclass(frozen=True)
class ResponseWishes:
    """The caller's choices; None leaves one to the data."""

    order: int | None = None
    max_order: int | None = None
    delay: Any = None
    feedthrough: bool | None = None
    integrator: bool | None = None
    stable: bool = True
    weighting: str = "noise"
    screen: bool = True


@single_threaded()
def identify_response(
    frf: FrequencyData, wishes: ResponseWishes, progress: Progress | None = None
) -> Model | ContinuousModel:
    """Return the simplest model that the response supports. Its doubts are in ``info``, not yet raised."""
    report = _checks.progress(progress)
    weighting = _checks.choice(wishes.weighting, "weighting", WEIGHTINGS)
    scaled = ScaledResponse.of(frf, weighting, _checks.flag(wishes.stable, "stable"))
    most = _most_states(scaled, wishes)
    problem = scaled.problem.but(
        feedthrough=_checks.optional_flag(wishes.feedthrough, "feedthrough") is not False
    )
    search = AtomSearch(most, scaled.noise, lambda order: report("Adding poles", min(order, most), most))
    atoms = PoleSet.empty(_given_delay(scaled, wishes.delay))
    if _checks.optional_flag(wishes.integrator, "integrator"):
        atoms = _pinned(
            atoms.plus(_atom(float(problem.sampled), frf.n_inputs, atoms.delay)), 0, problem.sampled
        )
    start = search.reweighted(AtomFit(problem, atoms))
    # A sampled dead time is made of states, so it would add to an order that was asked for.
    settled = wishes.delay is not None or (problem.sampled and wishes.order is not None)
    fit = search.run(start) if settled else _with_best_delay(search, start)
    fit, wild = (
        search.screened(fit) if _checks.flag(wishes.screen, "screen") else (fit, np.zeros(0, dtype=int))
    )
    fit = _simplified(search, fit, wishes)
    fit = search.filled(fit, wishes.order or 1)
    fit = search.reweighted(fit)
    result = descend(
        fit, share=_FINAL * redundancy(fit) * fit.parameters / fit.problem.count, steps=_FINAL_STEPS
    )
    info = _account(scaled, result, "frequency-domain atoms", wishes.stable, weighting)
    if len({order for order, _ in search.tried}) > 1:
        info["candidates"] = [{"order": order, "response_error": error} for order, error in search.tried]
    info["reason"] = _reason(result.fit, search, wishes)
    info["doubts"] = list(_doubts(scaled, result, search, wishes))
    if wild.size:
        info["doubts"].append(
            f"Left out the lone wild values at {_listed(scaled.frf.frequency[wild])} cycles per time "
            "unit, such "
            "as a hum leaves. To keep them, pass screen=False (--no-screen)."
        )
    report("Done", most, most)
    return scaled.model(result.fit, info)


@single_threaded()
def refine_response(
    model: Model | ContinuousModel,
    frf: FrequencyData,
    stable: bool | None,
    feedthrough: bool | None,
    weighting: str,
    tol: float,
    steps: int,
) -> Model | ContinuousModel:
    """Return the model of the same order that fits the response best, starting from ``model``."""
    model = model if isinstance(model, ContinuousModel) else require_linear(model)
    if stable is None:
        stable = bool((model.poles().real if model.dt is None else abs(model.poles()) - 1).max() <= 0)
    frf = frf._matched(model.input_names, model.output_names)
    if model.dt is None and frf.dt is not None:
        raise ParsidError("The model is in continuous time and the response is not. Use model.sample(dt).")
    if model.dt is not None:
        frf._check_sample_time(model.dt)
    weighting = _checks.choice(weighting, "weighting", WEIGHTINGS)
    scaled = ScaledResponse.of(frf if frf.dt else frf.replace(dt=model.dt), weighting, stable)
    atoms, D = scaled.atoms(model), (model.without_delay() if isinstance(model, Model) else model).D
    search = AtomSearch(_most_states(scaled, ResponseWishes(order=atoms.order)), scaled.noise)
    tame = not (scaled.problem.excess(atoms.poles) > scaled.problem.decay(atoms.poles)).any()
    through = bool(D.any()) if feedthrough is None else feedthrough
    fit = AtomFit(
        scaled.problem.but(feedthrough=through, tame=tame, free_delay=model.dt is None and atoms.delay.any()),
        atoms,
    )
    fit = tuned(search.reweighted(fit)) if scaled.noise is not None else fit
    result = descend(search.reweighted(fit), share=tol, steps=steps)
    warn_unless_converged(result, "refine")
    info = _account(scaled, result, "refine", stable, weighting) | {"start": model.info, "doubts": []}
    refined = scaled.model(result.fit, info)
    if isinstance(model, Model):  # a response says nothing of the operating point
        refined = refined.replace(dt=model.dt, u_offset=model.u_offset, y_offset=model.y_offset)
    return refined


def with_warnings(model: Model | ContinuousModel) -> Any:
    """Raise the model's doubts, and return it."""
    for text in model.info["doubts"]:
        warn(text)
    return model


def _most_states(scaled: ScaledResponse, wishes: ResponseWishes) -> int:
    most = (
        MAX_ORDER
        if wishes.max_order is None
        else _checks.integer(wishes.max_order, "max_order", most=MAX_ORDER)
    )
    if wishes.order is None:
        return most
    order, (p, m, count) = _checks.integer(wishes.order, "order", most=most), scaled.problem.response.shape
    if order * (p + m) + p * m >= scaled.problem.count:
        raise ParsidError(f"{count} frequencies are too few for order {order}. Lower it, or widen the band.")
    return order


def _given_delay(scaled: ScaledResponse, delay: Any) -> Array:
    m = scaled.frf.n_inputs
    if delay is None:
        return np.zeros(m)
    if scaled.problem.sampled:
        return np.array(check_delay(delay, m), dtype=float)
    times = _checks.vector(delay, "delay", m)
    if (times < 0).any():
        raise ParsidError(f"delay must be at least 0, not {delay!r}.")
    return times * scaled.rate


def _atom(pole: complex, inputs: int, delay: Array) -> PoleSet:
    return PoleSet.of(np.array([pole]), np.ones((1, inputs)), np.zeros(1, dtype=bool), delay)


def _pinned(atoms: PoleSet, atom: int, sampled: bool) -> PoleSet:
    """Return the atoms with this real pole held where it integrates."""
    chosen = np.arange(len(atoms.poles)) == atom
    return replace(atoms, poles=np.where(chosen, float(sampled), atoms.poles), pinned=atoms.pinned | chosen)


def _better(trial: AtomFit, fit: AtomFit) -> bool:
    """Say whether ``trial`` beats ``fit``, under the weights of either."""
    margin = 0.0
    for judge in (trial, fit)[: 1 + (trial.problem.weight is not fit.problem.weight)]:
        new, old = (
            each if each is judge else AtomFit(each.problem.but(weight=judge.problem.weight), each.atoms)
            for each in (trial, fit)
        )
        repeats = min(redundancy(new), redundancy(old))
        margin += criterion(old, repeats) - criterion(new, repeats)
    return margin > 0


def _with_best_delay(search: AtomSearch, start: AtomFit) -> AtomFit:
    """Search with the dead time that the phase suggests and without, the likelier first."""
    problem = start.problem
    delay = whole_delay(problem, apparent_delay(start))
    turn = delay.max() * problem.w[-1]

    def restarted(fit: AtomFit, atoms: PoleSet, late: bool) -> AtomFit:
        free = fit.problem.but(free_delay=late and not problem.sampled)
        return AtomFit(free, replace(atoms, delay=delay * late))

    fit = search.run(restarted(start, start.atoms, late := turn > _LONG_DELAY))
    broad = (
        problem.reach(fit.atoms.poles) > _BROAD * abs(fit.atoms.poles - problem.sampled)
    ) & ~fit.atoms.pinned
    costly = problem.response.size * fit.atoms.order**2 > _COSTLY
    if not (late or broad.sum() > costly * _WORTH_SAVING * fit.atoms.order):
        return fit
    other = AtomSearch(fit.atoms.order, search.noise)
    if turn > _SHORT_DELAY and fit.atoms.order > 1:
        rival = other.quick(restarted(fit, fit.atoms.without(np.flatnonzero(broad)), not late))
        if _better(rival, fit):
            search.tried = other.tried
            fit = search.run(rival)
    return climbed(fit, AtomSearch(min(search.most, fit.atoms.order + 1))) if problem.sampled else fit


def _simplified(search: AtomSearch, fit: AtomFit, wishes: ResponseWishes) -> AtomFit:
    """Drop the dead times and D, and make the slowest pole an integrator, where the data allows."""

    def simpler(problem: Any, atoms: PoleSet) -> AtomFit:
        repeats, trial = redundancy(fit), AtomFit(problem, atoms)
        trial = tuned(trial, goal=fit.loss + prices(fit, repeats)[0] * fit.d.size)
        return search.pruned(trial) if criterion(trial, repeats) < criterion(fit, repeats) else fit

    if (
        fit.problem.stable
        and (fit.problem.excess(fit.atoms.poles) > -fit.problem.decay(fit.atoms.poles) / 2).any()
    ):
        # A sharp mode outside the band is believed only if it leaves nothing but noise.
        free = tuned(AtomFit(fit.problem.but(tame=False), fit.atoms))
        if free.exact or redundancy(free) < T.NEARLY_WHITE:
            free = search.pruned(free)
            needed = fit.problem.count * _CLEAR_GAIN * (free.atoms.order == fit.atoms.order)
            fit = free if criterion(fit) - criterion(free) > needed else fit
    if fit.problem.free_delay and fit.atoms.delay.max() * fit.problem.w[-1] < np.pi:
        fit = simpler(fit.problem.but(free_delay=False), replace(fit.atoms, delay=0 * fit.atoms.delay))
    if wishes.feedthrough is None and fit.atoms.order:
        fit = simpler(fit.problem.but(feedthrough=False), fit.atoms)
    for _ in range(min(fit.d.shape) if wishes.integrator is not False else 0):
        atoms, sampled = fit.atoms, fit.problem.sampled
        rates = np.where((atoms.poles.imag == 0) & ~atoms.pinned, abs(atoms.poles - sampled), np.inf)
        if rates.min(initial=np.inf) < fit.problem.w[0]:
            fit = simpler(fit.problem, _pinned(atoms, int(rates.argmin()), sampled))
    return fit


def _account(
    scaled: ScaledResponse, result: PoleDescent, method: str, stable: bool, weighting: str
) -> dict[str, Any]:
    frf, tuning = scaled.frf, {"stable": stable, "weighting": weighting}
    return {"method": method, "tuning": tuning, "solver": summary(result)} | {
        "frequencies": len(frf),
        "band": frf.w[[0, -1]],
        "redundancy": redundancy(result.fit),
    }


def _reason(fit: AtomFit, search: AtomSearch, wishes: ResponseWishes) -> str:
    order = fit.atoms.order
    if wishes.order is not None:
        return f"Order {order} was asked for."
    if search.beyond is not None:
        return f"Order {order} is the most that was allowed; more states would fit better."
    if fit.exact:
        return f"Order {order} fits the response to four digits or more."
    return f"Order {order}: every pole explains more than noise would, and no further pole does."


def _doubts(
    scaled: ScaledResponse, result: PoleDescent, search: AtomSearch, wishes: ResponseWishes
) -> Iterator[str]:
    fit, beyond = result.fit, search.beyond
    problem, poles = fit.problem, fit.atoms.poles
    systematic, left = redundancy(fit) > T.NEARLY_WHITE, fit.cost / problem.energy
    if beyond is not None and wishes.order is None:
        if fit.cost > _FAR_BETTER * AtomFit(problem, beyond).cost:
            yield (
                f"The limit of {search.most} states holds the model back: order {beyond.order} fits far "
                "better. Raise max_order (--max-order), or choose a narrower band (--band)."
            )
    elif beyond is None and problem.stable and (systematic or left > _POOR) and _needs_unstable(fit):
        yield "An unstable model fits far better. If the plant is unstable, pass stable=False (--unstable)."
    elif beyond is None and systematic and left > _POOR:
        yield (
            f"The model leaves {left:.0%} of the response unexplained, and not as noise. Check the units of "
            "frequency and phase, and that a lag has a negative phase."
        )
    elif (problem.weight * squared(fit.fitted)).sum() < prices(fit)[1]:
        yield "The response cannot be told from noise. Excite the plant harder, or average more."
    lines, widths = problem.nearest(poles)
    if (sharp := widths < _UNRESOLVED).any() and not fit.exact:
        listed = _listed(scaled.frf.frequency[np.sort(lines[sharp])])
        yield (
            f"The peak near {listed} cycles per time unit is narrower than the step between "
            "frequencies, so its "
            "damping is uncertain, and it may be a hum and no mode. Measure on a finer grid."
        )
    if not (result.converged or fit.exact):
        yield (
            f"The final fit did not converge ({result.status} after {result.iterations} iterations), so the "
            "data hardly fixes some part of the model. Try a lower order."
        )


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values[:_MOST_LISTED]) + " and more" * (
        len(values) > _MOST_LISTED
    )


def _needs_unstable(fit: AtomFit) -> bool:
    """Say whether a few poles that may be unstable explain most of what is left."""
    loose = AtomFit(fit.problem.but(stable=False), fit.atoms)
    rival = AtomSearch(fit.atoms.order + 4).quick(loose)
    unstable = (rival.problem.decay(rival.atoms.poles) < 0).any()
    return bool(unstable and fit.cost > _FAR_BETTER * rival.cost)
