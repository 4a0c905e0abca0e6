"""A measured frequency response."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import _texts, channel_names, describe_channels
from parsid.data._limits import MAX_CHANNELS

_ROUNDED = 1 + 1e-5  # Nyquist's frequency, as a file of six digits has it
_FIELDS = (
    *("w", "response", "dt", "variance", "coherence"),
    *("input_names", "output_names", "input_units", "output_units", "notes"),
)


class FrequencyData:
    """The complex response from each input to each output, at any frequencies.

    Parameters
    ----------
    w : (frequencies,) array
        In radians per time unit, in any order. They are sorted.
    response : (frequencies,), (frequencies, outputs) or (frequencies, outputs, inputs) complex array
        NaN marks a value that was not measured.
    dt : float, optional
        The sample time of a discrete-time response. None is continuous time.
    variance : number, or array shaped like ``response`` or ``w``, optional
        The mean squared modulus of each value's error. Without it, a fit estimates the noise itself.
    coherence : (frequencies,) or (frequencies, outputs) array, optional
        The share of each output's power that the inputs explain. It is only drawn.
    input_names, output_names, input_units, output_units : sequence of str, optional
        Names default to u1, u2, ... and y1, y2, ...
    notes : sequence of str
        How the response was measured or read.

    Attributes
    ----------
    response, variance : (frequencies, outputs, inputs) arrays; the variance may be None

    Examples
    --------
    >>> w = np.geomspace(0.1, 10, 50)
    >>> FrequencyData(w, 1 / (1 + 1j * w))
    FrequencyData(50 frequencies from 0.1 to 10 rad per time unit, u1 -> y1, continuous time)
    """

    dt_assumed = False

    def __init__(
        self,
        w: Any,
        response: Any,
        dt: float | None = None,
        *,
        variance: Any = None,
        coherence: Any = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        input_units: Sequence[str] | None = None,
        output_units: Sequence[str] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        self.dt = None if dt is None else _checks.number(dt, "dt", above=0)
        given = _frequencies(w, self.dt)
        rising = np.argsort(given, kind="stable")
        self.w, self.response = given[rising], _response(response, len(given))[rising]
        count, p, m = self.response.shape
        if m + p > MAX_CHANNELS:
            raise ParsidError(f"{m + p} channels are over the limit of {MAX_CHANNELS}. Choose fewer.")
        self.variance: Array | None = None
        self.coherence: Array | None = None
        if variance is not None:
            self.variance = _per_value(variance, "variance", (count, p, m))[rising]
            if not (self.variance[~np.isnan(self.response)] >= 0).all():
                raise ParsidError("variance must be a number of at least 0 wherever there is a response.")
        if coherence is not None:
            self.coherence = _per_value(coherence, "coherence", (count, p))[rising]
            if ((self.coherence < 0) | (self.coherence > _ROUNDED)).any():
                raise ParsidError("coherence must lie between 0 and 1.")
        self.input_names = channel_names(input_names, m, "input")
        self.output_names = channel_names(output_names, p, "output")
        self.input_units = ("",) * m if input_units is None else _texts(input_units, m, "input_units")
        self.output_units = ("",) * p if output_units is None else _texts(output_units, p, "output_units")
        self.notes = _texts(notes, None, "notes")

    @classmethod
    def from_control(cls, frd: Any) -> "FrequencyData":
        """Take ``frd``, a python-control ``FrequencyResponseData``, with its sample time and names.

        Examples
        --------
        >>> import control
        >>> FrequencyData.from_control(control.frd([1, 0.5j], [1, 2], inputs="force")).input_names
        ('force',)
        """
        if not _is_frd(frd):
            raise ParsidError(f"Expected python-control's FrequencyResponseData, not {type(frd).__name__}.")
        if frd.dt is True:
            raise ParsidError("The response is in discrete time but has no sample time. Set its dt.")
        values = frd.frdata if hasattr(frd, "frdata") else frd.fresp
        names = {"input_names": frd.input_labels, "output_names": frd.output_labels}
        return cls(frd.omega, np.moveaxis(values, -1, 0), frd.dt or None, **names)

    @property
    def n_inputs(self) -> int:
        """Number of inputs."""
        return self.response.shape[2]

    @property
    def n_outputs(self) -> int:
        """Number of outputs."""
        return self.response.shape[1]

    @property
    def frequency(self) -> Array:
        """(frequencies,) in cycles per time unit: hertz, if time is in seconds."""
        return self.w / (2 * np.pi)

    def replace(self, **changes: Any) -> "FrequencyData":
        """Return a copy with ``changes`` to the constructor's arguments.

        Examples
        --------
        >>> FrequencyData([1, 2], [1, 0.5j]).replace(dt=0.1).dt
        0.1
        """
        copy = FrequencyData(**{**{name: getattr(self, name) for name in _FIELDS}, **changes})
        copy.dt_assumed = self.dt_assumed
        return copy

    def band(self, low: float | None = None, high: float | None = None) -> "FrequencyData":
        """Return the part from ``low`` to ``high``, in radians per time unit; None leaves that end open.

        Examples
        --------
        >>> FrequencyData([1, 2, 3], [1, 1j, -1]).band(1.5).w
        array([2., 3.])
        """
        low = 0.0 if low is None else _checks.number(low, "The band's lower end", least=0)
        high = np.inf if high is None else _checks.number(high, "The band's upper end", least=0)
        inside = (self.w * _ROUNDED >= low) & (self.w <= high * _ROUNDED)
        if not inside.any():
            first, last = self.w[[0, -1]]
            raise ParsidError(
                f"The band holds none of the frequencies, which run from {first:.4g} to {last:.4g} radians "
                f"({first / (2 * np.pi):.4g} to {last / (2 * np.pi):.4g} cycles) per time unit."
            )
        return self[inside]

    def __len__(self) -> int:
        return len(self.w)

    def __getitem__(self, lines: Any) -> "FrequencyData":
        if not isinstance(lines, slice) and np.ndim(lines) != 1:
            raise ParsidError("Index FrequencyData with a slice, a mask or a list, or use its band method.")
        arrays = {name: getattr(self, name) for name in ("w", "response", "variance", "coherence")}
        return self.replace(**{name: part[lines] for name, part in arrays.items() if part is not None})

    def __iter__(self) -> Any:
        raise TypeError("FrequencyData is not iterable: use its w and response.")

    def __repr__(self) -> str:
        time = "continuous time" if self.dt is None else f"dt={self.dt:g}"
        return (
            f"FrequencyData({len(self)} frequencies from {self.w[0]:.4g} to {self.w[-1]:.4g} rad per time "
            f"unit, {describe_channels(self.input_names, self.output_names)}, {time})"
        )

    def _channels(self, inputs: Sequence[int], outputs: Sequence[int]) -> "FrequencyData":
        """Return these channels, in this order."""
        changes: dict[str, Any] = {"response": self.response[:, outputs][:, :, inputs]}
        if self.variance is not None:
            changes["variance"] = self.variance[:, outputs][:, :, inputs]
        if self.coherence is not None:
            changes["coherence"] = self.coherence[:, outputs]
        for role, chosen in (("input", inputs), ("output", outputs)):
            for name in (f"{role}_names", f"{role}_units"):
                changes[name] = [getattr(self, name)[index] for index in chosen]
        return self.replace(**changes)

    def _check_sample_time(self, dt: float) -> None:
        if not np.isclose(self.dt or dt, dt, rtol=5e-3, atol=0):
            raise ParsidError(f"The response has sample time {self.dt:g}, but the model has {dt:g}.")

    def _matched(self, inputs: Sequence[str], outputs: Sequence[str]) -> "FrequencyData":
        """Return the channels in a model's order: by name if the names are the same, or else as they are."""
        if (self.n_inputs, self.n_outputs) != (len(inputs), len(outputs)):
            raise ParsidError(
                f"The response has {self.n_inputs} inputs and {self.n_outputs} outputs, but the model has "
                f"{len(inputs)} and {len(outputs)} ({describe_channels(inputs, outputs)})."
            )
        orders = [
            [own.index(name) for name in (wanted if sorted(wanted) == sorted(own) else own)]
            for wanted, own in ((inputs, self.input_names), (outputs, self.output_names))
        ]
        return self._channels(*orders)


