"""Scoring a model on a frequency response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._frequency import FrequencyData
from parsid.models._base import plain
from parsid.models._continuous import ContinuousModel
from parsid.models._model import Model, require_linear
from parsid.validation._residuals import ResidualTest

_NEGLIGIBLE = 1e-5  # relative errors this small are not tested: their structure is of no consequence


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyValidation:
    """How well a model follows a frequency response. The scores are (outputs,) arrays.

    Attributes
    ----------
    vaf, fit : in percent
        100 (1 - |error|^2 / |response|^2) and 100 (1 - |error| / |response|), over all frequencies and
        inputs. The peaks dominate them.
    relative_error
        The median of |error| / |response|, in which every frequency counts alike.
    noise_ratio
        The errors' size over the noise's, near 1 for a model that misses nothing. The noise is the response's
        variance, or else the errors' own scatter from one frequency to the next.
    predicted, residuals : (frequencies, outputs, inputs) complex arrays
        The model's response, and the measured one less it.
    whiteness : ResidualTest
        Of the errors' phase, against that at the neighbouring frequencies.
    data : FrequencyData
    label : str
        Which data this is.
    notes : tuple of str
        Whatever qualifies the scores.

    Examples
    --------
    >>> import parsid
    >>> measured = parsid.FrequencyData([0, 1], [1, 0.5 - 0.5j])
    >>> parsid.validate(parsid.ContinuousModel(-1, 0.9, 1), measured).fit.round(6)
    array([90.])
    """

    vaf: Array
    fit: Array
    relative_error: Array
    noise_ratio: Array
    predicted: Array
    residuals: Array
    whiteness: ResidualTest
    data: FrequencyData
    label: str
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether the errors look like independent noise."""
        return self.whiteness.passed

    @property
    def description(self) -> str:
        """What the scores measure."""
        return f"frequency response on {self.label}"

    def _summary(self) -> dict[str, Any]:
        """Return the scores in JSON's types."""
        scores = {
            name: getattr(self, name) for name in ("vaf", "fit", "relative_error", "noise_ratio", "notes")
        }
        about = {"description": self.description, "data": self.label, "frequencies": len(self.data)}
        return plain(
            about | scores | {"whiteness": {"passed": self.passed, "p_value": self.whiteness.p_value}}
        )

    def __repr__(self) -> str:
        lines = [f"Fit of the {self.description} ({len(self.data)} frequencies)"]
        for i, name in enumerate(self.data.output_names):
            scores = (
                f"VAF {self.vaf[i]:.2f}%, fit {self.fit[i]:.2f}%, median error {self.relative_error[i]:.2%}"
            )
            lines.append(f"  {name}: {scores if np.isfinite(self.vaf[i]) else 'no score'}")
        lines.append(
            f"  residuals white: {'yes' if self.passed else 'no'} (p = {self.whiteness.p_value.min():.2g})"
        )
        return "\n".join([*lines, *(f"  note: {note}" for note in self.notes)])


def validate_response(
    model: Any, frf: FrequencyData, lags: int, probability: float, label: str
) -> FrequencyValidation:
    """Return what ``validate`` does for a frequency response."""
    linear: Model | ContinuousModel = model if isinstance(model, ContinuousModel) else require_linear(model)
    frf = frf._matched(linear.input_names, linear.output_names)
    if linear.dt is not None:
        frf._check_sample_time(linear.dt)
        if frf.w[-1] * linear.dt > 1.005 * np.pi:
            raise ParsidError(
                "The response goes beyond the model's Nyquist frequency. Select a band below it."
            )
    predicted = linear.frequency_response(frf.w)
    known, notes = np.isfinite(frf.response) & np.isfinite(predicted), []
    if (known != np.isfinite(frf.response)).any():
        notes.append("The model has a pole at a measured frequency, which was not scored.")
    measured = np.where(known, frf.response, 0)
    errors = measured - np.where(known, predicted, 0)
    power = (abs(measured) ** 2).sum(axis=0)
    # Each input's unit is its paths' geometric mean, so that the scores do not depend on units.
    logs = np.log(power, out=np.zeros(power.shape), where=power > 0)
    scale = np.exp(-logs.sum(axis=0) / np.maximum((power > 0).sum(axis=0), 1))
    left, total = (abs(errors) ** 2).sum(axis=0) @ scale, power @ scale
    if frf.variance is None:
        noise = (abs(np.diff(errors, 2, axis=0)) ** 2).sum(axis=0) / 6
    else:
        noise = np.where(known, frf.variance, 0).sum(axis=0)
    for name in np.array(frf.output_names)[total == 0]:
        notes.append(f"The response of {name} is zero or missing, so its scores are undefined (NaN).")
    for note in notes:
        warn(note)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total > 0, left / total, np.nan)
        relative = np.ma.median(np.ma.masked_invalid(abs(errors / measured)), axis=(0, 2)).filled(np.nan)
        ratio = np.sqrt(left / (noise @ scale))
    test = _whiteness(errors * (abs(errors) > _NEGLIGIBLE * abs(measured)), lags, probability)
    scores = 100 * (1 - share), 100 * (1 - np.sqrt(share)), relative, ratio
    return FrequencyValidation(*scores, predicted, frf.response - predicted, test, frf, label, tuple(notes))


def _whiteness(errors: Array, lags: int, probability: float) -> ResidualTest:
    """Return Rayleigh's test on the errors' turn between nearby frequencies. It needs no variance."""
    unit = np.divide(errors, abs(errors), out=np.zeros_like(errors), where=errors != 0)
    steps = np.arange(1, min(lags, max(1, len(errors) // 4)) + 1)
    # The paths of one output share its noise, so each is tested alone and the worst is reported.
    sums = np.array([abs((unit[lag:] * unit[:-lag].conj()).sum(axis=0)) for lag in steps])
    counts = np.maximum([abs(unit[lag:] * unit[:-lag]).sum(axis=0) for lag in steps], 1)
    chances = chdtrc(2 * len(steps), 2 * (sums**2 / counts).sum(axis=0))
    worst = np.arange(len(chances)), chances.argmin(axis=1)
    p_value = np.minimum(chances[worst] * errors.shape[2], 1.0)
    bound = np.sqrt(-np.log(1 - probability) / counts[0][worst])
    passed = bool((p_value * p_value.size > 1 - probability).all())
    return ResidualTest(steps, (sums / counts)[:, *worst], bound, p_value, passed)
