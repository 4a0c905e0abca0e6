"""Which of a model's inputs a controller sets, and which it only measures."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._model import Model

_OPTION = "disturbances (--disturbance)"


@dataclass(frozen=True)
class Channels:
    """A model with m inputs to set and q measured disturbances."""

    model: Model
    steered: Model  # without the measured disturbances
    order: list[int]  # the model's inputs: those that are set, then those that are measured
    feed: Array  # (n + p, q), the columns of B and D for the measured disturbances

    @property
    def measured(self) -> list[int]:
        """The model's inputs that are measured disturbances, in the order in which they were named."""
        return self.order[self.steered.n_inputs :]


def split_inputs(model: Model, disturbances: Any) -> Channels:
    """Set apart the inputs that ``disturbances`` gives by name or by number."""
    names = model.input_names
    if not names:
        raise ParsidError("The model has no inputs, so there is nothing to control it with.")
    if disturbances is None:
        disturbances = []
    elif isinstance(disturbances, str) or not np.iterable(disturbances):
        disturbances = [disturbances]
    measured = [_place(each, names) for each in disturbances]
    if len(set(measured)) < len(measured):
        raise ParsidError(f"{_OPTION} names an input twice. Name each once.")
    kept = [j for j in range(len(names)) if j not in measured]
    if not kept:
        raise ParsidError(f"{_OPTION} names every input, so none is left to control with. Leave one out.")
    steered = model
    if measured:
        steered = Model(
            *(model.A, model.B[:, kept], model.C, model.D[:, kept], model.K),
            dt=model.dt,
            u_offset=model.u_offset[kept],
            y_offset=model.y_offset,
            input_names=[names[j] for j in kept],
            output_names=model.output_names,
            noise_covariance=model.noise_covariance,
            disturbance=model.disturbance,
        )
    return Channels(model, steered, kept + measured, np.vstack([model.B, model.D])[:, measured])


def _place(name: object, names: tuple[str, ...]) -> int:
    if isinstance(name, Integral):
        return _checks.integer(name, f"An input's number in {_OPTION}", least=0, most=len(names) - 1)
    if not isinstance(name, str) or name not in names:
        raise ParsidError(
            f"{_OPTION} names {name!r}, but the model's inputs are {', '.join(names)}."
            f"{_checks.suggestion(name, names)}"
        )
    return names.index(name)