def as_frequency_data(data: object, band: Any = None) -> FrequencyData | None:
    """Return the ``band`` of ``data`` as a ``FrequencyData`` if it is a frequency response, or else None."""
    frf = FrequencyData.from_control(data) if _is_frd(data) else data
    if not isinstance(frf, FrequencyData):
        return None
    if band is not None and np.shape(band) != (2,):
        raise ParsidError(f"band must be two frequencies, (low, high), not {band!r}.")
    return frf if band is None else frf.band(*band)


def refuse_for_record(**options: object) -> None:
    """Refuse the options of a frequency response that were given with a record in time."""
    for name, value in options.items():
        if value is not None:
            raise ParsidError(
                f"{name} goes with a frequency response. Get one with parsid.frequency_response(data)."
            )


def _is_frd(value: object) -> bool:
    return hasattr(value, "omega") and hasattr(value, "output_labels")


def _frequencies(w: Any, dt: float | None) -> Array:
    given = _checks.floats(w, "w")
    if given.size == 0 or given.squeeze().ndim > 1:
        raise ParsidError(f"w must be a list of one or more frequencies, not of shape {given.shape}.")
    if given.min() < 0:
        raise ParsidError(
            f"w holds {given.min():g}. Leave out negative frequencies: a real plant's response there is the "
            "conjugate of that at positive ones."
        )
    if dt is not None and given.max() * dt > np.pi * _ROUNDED:
        raise ParsidError(
            f"The frequency reaches {given.max():.6g} radians per time unit, above Nyquist's frequency "
            f"{np.pi / dt:.6g} for dt={dt:g}. Check its unit, or leave out dt (--dt) for continuous time."
        )
    return given.ravel()


def _response(response: Any, count: int) -> Array:
    try:
        values: Array = np.ma.filled(np.ma.array(response, dtype=complex, copy=True), np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise ParsidError(f"response must be an array of complex numbers ({error}).") from None
    if not 1 <= values.ndim <= 3 or len(values) != count or values.size == 0:
        raise ParsidError(
            f"response must have shape ({count}, outputs, inputs), with the {count} frequencies along axis "
            f"0, not {values.shape}."
        )
    if np.isinf(values).any():
        raise ParsidError(
            f"response is infinite at index {np.argwhere(np.isinf(values))[0, 0]}. Use NaN there."
        )
    return np.asarray(values).reshape(*values.shape, *[1] * (3 - values.ndim))


def _per_value(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    given = _checks.floats(values, name, gaps=True)
    if given.shape != shape[: given.ndim]:
        raise ParsidError(f"{name} must be one number or have shape {shape}, not {given.shape}.")
    return np.array(np.broadcast_to(given.reshape(given.shape + (1,) * (len(shape) - given.ndim)), shape))
