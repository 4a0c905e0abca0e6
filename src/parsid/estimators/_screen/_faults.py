"""Spikes, wild values, and frozen or clipped stretches.

Each is found in two steps. Its shape makes it a suspect. It is masked only if the other signals do not
explain it, so a hammer blow, a pulse response or a plant at rest stays as it is.
"""

import copy
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parsid import _checks
from parsid._errors import warn
from parsid._types import Array
from parsid.data._data import Data, require_data
from parsid.estimators import _thresholds as T
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._screen._regression import lagged, surprises, typical
from parsid.numerics._signals import interpolate_gaps, spread
from parsid.numerics._threads import single_threaded

_NEIGHBOURS = 12  # on each side, which show how lively the signal is there
_INPUT_COLUMNS = 48
_ROUNDING = 1e-9  # of a signal's spread


@dataclass(frozen=True)
class Fault:
    """Samples of one signal that were masked, counted from 0 over all runs."""

    signal: str
    kind: str
    samples: list[int]

    def __str__(self) -> str:
        first, count = self.samples[0], len(self.samples)
        where = f"sample {first}" if count == 1 else f"{count} samples, from sample {first}"
        return f"{self.signal} {self.kind} ({where})"


@single_threaded()
def screen(data: Data) -> Data:
    """Return ``data`` with broken samples marked as missing, and warn about them.

    It finds spikes and wild values in inputs and outputs, and stretches where an output is frozen or clipped.
    ``identify`` does this itself.

    Examples
    --------
    >>> import warnings, parsid
    >>> _, data = parsid.plants.heater()  # simulated
    >>> data.y[101] = 0
    >>> with warnings.catch_warnings(action="ignore"):
    ...     parsid.screen(data).y[101]
    array([nan])
    """
    return masked(require_data(data))[0]


def screened(prepared: Prepared, wanted: bool, *, clipping: bool = True) -> tuple[Prepared, list[Fault]]:
    """Return the record prepared again without its broken samples, if that is ``wanted``, and those."""
    if not _checks.flag(wanted, "screen"):
        return prepared, []
    data, faults = masked(prepared.data, clipping=clipping)
    if not faults:
        return prepared, faults
    fixed = prepared.orders[0] if prepared.orders[0] > 1 else None
    return prepare(data, fixed, prepared.orders[-1]), faults


def masked(data: Data, *, clipping: bool = True) -> tuple[Data, list[Fault]]:
    """Return what ``screen`` does, and the faults. Without ``clipping`` a saturation is no fault."""
    u, y, faults = find_faults(data, clipping=clipping)
    if not faults:
        return data, []
    text = f"Left out as broken: {'; '.join(map(str, faults))}."
    warn(f"{text} To keep them, pass screen=False (--no-screen).")
    cleaned = copy.copy(data)
    cleaned.u, cleaned.y, cleaned.notes = u, y, (*data.notes, text)
    return cleaned, faults


def find_faults(data: Data, *, clipping: bool = True) -> tuple[Array, Array, list[Fault]]:
    """Return the inputs and outputs with NaN for their broken samples, and the faults."""
    lengths, u, y, faults = [len(run) for run in data.runs], data.u.copy(), data.y.copy(), []

    def mask(signal: Array, column: int, name: str, kind: str, found: Array) -> None:
        if 0 < found.sum() < T.MOST_MASKED * (~np.isnan(signal[:, column])).sum():
            signal[found, column] = np.nan
            faults.append(Fault(name, kind, np.flatnonzero(found).tolist()))

    if len(data) < 2 * _NEIGHBOURS or np.isnan(y).all(axis=0).any():
        return u, y, faults
    spiky = np.column_stack([_spikes(channel, lengths) for channel in y.T])
    for column, name in enumerate(data.input_names):
        mask(u, column, name, "has a wild value", _wild_inputs(u, y, spiky, column, lengths))
    for column, name in enumerate(data.output_names):
        mask(y, column, name, "has a spike", _unexplained(u, y[:, column], spiky[:, column], lengths))
        for kind, found in _stuck(u, y[:, column], lengths).items():
            mask(y, column, name, kind, found & (clipping or kind != "is clipped"))
    return u, y, faults


