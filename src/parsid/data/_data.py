"""Sampled inputs and outputs of one or more experiments."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._limits import MAX_CHANNELS

_SAMPLED = ("u", "y", "u_filled", "y_filled")


class Data:
    """Inputs and outputs on a regular time grid, in the user's units.

    Parameters
    ----------
    u : (samples,) or (samples, inputs) array, or None
        NaN marks a missing sample. None means that there is no measured input.
    y : (samples,) or (samples, outputs) array
    dt : float
        Time between samples.
    u_before : number or (inputs,) array, optional
        The level at which the input was held before the record, with the plant at rest. It is needed when
        logging began at the step.
    input_names, output_names, input_units, output_units : sequence of str, optional
        Names default to pandas labels, or else to u1, u2, ... and y1, y2, ...
    notes : sequence of str
        What was repaired on the way here.
    u_filled, y_filled : bool arrays shaped like ``u`` and ``y``, optional
        True where a value is an estimate and not a measurement.

    Attributes
    ----------
    u : (samples, inputs) array, with no columns if there is no input
    y : (samples, outputs) array
        With several runs both list the runs one under another; ``runs`` keeps them apart.
    dt_assumed : bool
        Whether the data was read from a file that gives no sample time, so that ``dt`` was taken as 1.

    Examples
    --------
    >>> data = Data([0, 1, 1, 1], [0, 0, 1, float("nan")], dt=0.5)
    >>> data
    Data(4 samples, u1 -> y1, dt=0.5, 1 missing)
    >>> data[:3].has_gaps
    False
    """

    dt_assumed = False

    def __init__(
        self,
        u: Any,
        y: Any,
        dt: float = 1.0,
        *,
        u_before: Any = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        input_units: Sequence[str] | None = None,
        output_units: Sequence[str] | None = None,
        notes: Iterable[str] = (),
        u_filled: Any = None,
        y_filled: Any = None,
    ) -> None:
        if y is None:
            raise ParsidError("y is None. For data without an input write Data(None, y).")
        self.y = _channels(y, "y")
        self.u = np.empty((len(self.y), 0)) if u is None else _channels(u, "u")
        if self.y.size == 0:
            raise ParsidError("y is empty: give at least one sample of one output.")
        if len(self.u) != len(self.y):
            raise ParsidError(
                f"u has {len(self.u)} samples and y has {len(self.y)}. Give both the shape "
                "(samples, channels), with NaN for a missing sample."
            )
        m, p = self.n_inputs, self.n_outputs
        if m + p > MAX_CHANNELS:
            raise ParsidError(f"{m + p} channels are over the limit of {MAX_CHANNELS}. Choose fewer.")
        self.dt = _checks.number(dt, "dt", above=0)
        self.input_names = channel_names(_labels(u) if input_names is None else input_names, m, "input")
        self.output_names = channel_names(_labels(y) if output_names is None else output_names, p, "output")
        self.input_units = ("",) * m if input_units is None else _texts(input_units, m, "input_units")
        self.output_units = ("",) * p if output_units is None else _texts(output_units, p, "output_units")
        self.notes = _texts(notes, None, "notes")
        self.u_filled = _marks(u_filled, self.u, "u_filled")
        self.y_filled = _marks(y_filled, self.y, "y_filled")
        self._lengths: tuple[int, ...] = (len(self.y),)
        self._before = np.full((1, m), np.nan)  # a row for each run
        if u_before is not None:
            if m == 0:
                raise ParsidError(
                    "u_before (--input-before) is the input's level before the record, but there is no input."
                )
            self._before[0] = _checks.vector(u_before, "u_before", m)

    @classmethod
    def from_frame(cls, frame: Any, inputs: Any = None, outputs: Any = None, **options: Any) -> "Data":
        """Take columns of a pandas DataFrame, with the choices and repairs of ``parsid.read``.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"heater": [0, 1, 1], "temp": [20.0, 20.0, 21.5]})
        >>> Data.from_frame(frame, inputs="heater", outputs="temp", dt=2)
        Data(3 samples, heater -> temp, dt=2)
        """
        from parsid.data._frame import read_frame

        u_before = options.pop("u_before", None)
        reading = read_frame(frame, inputs, outputs, **options)
        data = from_runs(reading.arguments(), u_before, dt_assumed=reading.timing.dt is None)
        if reading.repairs.doubts:
            warn(" ".join(reading.repairs.doubts))
        return data

    @property
    def n_inputs(self) -> int:
        """Number of inputs."""
        return self.u.shape[1]

    @property
    def n_outputs(self) -> int:
        """Number of outputs."""
        return self.y.shape[1]

    @property
    def u_before(self) -> Array | None:
        """(inputs,) level before the record, or None. For several runs (runs, inputs), NaN if not given."""
        if np.isnan(self._before).all():
            return None
        return self._before.copy() if len(self._before) > 1 else self._before[0].copy()

    @property
    def has_gaps(self) -> bool:
        """Whether any sample is missing."""
        return bool(np.isnan(self.y).any() or np.isnan(self.u).any())

    @property
    def time(self) -> Array:
        """(samples,) time since the start of each sample's run."""
        return np.concatenate([np.arange(length) * self.dt for length in self._lengths])

    @property
    def runs(self) -> tuple["Data", ...]:
        """The separate experiments, each a ``Data`` with one run."""
        if len(self._lengths) == 1:
            return (self,)
        ends = np.cumsum(self._lengths)
        parts = zip(ends, self._lengths, self._before, strict=True)
        return tuple(self._part(end - length, end, before) for end, length, before in parts)

    def split(self, fraction: float) -> tuple["Data", "Data"]:
        """Return the first ``fraction`` of every run, and the rest of every run.

        Examples
        --------
        >>> [len(part) for part in Data(None, range(10)).split(0.7)]
        [7, 3]
        """
        fraction = _checks.number(fraction, "fraction", above=0, below=1)
        cuts = [(run, max(1, round(fraction * len(run)))) for run in self.runs]
        rest = [run[cut:] for run, cut in cuts if cut < len(run)]
        if not rest:
            raise ParsidError(f"Nothing is left after the first {fraction:.0%} of {len(self)} samples.")
        return merge(*(run[:cut] for run, cut in cuts)), merge(*rest)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, samples: slice) -> "Data":
        if not isinstance(samples, slice):
            raise ParsidError("Index Data with a slice of samples, as in data[100:200], or use data.runs.")
        if len(self._lengths) > 1:
            raise ParsidError("A slice of several runs is ambiguous. Slice data.runs[i], or use data.split.")
        try:
            start, stop, step = samples.indices(len(self))
        except (TypeError, ValueError):
            raise ParsidError(
                "A slice of Data counts whole samples, not time, as in data[100:200]."
            ) from None
        if step != 1:
            raise ParsidError("A slice with a step would alias the signals. Filter and resample them first.")
        if stop <= start:
            raise ParsidError(f"The slice selects none of the {len(self)} samples.")
        return self._part(start, stop, self._before[0] + (np.nan if start else 0.0))

    def __iter__(self) -> Any:
        raise TypeError("Data is not iterable: use data.runs, data.u or data.y.")

    def _part(self, start: int, stop: int, before: Array) -> "Data":
        part = copy.copy(self)
        for name in _SAMPLED:
            setattr(part, name, getattr(self, name)[start:stop].copy())
        part._lengths, part._before = (len(part.y),), before[None]
        return part

    def __repr__(self) -> str:
        runs = f" in {len(self._lengths)} runs" if len(self._lengths) > 1 else ""
        counts = {
            "missing": np.isnan(self.u).sum() + np.isnan(self.y).sum(),
            "filled": self.u_filled.sum() + self.y_filled.sum(),
        }
        extra = "".join(f", {count} {word}" for word, count in counts.items() if count)
        channels = describe_channels(self.input_names, self.output_names)
        return f"Data({len(self)} samples{runs}, {channels}, dt={self.dt:g}{extra})"


