"""``tune_pid``: its arguments, the confidence band, and what to say when the limits cannot be met."""

from dataclasses import replace

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.control._pid._controller import PID
from parsid.control._pid._loop import PIDLoop
from parsid.control._pid._optimal import FILTER_RATIO, LoopLimits
from parsid.control._pid._rules import RulePlant
from parsid.models._continuous import ContinuousModel
from parsid.models._model import Model, require_linear
from parsid.models._transfer import channel_number
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import Status

_HIGH_GAIN = 100.0  # a set-point step then moves the input a hundred times as far as it will settle
_USUAL_SENSITIVITY = 1.4
_UNSEEN_DOUBT = 0.5  # the relative error assumed at most, at frequencies too low for the record to show


@single_threaded()
def tune_pid(
    model: Model | ContinuousModel,
    kind: str = "pi",
    max_sensitivity: float | None = None,
    *,
    max_complementary: float | None = None,
    max_noise_gain: float | None = None,
    robust: bool = False,
    probability: float = 0.95,
    method: str = "optimal",
    closed_loop_time: float | None = None,
    series: bool = False,
    filter_time: float | None = None,
    sample_time: float | None = None,
    output: int | str | None = None,
    input: int | str | None = None,
) -> PID:
    """Return the PI or PID controller with the most integral action within limits on its robustness.

    Parameters
    ----------
    model : Model, or ContinuousModel with a ``sample_time``
    kind : {"pi", "pid"}
    max_sensitivity : float, optional
        Limit on the peak of 1 / |1 + L|: 1.2 is cautious and 2 aggressive. It is 1.4 if left out.
    max_complementary : float, optional
        Limit on the peak of |L / (1 + L)|, which curbs overshoot.
    max_noise_gain : float, optional
        Limit on the gain from measurement noise to the input, at any frequency.
    robust : bool
        Hold the limits across the model's confidence band, of the given ``probability``.
    probability : float
    method : {"optimal", "simc", "lambda"}
        The two named rules use ``closed_loop_time``. If limits are given instead, they take the shortest one
        that meets them.
    closed_loop_time : float, optional
        By default the dead time for "simc", and the longer of the lag and three dead times for "lambda".
    series : bool
        Keep the controller's zeros real, so that it has a series form.
    filter_time : float, optional
        Of the filter on the error. By default a PI has none, and a PID a tenth of its derivative time.
    sample_time : float, optional
        Of the controller: by default the model's, and 0 for continuous time.
    output, input : name or number, optional
        The loop to tune, if the model has several. The other loops are taken as open.

    Examples
    --------
    >>> import parsid
    >>> pid = tune_pid(parsid.ProcessModel(1, [5], 1, dt=0.1), sample_time=0)
    >>> round(pid.kp, 1), round(pid.ki, 3)
    (1.5, 0.505)
    """
    if isinstance(model, ContinuousModel) and sample_time:
        model = model.sample(_checks.number(sample_time, "sample_time", above=0))
    model, derivative = require_linear(model), _checks.choice(kind, "kind", ("pi", "pid")) == "pid"
    method = _checks.choice(method, "method", ("optimal", "simc", "lambda"))
    i, j = _chosen(output, model.output_names, "output"), _chosen(input, model.input_names, "input")
    dt = model.dt if sample_time is None else _checks.number(sample_time, "sample_time", least=0)
    peaks = [
        _optional(max_sensitivity, "max_sensitivity", 1),
        _optional(max_complementary, "max_complementary", 1),
        _optional(max_noise_gain, "max_noise_gain", 0),
    ]
    robust, time = _checks.flag(robust, "robust"), _optional(closed_loop_time, "closed_loop_time", 0)
    limited = method == "optimal" or robust or any(peaks)
    if time and limited:
        raise ParsidError(
            'closed_loop_time (--closed-loop-time) goes with the method (--method) "simc" or "lambda", and '
            "without limits."
        )
    if filter_time is not None:
        filter_time = _checks.number(filter_time, "filter_time", least=dt / 2 if derivative else 0)
        if derivative and not filter_time:
            raise ParsidError(
                "A PID needs a filter_time (--filter-time) above 0, or it would amplify noise without limit."
            )
    single = model._single(i, j)
    loop, names = PIDLoop(single, dt), (model.input_names[j], model.output_names[i])
    if not loop.response.any():
        raise ParsidError(f"{names[0]} has no effect on {names[1]}, so it cannot control it.")
    if 2 * abs(loop.response[0]) < abs(loop.response[np.searchsorted(loop.w, 10 * loop.w[0])]):
        raise ParsidError("The plant has no steady-state gain, so integral action cannot control it.")
    if peaks[2] and peaks[2] * abs(loop.response[0]) <= 1:
        raise ParsidError(
            f"max_noise_gain must be above {1 / abs(loop.response[0]):.4g}, one over the plant's gain: "
            "integral action moves the input that much for a slow error."
        )
    radius = _band_radius(model, i, j, loop, probability) if robust else np.zeros(len(loop.w))
    limits = LoopLimits(
        loop, peaks[0] or _USUAL_SENSITIVITY, peaks[1], peaks[2], radius, _checks.flag(series, "series")
    )
    blank = PID(0.0, 0.0, 0.0, 0.0, dt, method, *names, None, loop)
    if method == "optimal":
        pid = _optimal(blank, limits, derivative, filter_time)
        if not peaks[2] and (gain := excessive_loop_gain(pid, model)):
            warn(
                f"The loop gain is {gain:.0f}: the model shows too little dead time to limit it, but noise "
                "and the actuator will. Give the controller's real sample_time (--sample-time), or a "
                "max_noise_gain (--max-noise-gain)."
            )
        return pid
    plant = RulePlant.of(single, derivative, dt)
    if limited:
        return _fastest_by_rule(blank, plant, limits, filter_time)
    pid = _by_rule(blank, plant, time or plant.usual_time(method), filter_time)
    if not pid.margins.stable:
        warn(
            f"These {method} settings make the loop unstable. Raise closed_loop_time (--closed-loop-time), "
            "or leave the method (--method) out."
        )
    return pid