def _around(values: Array, reach: int) -> Array:
    return sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)


def _known_parts(channel: Array, lengths: list[int]) -> list[Array]:
    """Return the indices of each run's known samples, for the runs that have enough to judge by."""
    parts = np.split(np.arange(len(channel)), np.cumsum(lengths)[:-1])
    return [known for part in parts if len(known := part[~np.isnan(channel[part])]) > _NEIGHBOURS + 1]


def _spikes(channel: Array, lengths: list[int]) -> Array:
    """Mark the samples that stand out from their neighbours on both sides."""
    found = np.zeros(len(channel), dtype=bool)
    for known in _known_parts(channel, lengths):
        values = channel[known]
        changes, excess = (
            np.abs(np.diff(values)),
            np.abs(values - np.median(_around(values, T.SPIKE_WIDTH), 1)),
        )
        if not changes.any():
            continue
        least = max(np.quantile(changes, 0.75), changes[changes > 0].min(), _ROUNDING * np.ptp(values))
        places = np.flatnonzero(excess > T.SPIKE_SIZE * least)
        local = np.quantile(_around(np.append(changes, changes[-1]), _NEIGHBOURS)[places], 0.7, axis=1)
        places = places[excess[places] > T.SPIKE_SIZE * local]
        # A run may open far from rest. A logger's placeholder is exactly 0, and then the response follows.
        later = np.ptp(np.quantile(values[T.SPIKE_WIDTH :], [0.02, 0.98]))
        placeholder = (values[places] == 0) & (later > excess[places] / 2) & (values[T.SPIKE_WIDTH] != 0)
        found[known[places]] = (
            (places >= T.SPIKE_WIDTH) | placeholder | (excess[places] > T.WILD_START * later)
        )
    return found


