"""From an identified model and an amplitude limit to a sequence that passes the check."""

import math

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._application import Application, settling_time
from parsid.design._control import ControlPerformance
from parsid.design._design import design_input
from parsid.design._plan import Plan, warn_if_short
from parsid.design._requirement import least_gain
from parsid.models._model import Model

LONGEST = 1_000_000

WHITE_SHARE = 1 / 3
"""Without it a black-box estimate wanders out of the theory's range, where the optimum excites nothing."""


def set_point_tracking(
    model: Model, amplitude: Array, tolerance: float, move_weight: float
) -> ControlPerformance:
    """Return the task of stepping, in turn, to the outputs that each input reaches at its amplitude.

    Inputs count in amplitudes and outputs in their largest step response, so no unit matters.
    """
    settling = settling_time(model)
    reach = np.abs(model.step(settling) * amplitude).max(axis=(0, 2))
    reach[reach == 0] = 1.0
    targets = (model.gain() * amplitude).T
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
    samples: int | None,
    probability: float,
    method: str,
    seed: int,
) -> tuple[Plan, Array]:
    """Return the plan and signal of least power in ``samples``, or the shortest ones that are enough.

    No experiment is made shorter than the model's settling time, or 30 samples for each parameter: the
    theory is asymptotic.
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
            signal *= np.sqrt(_least_power(plan, signal))
        return signal + model.u_offset, plan._margin(signal)

    plan = plan_for(samples)
    if samples is not None:
        signal, margin = signal_for(plan, samples)
        warn_if_short(margin, samples)
        return plan, signal
    if plan.samples < (least := max(settling_time(model), 30 * plan._experiment.size)):
        plan = plan_for(least)
    length = plan.samples
    while length <= LONGEST:
        signal, margin = signal_for(plan, length)
        if margin >= 1:
            return plan, signal
        length = math.ceil(length * np.clip(max(margin, 0.1) ** -0.7, 1.02, 2.0))
    raise ParsidError(
        f"The amplitude limit binds: within it the experiment takes about {length} samples, over the limit "
        f"of {LONGEST}. Raise the amplitude or the tolerance."
    )


def _least_power(plan: Plan, signal: Array) -> float:
    """Return the share of the signal's power that is enough, and at least a millionth."""
    noise, needed = plan._experiment.noise, plan._requirement.samples_needed
    own = plan._played(signal)[1] - noise
    return float(
        np.clip(1.001 * least_gain(lambda gain: needed(gain * own + noise), len(signal), 1e6), 1e-6, 1)
    )