def excessive_loop_gain(pid: PID, model: Model) -> float | None:
    """Return the loop's gain if no real loop would stand it, as when a fast logger shows no dead time."""
    if not isinstance(samples := model.info.get("samples"), int):
        return None
    plant = model._single(model.output_names.index(pid.output_name), model.input_names.index(pid.input_name))
    settles = np.abs(plant.poles()).max() < 1 - 1 / max(samples, 1)
    return gain if settles and (gain := abs(pid.kp * plant.gain().item())) > _HIGH_GAIN else None


def _optional(value: float | None, name: str, above: float) -> float | None:
    return None if value is None else _checks.number(value, name, above=above)


def _chosen(channel: int | str | None, names: tuple[str, ...], option: str) -> int:
    if channel is None and len(names) > 1:
        raise ParsidError(
            f"A PID closes one loop. Choose its {option} (--{option}) among {', '.join(names)}."
        )
    return channel_number(0 if channel is None else channel, names, option)


def _band_radius(model: Model, i: int, j: int, loop: PIDLoop, probability: float) -> Array:
    """Return at each frequency the radius of the disc that holds the bands on gain and phase."""
    w = loop.w[loop.smooth]
    w = w[w < np.pi / model.dt]
    size, phase = model.frequency_band(w, probability=probability)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.hypot(size.upper / size.value - 1, phase.upper - phase.value)[:, i, j]
    relative = np.nan_to_num(relative, posinf=0.0)
    if isinstance(samples := model.info.get("samples"), int) and samples > 0:
        # A plant that nearly integrates has an unknown steady-state gain, which is no threat to the loop.
        unseen = w < 1 / (samples * model.dt)
        relative[unseen] = np.minimum(
            relative[unseen], max(relative[~unseen][:1].max(initial=0), _UNSEEN_DOUBT)
        )
    if relative[0] >= 1:
        raise ParsidError(
            "The confidence band holds a gain of zero, so even the controller's sign is uncertain. Record a "
            "longer or larger experiment; parsid design can plan one."
        )
    return np.interp(loop.w, w, relative) * np.abs(loop.response)


def _optimal(blank: PID, limits: LoopLimits, derivative: bool, filter_time: float | None) -> PID:
    found = limits.best(derivative, filter_time)
    kp, ki, kd = found.gains.tolist()
    pid = replace(blank, kp=kp, ki=ki, kd=kd, filter_time=float(found.filter_time))
    if not pid.sample_time and pid.margins.crossover > np.pi / limits.loop.model_dt:
        raise ParsidError(
            "In continuous time nothing that the model shows limits this loop's gain. Give max_noise_gain "
            "(--max-noise-gain), or the controller's sample_time (--sample-time)."
        )
    if found.result.status is Status.INFEASIBLE:
        raise _unmet(pid, limits, "PID controller" if derivative else "PI controller")
    if not found.result.converged:
        warn(f"The limits are met, but more integral action may be possible ({found.result.status}).")
    return pid


def _unmet(nearest: PID, limits: LoopLimits, what: str) -> ParsidError:
    margins, band = nearest.margins, " across the confidence band" * bool(limits.radius.any())
    return ParsidError(
        f"No {what} was found that meets the limits{band}. The nearest has a nominal peak sensitivity of "
        f"{margins.sensitivity:.3g}, a complementary one of {margins.complementary:.3g} and a noise gain of "
        f"{margins.noise_gain:.3g}. Raise the limits."
    )


def _by_rule(blank: PID, plant: RulePlant, time: float, filter_time: float | None) -> PID:
    kp, ki, kd = (plant.gains(blank.method, time) + 0.0).tolist()
    if filter_time is None:
        filter_time = max(min(kd / kp, time) / FILTER_RATIO, blank.sample_time / 2) if kd else 0.0
    return replace(blank, kp=kp, ki=ki, kd=kd, filter_time=filter_time, closed_loop_time=time)


def _fastest_by_rule(blank: PID, plant: RulePlant, limits: LoopLimits, filter_time: float | None) -> PID:
    """Return the rule's settings for the shortest closed-loop time that meets the limits, by bisection."""

    def admissible(pid: PID) -> bool:
        problem, gains = limits.problem(1.0, 3, pid.filter_time), np.array(pid.parallel)
        return bool(problem.room(gains) >= 1 and limits.loop.stable(problem.basis @ gains))

    short, long = 1e-3 * (plant.dead_time or limits.loop.model_dt), 1e3 / limits.loop.slowest
    best = _by_rule(blank, plant, long, filter_time)
    if not admissible(best):
        raise _unmet(best, limits, f"{blank.method} tuning")
    while long > short * (1 + 1e-5):
        pid = _by_rule(blank, plant, middle := float(np.sqrt(short * long)), filter_time)
        short, long, best = (short, middle, pid) if admissible(pid) else (middle, long, best)
    return best