def merge(*experiments: Data) -> Data:
    """Collect experiments on one plant as separate runs, each with its own initial state.

    Channels are matched by name where the names are the same in another order, and otherwise by position.

    Examples
    --------
    >>> merge(Data([1, 2], [3, 4]), Data([5, 6, 7], [8, 9, 10]))
    Data(5 samples in 2 runs, u1 -> y1, dt=1)
    """
    if not experiments:
        raise ParsidError("merge needs at least one Data.")
    first = require_data(experiments[0])
    parts = [
        aligned(require_data(other), first.input_names, first.output_names, first.dt, "the first run")
        for other in experiments
    ]
    for part in parts:
        pairs = zip(first.input_units + first.output_units, part.input_units + part.output_units, strict=True)
        for unit, other in pairs:
            if unit and other and unit != other:
                raise ParsidError(f"One run is in {unit} and another in {other}. Convert them to one unit.")
    merged = copy.copy(first)
    for name in (*_SAMPLED, "_before"):
        setattr(merged, name, np.concatenate([getattr(part, name) for part in parts]))
    merged._lengths = tuple(length for part in parts for length in part._lengths)
    merged.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return merged


def from_runs(arguments: Sequence[dict[str, Any]], u_before: Any, *, dt_assumed: bool) -> Data:
    """Return the ``Data`` that has one run for each set of arguments."""
    parts = [Data(**each, u_before=u_before) for each in arguments]
    data = parts[0] if len(parts) == 1 else merge(*parts)
    data.dt_assumed = dt_assumed
    return data


