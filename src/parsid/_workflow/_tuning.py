"""From a fitted model to a PID controller and C code, and the commands that repeat them."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from parsid._errors import flag_of, warn
from parsid._workflow._fitting import collected
from parsid._workflow._job import MODEL_FILE
from parsid.control._pid._controller import PID, LoopResponses
from parsid.control._pid._tune import excessive_loop_gain, tune_pid
from parsid.data._data import Data
from parsid.export import export_model, export_pid
from parsid.models._base import StoredModel
from parsid.models._model import Model, require_linear
from parsid.models._nonlinear import NonlinearModel

_LINEAR_FILE = "linear.json"
# Gains, in tested ranges of the input per tested range of the output. On a model without dead time only the
# sampling limits the gain, so a fast logger leads to one that the experiment cannot support.
_SANE_GAIN = 25.0  # a proportional band of 4%
_WILD_GAIN = 100.0  # leaves room for the boldest tuning of a loop that is sane at the usual one
_MOST_SLOWINGS = 8


@dataclass(frozen=True)
class TunedLoop:
    """A controller, the linear model that it was tuned for, and the warnings raised on the way."""

    pid: PID
    linear: Model
    responses: LoopResponses
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class LoopChoices:
    """The options of ``parsid linearise``, ``tune`` and ``export --pid``."""

    kind: str = "pi"
    max_sensitivity: float = 1.4
    sample_time: float | None = None  # by default the model's, or longer if the gain would be too high
    input: str | None = None
    output: str | None = None
    at_output: tuple[float, ...] = ()  # for a nonlinear model; by default its own operating point
    u_min: float | None = None
    u_max: float | None = None
    ranges: dict[str, float] = field(default_factory=dict)  # how far each signal moved in the experiment

    @classmethod
    def first_for(cls, data: Data) -> "LoopChoices":
        """Return the usual choices for the first loop of a model of ``data``."""
        u, y, signals = data.input_names, data.output_names, np.hstack([data.u, data.y])
        ranges = dict(zip(u + y, (np.fmax.reduce(signals) - np.fmin.reduce(signals)).tolist(), strict=True))
        return cls(input=u[0] if len(u) > 1 else None, output=y[0] if len(y) > 1 else None, ranges=ranges)

    def linear(self, model: StoredModel) -> Model:
        """Return the model itself, or a nonlinear one's linear model at the operating point."""
        if not isinstance(model, NonlinearModel):
            return require_linear(model)
        return model.linearise(y=self.at_output[0] if len(self.at_output) == 1 else self.at_output or None)

    def tune(self, model: StoredModel) -> TunedLoop:
        """Tune the controller, and simulate the loop."""
        with collected() as raised:
            linear = self.linear(model)
            tuned = partial(tune_pid, linear, input=self.input, output=self.output)
            sample_time = self.sample_time
            if sample_time is None:
                with collected():
                    sample_time = self._sane_sample_time(tuned)
            pid = tuned(self.kind, self.max_sensitivity, sample_time=sample_time)
            # tune_pid warns by the plant's steady-state gain. An integrator has none, but it has ranges.
            if (gain := self._relative_gain(pid)) > _WILD_GAIN and not excessive_loop_gain(pid, linear):
                warn(
                    f"This gain is very high: an error of {100 / gain:.2g}% of the output's range in the "
                    "experiment moves the input across all of its own. Raise the controller's sample time."
                )
            responses = pid.responses()
        return TunedLoop(pid, linear, responses, tuple(raised))

    def _relative_gain(self, pid: PID) -> float:
        u, y = (self.ranges.get(name, 0.0) for name in (pid.input_name, pid.output_name))
        return abs(pid.kp) * y / u if u > 0 else 0.0

    def _sane_sample_time(self, tuned: partial[PID]) -> float:
        """Return the model's sample time, or a round one that is long enough for the usual PI to be sane."""
        pid = tuned()
        for _ in range(_MOST_SLOWINGS):
            if not (excess := self._relative_gain(pid) / _SANE_GAIN) > 1:
                break
            least = pid.sample_time * excess  # the gain falls no faster than the sample time grows
            times = (float(f"{digit}e{math.floor(math.log10(least))}") for digit in (1, 2, 5, 10))
            pid = tuned(sample_time=next(time for time in times if time >= least))
        return pid.sample_time

    def export(self, model: StoredModel, folder: Path, *, controller: bool) -> list[Path]:
        """Write the C code of the controller, or of the linear model."""
        if controller:
            return export_pid(self.tune(model).pid, folder, u_bounds=(self.u_min, self.u_max))
        return export_model(self.linear(model), folder)

    def commands(self, model: StoredModel, tuned: TunedLoop | None) -> list[list[str]]:
        """Return the commands that export the saved model, and that tune and export any controller."""
        commands: list[list[str]] = []
        if not model.n_inputs:
            return commands
        file = MODEL_FILE
        if isinstance(model, NonlinearModel):
            point = [word for level in self.at_output for word in ("--at-output", str(level))]
            commands.append(["parsid", "linearise", MODEL_FILE, *point, "--save", file := _LINEAR_FILE])
        commands.append(["parsid", "export", file, "--folder", "model_c"])
        if tuned is not None:
            time = tuned.pid.sample_time
            settled = replace(self, sample_time=None if time == tuned.linear.dt else time)
            tuning = settled._words("kind", "max_sensitivity", "sample_time", "input", "output")
            limits = self._words("u_min", "u_max")
            commands.append(["parsid", "tune", file, *tuning])
            commands.append(["parsid", "export", file, "--pid", *tuning, *limits, "--folder", "pid_c"])
        return commands

    def _words(self, *names: str) -> list[str]:
        given = [(name, value) for name in names if (value := getattr(self, name)) is not None]
        return [word for name, value in given for word in (flag_of(name), str(value))]
