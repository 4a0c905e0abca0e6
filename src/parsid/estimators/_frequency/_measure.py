"""The frequency response of a record, without a model."""

import numpy as np
from scipy import fft, ndimage

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data, require_data
from parsid.data._frequency import FrequencyData
from parsid.estimators._frequency._local import LineEstimate, least_width, local_polynomial, regress
from parsid.estimators._frequency._records import (
    Spectra,
    find_period,
    is_brief,
    periodic_spectra,
    transient_spectra,
)
from parsid.numerics._threads import single_threaded
from parsid.solvers._rational._problem import squared

_FREEDOM = 24  # errors behind each variance, which is then known to 20%: noisier weights would spoil a fit
_ABOVE_NOISE = 30.0  # an input line with this power over its noise biases the response by 3% at most
_FAINT = 1e-10  # of the strongest line's power: only rounding or leakage
_GAP = 100.0  # a jump in the sorted powers that parts a multisine's lines from the empty ones
_UNSETTLED = 0.1  # a transient of this share distorts the peaks visibly


@single_threaded()
def frequency_response(data: Data, period: int | None = None, *, width: int | None = None) -> FrequencyData:
    """Measure the response from each input to each output, with its variance and the coherence.

    Periodic inputs are averaged over the periods that have settled. Impacts and steps from rest are divided
    out line by line. Any other record gets the local polynomial method, which removes leakage without a
    window. Runs are combined, and ``notes`` says what was done. Feedback biases all three.

    Parameters
    ----------
    data : Data
        With inputs, and without missing samples.
    period : int, optional
        Samples in one period of the inputs. By default it is found, if they repeat.
    width : int, optional
        Use the local polynomial method on this many neighbouring lines. More give less noise and blunter
        peaks; the default is the fewest that will do, 11 for one input and one run.

    Returns
    -------
    FrequencyData
        In discrete time, at the frequencies that the inputs excite.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.tile(np.random.default_rng(0).standard_normal(64), 4)
    >>> frf = parsid.frequency_response(parsid.Data(u, parsid.Model(0.5, 1, 1, 0).simulate(u)))
    >>> frf.notes, abs(frf.response[-1]).round(4)
    (('Averaged 3 settled periods of 64 samples.',), array([[0.6667]]))
    """
    frf, doubt = measure(data, period, width)
    if doubt:
        warn(doubt)
    return frf


def measure(data: Data, period: int | None = None, width: int | None = None) -> tuple[FrequencyData, str]:
    """Return what ``frequency_response`` does, and its warning if there is one."""
    _check(require_data(data))
    shortest, m, doubt = min(map(len, data.runs)), data.n_inputs, ""
    if period is not None:
        period = _checks.integer(period, "period (--period), in samples,", least=2, most=shortest)
    elif width is None:
        period = find_period(data)
    estimate = None
    if period:
        spectra, count = periodic_spectra(data, period)
        note = f"Averaged {count} settled period{'s' * (count > 1)} of {period} samples."
        doubt = "The outputs have not settled into their period. Record more periods."
        excited = _excited(spectra, gaps=True)
        estimate = None if width else _by_line(spectra, excited)
        if estimate is None:  # too few experiments to tell the inputs apart on one line
            lines = excited.any(axis=1)
            runs = [
                (spectra.w[lines], spectra.u[lines, :, k], spectra.y[lines, :, k])
                for k in range(len(data.runs))
            ]
            estimate = _local(runs, m, width, leakage=False)
    elif width is None and is_brief(data):
        spectra, note = transient_spectra(data.runs), "Divided the spectra of impacts or steps from rest."
        doubt = (
            "The response has not died out when the record ends, which distorts the peaks. Record for longer."
        )
        estimate = _by_line(spectra, _excited(spectra, gaps=False))
    if estimate is None:
        estimate, doubt = _local([_transforms(run) for run in data.runs], m, width, leakage=True), ""
        note = "Measured by the local polynomial method."
    elif spectra.unsettled < _UNSETTLED:
        doubt = ""
    return _as_data(estimate, data, note), doubt


def _check(data: Data) -> None:
    if data.n_inputs == 0:
        raise ParsidError(
            "A frequency response needs an input. For the modes of outputs alone, identify a model from the "
            "record itself."
        )
    if data.has_gaps:
        raise ParsidError(
            "A frequency response needs every sample. Identify a model from the record itself, or fill the "
            "gaps in Python with parsid.fill(data)."
        )
    before: Array = data.u[:0] if data.u_before is None else np.atleast_2d(data.u_before)
    levels = np.vstack([data.u, before])
    for name, low, high in zip(data.input_names, np.nanmin(levels, 0), np.nanmax(levels, 0), strict=True):
        if low == high:
            raise ParsidError(f"{name} is constant, so it shows no response. Leave that input out.")