def require_data(data: object) -> Data:
    """Return ``data`` if it is a ``Data``."""
    if hasattr(data, "coherence"):
        raise ParsidError(
            "Expected Data in time, not FrequencyData. identify, refine and validate take either."
        )
    if not isinstance(data, Data):
        raise ParsidError(
            f"Expected Data, not {type(data).__name__}. Use parsid.Data(u, y, dt) or parsid.read(path, ...)."
        )
    return data


def aligned(data: Data, inputs: Sequence[str], outputs: Sequence[str], dt: float, owner: str) -> Data:
    """Return ``data`` with its channels in ``owner``'s order, after checking their number and ``dt``."""
    if (data.n_inputs, data.n_outputs) != (len(inputs), len(outputs)):
        raise ParsidError(
            f"The data has {data.n_inputs} inputs and {data.n_outputs} outputs, but {owner} has "
            f"{len(inputs)} and {len(outputs)} ({describe_channels(inputs, outputs)})."
        )
    # Sample times estimated from jittery clocks differ a little between files.
    if not math.isclose(data.dt, dt, rel_tol=5e-3):
        raise ParsidError(
            f"The data has sample time {data.dt:g}, but {owner} has {dt:g}. Set dt (--dt), or resample "
            "the data."
        )
    result = copy.copy(data)
    for signal, role, wanted in (("u", "input", inputs), ("y", "output", outputs)):
        names, units = getattr(data, f"{role}_names"), getattr(data, f"{role}_units")
        if tuple(wanted) != names and sorted(wanted) == sorted(names):
            columns = [names.index(name) for name in wanted]
            for name in (signal, f"{signal}_filled", *["_before"] * (signal == "u")):
                setattr(result, name, np.ascontiguousarray(getattr(data, name)[:, columns]))
            setattr(result, f"{role}_names", tuple(wanted))
            setattr(result, f"{role}_units", tuple(units[column] for column in columns))
    return result


def channel_names(names: Sequence[str] | None, count: int, role: str) -> tuple[str, ...]:
    """Return ``count`` distinct names for the role "input" or "output", numbered if none are given."""
    if names is None:
        return tuple(f"{'u' if role == 'input' else 'y'}{index + 1}" for index in range(count))
    texts = _texts(names, count, f"{role}_names")
    if len(set(texts)) < count:
        raise ParsidError(f"The {role} names {list(texts)} repeat. Give each channel its own name.")
    return texts


def describe_channels(inputs: Sequence[str], outputs: Sequence[str]) -> str:
    """Return "heater, fan -> temp"."""
    return f"{', '.join(inputs) or 'no input'} -> {', '.join(outputs)}"


def _texts(values: Any, count: int | None, name: str) -> tuple[str, ...]:
    texts = (values,) if isinstance(values, str) or not isinstance(values, Iterable) else tuple(values)
    if count not in (None, len(texts)) or not all(isinstance(text, str) for text in texts):
        wanted = "strings" if count is None else f"{count} strings, one for each channel"
        raise ParsidError(f"{name} must be {wanted}, not {values!r}.")
    return tuple(map(str, texts))


def _labels(values: Any) -> list[str] | None:
    """Return the names of a pandas Series or DataFrame, if they can serve as channel names."""
    labels = list(getattr(values, "columns", [getattr(values, "name", None)]))
    usable = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return labels if usable else None


def _channels(values: Any, name: str) -> Array:
    array = _checks.signal(values, name, gaps=True)
    samples, channels = array.shape
    if channels > max(samples, 16):
        raise ParsidError(
            f"{name} has shape {array.shape}, but time runs along axis 0: the shape wanted is "
            f"(samples, channels), here ({channels}, {samples}). Pass its transpose."
        )
    return array


def _marks(marks: Any, signal: Array, name: str) -> Array:
    if marks is None:
        return np.zeros(signal.shape, dtype=bool)
    array = _checks.signal(marks, name, channels=signal.shape[1])
    if len(array) != len(signal):
        raise ParsidError(f"{name} must have shape {signal.shape}, not {array.shape}.")
    return array != 0
