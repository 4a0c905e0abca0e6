"""From an identified model and an amplitude limit to a sequence that passes the check."""

import math

import numpy as np

from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.design._application import Application, StepAccuracy, settling_time
from parsid.design._control import ControlPerformance
from parsid.design._design import design_input
from parsid.design._plan import Plan, warn_if_short
from parsid.design._requirement import least_gain
from parsid.models._model import Model

LONGEST = 1_000_000
_SHORTEST = 200  # in fewer samples the choice of order goes wrong too often
_SLOW = 5000  # samples to settle, over which a plant may be an integrator
_STEADY = 30_000  # samples beyond which information is taken to grow in proportion

WHITE_SHARE = 1 / 3
"""Without it a black-box estimate wanders out of the theory's range, where the optimum excites nothing."""


def application_for(
    goal: str, model: Model, amplitude: Array, *, tolerance: float, move_weight: float, horizon: int | None
) -> tuple[Application, int]:
    """Return the goal "step" or "control", and the samples of the step response that it depends on."""
    span = settling_time(model) if horizon is None else horizon
    if horizon is None and span > _SLOW:
        warn(
            f"The model takes {span} samples or more to settle, and the goal covers all of them. If the "
            "plant integrates, give --horizon, the samples of its response that matter."
        )
    if span <= max(model.delay) + 1:
        raise ParsidError(f"--horizon must be over {max(model.delay) + 1}, to outlast the dead time.")
    if goal == "step":
        return StepAccuracy(tolerance, horizon=span), span
    final = model.gain() if horizon is None else model.step(span)[-1]
    return _set_point_tracking(model, amplitude, final, span, tolerance, move_weight), span


def _set_point_tracking(
    model: Model, amplitude: Array, gain: Array, settling: int, tolerance: float, move_weight: float
) -> ControlPerformance:
    """Return the task of stepping, in turn, to the outputs that each input reaches at its amplitude.

    Inputs count in amplitudes and outputs in their largest step response, so no unit matters.
    """
    reach = np.abs(model.step(settling) * amplitude).max(axis=(0, 2))
    reach[reach == 0] = 1.0
    targets = (gain * amplitude).T
    if (np.abs(targets) < 1e-3 * reach).all():
        raise ParsidError(
            "The model has no steady-state gain, so it cannot track set points. Use --goal step."
        )
    horizon = max(model.delay) + int(np.clip(settling // 2, 10, 200))
    weights = {"output_weight": reach**-2, "move_weight": move_weight / amplitude**2}
    reference = model.y_offset + np.repeat(targets, 2 * horizon, axis=0)
    return ControlPerformance(
        reference, mpc={"horizon": horizon, **weights}, tolerance=tolerance, weight=reach**-2
    )


def runnable(
    model: Model,
    application: Application,
    amplitude: Array,
    *,
    span: int,
    samples: int | None,
    probability: float,
    method: str,
    seed: int,
) -> tuple[Plan, Array]:
    """Return the plan and signal of least power in ``samples``, or the shortest ones that are enough.

    The theory is asymptotic, so no experiment is made shorter than the ``span`` of the response that matters,
    or than 30 samples for each parameter. Amplitude that is then left over buys up to twice the power.
    """

    def plan_for(length: int | None) -> Plan:
        weight = None if length is None else amplitude**-2
        try:
            return design_input(
                model,
                application,
                samples=length,
                probability=probability,
                weight=weight,
                max_power=amplitude**2,
            )
        except ParsidError as error:
            raise ParsidError(str(error).replace("max_power", "the amplitude limit")) from None

    def signal_for(plan: Plan, length: int) -> tuple[Array, float]:
        signal = plan._signal(length, method, amplitude, WHITE_SHARE, seed)
        if method == "binary" and plan._margin(signal) > 1:  # lower levels will do
            signal *= np.sqrt(np.clip(1.001 * _gain(plan, plan._played(signal)[1], length), 1e-6, 1))
        return signal, plan._margin(signal)

    plan = plan_for(samples)
    if samples is not None:
        signal, margin = signal_for(plan, samples)
        warn_if_short(margin, samples)
        return plan, signal + model.u_offset
    least = max(span, 30 * plan._experiment.size, _SHORTEST)
    if lengthened := plan.samples < least:
        plan = plan_for(least)
    length = plan.samples
    while length <= LONGEST:
        signal, margin = signal_for(plan, length)
        if margin >= 1:
            reserve = 1 / max((np.abs(signal) / amplitude).max(), np.sqrt(0.5)) if lengthened else 1.0
            return plan, np.clip(reserve * signal, -amplitude, amplitude) + model.u_offset
        length = math.ceil(length * np.clip(max(margin, 0.1) ** -0.7, 1.02, 2.0))
    raise ParsidError(
        f"The amplitude limit binds: within it the experiment takes {length:.3g} samples, over the limit "
        f"of {LONGEST}. Raise the amplitude or the tolerance."
    )


def against_white(plan: Plan, signal: Array, seed: int) -> tuple[float, int]:
    """Return white noise's least power over the signal's, and the samples it needs at the signal's power.

    White sequences are played from rest like the designed one. Their steady state would flatter them, above
    all on a slow plant.
    """
    rng, r = np.random.default_rng([seed, 1]), signal - plan._core.u_offset
    powers, samples = (r**2).mean(axis=0), len(r)

    def information(length: int) -> Array:
        shape = int(np.clip(20_000 // length, 1, 20)), length, len(powers)
        return np.mean([plan._played(u)[1] for u in rng.choice([-1, 1], shape) * np.sqrt(powers)], axis=0)

    first = information(samples)
    shorter, length, needed = 0, samples, plan._requirement.samples_needed(first)
    while 1.05 * length < needed and length < _STEADY:
        shorter, length = length, math.ceil(min(1.5 * length, needed))
        needed = plan._requirement.samples_needed(information(length))
    own = _gain(plan, plan._played(r)[1], samples)
    return _gain(plan, first, samples) / own if 0 < own < np.inf else np.inf, max(
        math.ceil(needed), shorter + 1
    )


def _gain(plan: Plan, information: Array, samples: int) -> float:
    """Return the least factor on a signal's power at which its information per sample is enough."""
    noise, needed = plan._experiment.noise, plan._requirement.samples_needed
    return least_gain(lambda gain: needed(gain * (information - noise) + noise), samples, 1e12)