def _transforms(run: Data) -> tuple[Array, Array, Array]:
    u, y = (fft.rfft(part - part.mean(axis=0), axis=0, norm="ortho")[1:] for part in (run.u, run.y))
    return 2 * np.pi * fft.rfftfreq(len(run))[1:], u, y


def _local(
    runs: list[tuple[Array, Array, Array]], inputs: int, width: int | None, leakage: bool
) -> LineEstimate:
    least = least_width(inputs, len(runs), leakage)
    width = least if width is None else _checks.integer(width, "width", least=least)
    if (lines := min(len(w) for w, _, _ in runs)) < width:
        raise ParsidError(
            f"A run has {lines} frequency lines, and {width} are needed. Record for longer, or at "
            "more frequencies."
        )
    estimate = local_polynomial(runs, width, leakage)
    faint = estimate.leverage * _FAINT > np.fmin.reduce(estimate.leverage, axis=0)
    return estimate._replace(response=np.where(faint[:, None], np.nan, estimate.response))


def _excited(spectra: Spectra, *, gaps: bool) -> Array:
    """Return the (lines, inputs) that hold more than noise; with ``gaps``, some may be empty by design."""
    power, noise = squared(spectra.u).sum(axis=2), np.broadcast_to(spectra.input_noise, spectra.u.shape)
    floors = _FAINT * power.max(axis=0)
    for index, levels in enumerate(np.sort(np.maximum(power, floors), axis=0).T if gaps else ()):
        # The weakest few of many noisy lines are far apart by chance, so a gap must lie above them.
        jumps = np.flatnonzero(levels[1:] > _GAP * levels[:-1])
        if jumps.size and jumps[-1] > 1:
            floors[index] = levels[jumps[-1]]
    return (power > floors) & (squared(spectra.u) > _ABOVE_NOISE * noise).any(axis=2)


def _by_line(spectra: Spectra, excited: Array) -> LineEstimate | None:
    """Solve each line on its own; None if on most of them the inputs cannot be told apart."""
    lines, (_, m, experiments) = excited.any(axis=1), spectra.u.shape
    u, y, repeats = (spectra.u * excited[..., None])[lines], spectra.y[lines], spectra.repeats[lines]
    response, leverage, left = regress(u, y)
    if np.isfinite(leverage).any(axis=1).sum() <= len(u) / 2:
        return None
    gains, freedom = np.nan_to_num(response), experiments - int(excited.sum(axis=1).max())
    # Different experiments also show the distortion that repeats in every period, so they are preferred.
    if freedom > 0:
        noise = left / (experiments - excited[lines].sum(axis=1, keepdims=True))
    elif freedom := repeats.shape[2]:
        noise = squared(repeats[:, m:] - gains @ repeats[:, :m]).mean(axis=2)
    else:
        noise, freedom = _roughness(response, leverage), _FREEDOM
    return LineEstimate(spectra.w[lines], response, leverage, squared(gains @ u).mean(axis=2), noise, freedom)


def _roughness(response: Array, leverage: Array) -> Array:
    """Return the (lines, outputs) noise that the second differences show; a median ignores the peaks."""
    noise = np.full(response.shape, np.nan)
    for index, own in enumerate(leverage.T):
        if len(lines := np.flatnonzero(np.isfinite(own))) > 2:
            rough = squared(np.diff(response[lines, :, index], 2, axis=0))
            rough /= np.convolve(own[lines], [1, 4, 1], "valid")[:, None]
            medians = ndimage.median_filter(rough, (4 * _FREEDOM + 1, 1), mode="mirror")
            noise[lines, :, index] = np.pad(medians, ((1, 1), (0, 0)), mode="edge") / np.log(2)
    return np.nansum(noise, axis=2) / np.maximum(np.isfinite(noise).sum(axis=2), 1)


def _as_data(estimate: LineEstimate, data: Data, note: str) -> FrequencyData:
    known = ~np.isnan(estimate.response)
    if not known.any(axis=(0, 1)).all():
        raise ParsidError(
            "The inputs move together or too smoothly, so their effects cannot be told apart. Vary "
            "each on its "
            "own, or add runs that do."
        )
    lines = known.any(axis=(1, 2))
    span = min(int(_FREEDOM / estimate.freedom) | 1, 2 * int(lines.sum()) - 1)
    # A plain sum, since a running one loses the small values after the large.
    noise = ndimage.correlate1d(estimate.noise[lines], np.ones(span) / span, axis=0, mode="mirror")
    power = estimate.power[lines]
    labels = {
        name: getattr(data, name) for name in ("input_names", "output_names", "input_units", "output_units")
    }
    frf = FrequencyData(
        estimate.w[lines] / data.dt,
        estimate.response[lines],
        data.dt,
        variance=noise[:, :, None] * estimate.leverage[lines, None] if noise.any() else None,
        coherence=np.divide(power, power + noise, out=np.zeros(power.shape), where=power > 0),
        **labels,
        notes=(*data.notes, note),
    )
    frf.dt_assumed = data.dt_assumed
    return frf