def _errors(u: Array, y: Array, rows: Array, lengths: list[int], past: Array | None = None) -> Array:
    """Return the one-step errors of one output, from the inputs and from ``past``, by default its own."""
    lags = int(np.clip(min(_INPUT_COLUMNS, rows.sum() // 8) // max(u.shape[1], 1), 1, _INPUT_COLUMNS))
    own = interpolate_gaps((y if past is None else past)[:, None])
    regressors = [
        lagged(interpolate_gaps(u), range(lags), lengths),
        lagged(own, range(1, 1 + min(T.SCREEN_LAGS, rows.sum() // 8)), lengths),
    ]
    return surprises(np.nan_to_num(y), regressors, rows & ~np.isnan(y))


def _wild_inputs(u: Array, y: Array, spiky: Array, column: int, lengths: list[int]) -> Array:
    """Mark the input's lone extremes, if the outputs are easier to explain without them."""
    channel, found = u[:, column], np.zeros(len(u), dtype=bool)
    for known in _known_parts(channel, lengths):
        values = channel[known]
        smooth = np.median(_around(values, T.SPIKE_WIDTH), axis=1)
        low, high = min(smooth.min(), np.quantile(values, 0.02)), max(smooth.max(), np.quantile(values, 0.98))
        if high > low:
            found[known] = np.maximum(low - values, values - high) > T.WILD_INPUT * (high - low)
    if not found.any():
        return found
    without, evidence = u.copy(), 0.0
    without[found, column] = np.nan
    for output, past in zip(y.T, np.where(spiky, np.nan, y).T, strict=True):
        rows = ~np.isnan(output)
        kept, left_out = (
            np.mean(_errors(each, output, rows, lengths, past)[rows] ** 2) for each in (u, without)
        )
        evidence += rows.sum() * np.log((kept + 1e-300) / (left_out + 1e-300))
    # Any lone value buys a free fit of the samples after it, so a true one has to gain more than that.
    return found & (evidence > -_INPUT_COLUMNS * np.log(len(y)))


def _unexplained(u: Array, y: Array, suspects: Array, lengths: list[int]) -> Array:
    """Mark the suspects that the inputs do not explain."""
    if not suspects.any():
        return suspects
    without, rows = np.where(suspects, np.nan, y), ~np.isnan(y)
    size = np.abs(y - interpolate_gaps(without[:, None])[:, 0])
    left = np.abs(_errors(u, y, rows, lengths, past=without))
    # In an opening sample the regression has no past to go by.
    opening = (
        lagged(np.arange(len(y))[:, None], [T.SPIKE_WIDTH], lengths)[:, 0] > np.arange(len(y)) - T.SPIKE_WIDTH
    )
    # What a sudden disturbance sets ringing is no spike: the samples after it follow from it.
    after = ~suspects & rows & (lagged(1.0 * suspects[:, None], [1, 2], lengths).sum(axis=1) > 0)
    calm = rows & ~suspects & ~after
    following = np.abs(_errors(u, without, calm, lengths))
    echo = np.r_[np.where(after, following, 0.0)[1:], 0.0]
    opening &= typical(following[calm]) > 1e3 * _ROUNDING * spread(y[:, None])[0]  # a simulation starts at 0
    return suspects & (opening | ((left > T.UNEXPLAINED * size) & (echo < T.UNEXPLAINED * size)))


def _stuck(u: Array, y: Array, lengths: list[int]) -> dict[str, Array]:
    """Mark the stretches in which a lively output stops dead, where the plant would have gone on."""
    suspects, limits = [], (np.nanmin(y), np.nanmax(y))
    for known in _known_parts(y, lengths):
        changes = np.abs(np.diff(y[known]))
        if not changes.any():
            continue
        starts = np.r_[0, np.flatnonzero(changes) + 1]
        least = max(1.5 * changes[changes > 0].min(), 0.2 * np.median(changes[changes > 0]))
        counts = np.diff(starts, append=len(known))
        shortest = T.SHORTEST_FREEZE * max(1.0, np.quantile(counts, 0.95, method="lower") / 2)
        long = counts >= np.where(np.isin(y[known[starts]], limits), T.SPIKE_WIDTH, shortest)
        for first, count in zip(starts[long], counts[long], strict=True):
            if first > 0:
                before = changes[max(first - _NEIGHBOURS, 0) : first]
                rest = changes[first + count - 1 : first + count]  # the jump at which it comes back
                if np.median(before) >= least or (rest > 2 * T.SPIKE_SIZE * max(before.max(), least)).any():
                    suspects.append(known[first : first + count + 1])
    found = {kind: np.zeros(len(y), dtype=bool) for kind in ("is clipped", "is frozen")}
    if not suspects:
        return found
    rows = ~np.isnan(y)
    rows[np.concatenate(suspects)] = False
    errors, inputs = np.abs(_errors(u, y, rows, lengths)), interpolate_gaps(u)
    noise = typical(errors[rows]) + _ROUNDING * spread(y[:, None])[0]
    for kind, marks in found.items():
        own = [each for each in suspects if (y[each[0]] in limits) == (kind == "is clipped")]
        # Clipping is one fault however often it happens, and each freeze is another.
        for group in [own] if own and kind == "is clipped" else [[each] for each in own]:
            samples = np.concatenate(group)
            held = np.concatenate([each[y[each] == y[each[0]]] for each in group])
            odd = errors[samples].max() > T.FAULT_SIZE * noise or errors[samples].mean() > 2 * noise
            # Noise would show in the stretch, so silence while the input moves is evidence too.
            noisy = noise > 2 * np.abs(np.diff(np.unique(y[rows]))).min(
                initial=np.inf
            ) and noise > 1e-6 * np.ptp(limits)
            driven = (np.ptp(inputs[held], axis=0) > np.ptp(inputs, axis=0) / 2).any()
            marks[held] |= len(held) >= T.SHORTEST_FREEZE and bool(odd or (noisy and driven))
    return found
