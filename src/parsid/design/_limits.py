"""Bounds on power and on the spectrum, as linear inequalities in a basis's variables."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._bases import Basis, Series
from parsid.design._experiment import Experiment


class Inequalities(NamedTuple):
    """rows @ x <= bounds, named as the user would."""

    name: str
    rows: Array
    bounds: Array


@dataclass(frozen=True, eq=False)
class Limits:
    """The user's limits, as ``design_input`` takes them."""

    max_power: Any = None
    max_output_power: Any = None
    min_spectrum: Any = None
    max_spectrum: Any = None
    max_output_spectrum: Any = None

    @property
    def given(self) -> list[str]:
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    @property
    def caps_power(self) -> bool:
        return any(name.startswith("max") for name in self.given)

    @property
    def frequency_wise(self) -> bool:
        return any(name.endswith("spectrum") for name in self.given)

    def inequalities(self, basis: Basis) -> list[Inequalities]:
        experiment, core = basis.experiment, basis.experiment.loop.core
        found = []
        for name in self.given:
            limit, of_outputs = getattr(self, name), "output" in name
            channels = core.output_names if of_outputs else core.input_names
            if name.endswith("power"):
                rows = basis.powers(basis.responses.y if of_outputs else basis.responses.u)
                spent = np.zeros(len(rows)) if of_outputs else experiment.noise_power
                bounds = positive(limit, name, len(rows))
                if np.ndim(limit) == 0:
                    found.append(Inequalities(name, rows.sum(axis=0)[None], bounds[:1] - spent.sum()))
                    continue
                for channel, row, bound in zip(channels, rows, bounds - spent, strict=True):
                    found.append(Inequalities(f"{name} of {channel}", row[None], bound[None]))
            else:
                rows = basis.densities(basis.responses.y if of_outputs else basis.signal)
                bounds = _density_bounds(limit, name, basis.frequencies / core.dt, len(channels))
                sign, used = (-1 if name.startswith("min") else 1), np.isfinite(bounds)
                found.append(Inequalities(name, sign * rows[used], sign * bounds[used]))
        return found

    def ceiling(self, powers: Array, *, closed: bool) -> Array:
        """Return how far a signal may raise the designed (inputs,) powers and be sure to break no limit."""
        caps = [name for name in self.given if name.startswith("max")]
        if not caps:
            return np.full(len(powers), np.inf)
        if caps != ["max_power"] or closed or not powers.any():
            return powers
        limit = positive(self.max_power, "max_power", len(powers))
        return np.maximum(powers, limit if np.ndim(self.max_power) else limit * powers / powers.sum())

    def white_range(self, experiment: Experiment) -> tuple[float, float]:
        """Return roughly how far the reference's power must be, and may be, multiplied."""
        basis = Series(experiment, 0)
        white, low, high = np.eye(len(experiment.reference)).ravel(), 0.0, np.inf
        for _, rows, bounds in self.inequalities(basis):
            values = rows @ white
            used = values * bounds > 0
            if used.any():
                level = float(np.median(bounds[used] / values[used]))
                low, high = (low, min(high, level)) if bounds[used][0] > 0 else (max(low, level), high)
        return low, high


def positive(value: Any, name: str, size: int) -> Array:
    """Return ``size`` positive numbers; one stands for all."""
    values = _checks.vector(value, name, size)
    if (values <= 0).any():
        raise ParsidError(f"{name} must be positive, not {value!r}.")
    return values


def _density_bounds(limit: Any, name: str, w: Array, channels: int) -> Array:
    try:
        values = np.asarray(limit(w) if callable(limit) else limit, dtype=float)
        each = values[:, None] if callable(limit) and values.ndim == 1 else values
        bounds = np.broadcast_to(each, (len(w), channels))
    except (TypeError, ValueError) as error:
        raise ParsidError(
            f"{name} must be a number, one for each of {channels} channels, or a function from an array of "
            f"frequencies to a (frequencies,) or (frequencies, {channels}) array ({error})."
        ) from None
    if not (bounds >= 0).all() or (name.startswith("min") and np.isinf(bounds).any()):
        raise ParsidError(
            f"{name} must be zero or positive at every frequency; only a maximum may be infinite."
        )
    return bounds
