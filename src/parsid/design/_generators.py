"""Signals that need no model, for the first experiment, and the factor of a given spectrum."""

from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._bases import positive_factor
from parsid.design._families import check_frequencies
from parsid.design._limits import positive
from parsid.design._multisine import Multisine
from parsid.design._plan import MAX_SAMPLES
from parsid.design._spectral import Filter
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded


def prbs(samples: int, *, inputs: int = 1, amplitude: Any = 1.0, hold: int = 1, seed: int = 0) -> Array:
    """Return a (samples, inputs) pseudo-random binary sequence between -amplitude and amplitude.

    Each value lasts ``hold`` samples, which moves the power to lower frequencies. The inputs take separate
    stretches of the shortest maximum-length sequence that holds them all.

    Examples
    --------
    >>> prbs(7, amplitude=2).sum()
    np.float64(2.0)
    """
    from scipy.signal import max_len_seq

    samples, inputs, levels = _check(samples, inputs, amplitude)
    hold = _checks.integer(hold, "hold")
    values = -(-samples // hold)
    bits = max((values * inputs).bit_length(), 2)
    state = (_rng(seed).integers(1, 2**bits) >> np.arange(bits)) & 1
    sequence = max_len_seq(bits, state=state, length=values * inputs)[0].reshape(inputs, values).T
    return (2.0 * sequence[np.arange(samples) // hold] - 1) * levels


def chirp(
    samples: int, *, band: Any = None, amplitude: float = 1.0, dt: float = 1.0, method: str = "linear"
) -> Array:
    """Return a (samples, 1) sine sweep across ``band``, (low, high) in radians per time unit.

    The default band runs from one cycle in the record to the Nyquist frequency. ``method`` is "linear" or
    "logarithmic", which spends equal time in each octave.

    Examples
    --------
    >>> chirp(500, band=(0.05, 1.0), method="logarithmic").shape
    (500, 1)
    """
    samples, _, level = _check(samples, 1, amplitude)
    low, high = _band(band, samples, dt)
    linear = _checks.choice(method, "method", ("linear", "logarithmic")) == "linear"
    if low == 0 and not linear:
        raise ParsidError("A logarithmic sweep cannot start at zero. Raise the lower end of band.")
    w = (np.linspace if linear else np.geomspace)(low, high, samples)
    return level * np.sin(np.r_[0.0, np.cumsum((w[1:] + w[:-1]) / 2)])[:, None]


@single_threaded()
def multisine(
    samples: int, *, band: Any = None, inputs: int = 1, amplitude: Any = 1.0, dt: float = 1.0, seed: int = 0
) -> Array:
    """Return one period of a (samples, inputs) multisine with a low crest factor and the peak ``amplitude``.

    Every harmonic in ``band``, (low, high) in radians per time unit, has equal power. The inputs take the
    harmonics in turn, so they are uncorrelated.

    Examples
    --------
    >>> u = multisine(256, band=(0.1, 1.0))
    >>> bool(abs(u).max() / u.std() < 1.6)
    True
    """
    samples, inputs, levels = _check(samples, inputs, amplitude)
    low, high = _band(band, samples, dt)
    harmonics = 2 * np.pi / samples * np.arange(1, (samples + 1) // 2)
    w = harmonics[(harmonics >= low * (1 - 1e-9)) & (harmonics <= high * (1 + 1e-9))]
    if len(w) < inputs:
        raise ParsidError(
            f"The band holds {len(w)} harmonics of {samples} samples, and each of the {inputs} inputs needs "
            "one. Widen the band or use more samples."
        )
    rng = _rng(seed)
    shares = [w[index::inputs] for index in range(inputs)]
    u = np.hstack([Multisine(own, np.ones((len(own), 1)), samples).low_crest(rng) for own in shares])
    return u / np.abs(u).max(axis=0) * levels


@single_threaded()
def spectral_factor(autocovariance: Any, *, dt: float = 1.0) -> Model:
    """Return the stable minimum-phase FIR filter that gives unit white noise these autocovariances.

    ``autocovariance`` is (lags + 1,) or (lags + 1, channels, channels); entry k is E u[t + k] u[t]', and
    all later ones are zero.

    Examples
    --------
    >>> spectral_factor([1.25, 0.5]).impulse(2)[:, 0, 0].round(6)
    array([1. , 0.5])
    """
    given = _checks.floats(autocovariance, "autocovariance")
    lags = given.reshape(-1, 1, 1) if given.ndim < 2 else given
    if lags.ndim != 3 or lags.size == 0 or lags.shape[1] != lags.shape[2]:
        raise ParsidError(
            f"autocovariance must have shape (lags + 1, channels, channels), not {given.shape}."
        )
    scale = np.sqrt(positive(np.diag(lags[0]), "The variance at lag 0", lags.shape[1]))
    lags = lags / np.outer(scale, scale)
    half = Filter.moving_average(lags).response(np.linspace(0, np.pi, 64 * len(lags)))
    if (
        not np.allclose(lags[0], lags[0].T)
        or np.linalg.eigvalsh(half + half.conj().mT - lags[0]).min() < -1e-8
    ):
        raise ParsidError(
            "These are not the autocovariances of an FIR filter: lag 0 must be symmetric, and the spectrum "
            "nowhere negative. Add more lags, or taper them."
        )
    factor = Filter.moving_average(scale[:, None] * positive_factor(lags).numerator)
    return Model(*factor.state_space(), dt=dt)


def _check(samples: int, inputs: int, amplitude: Any) -> tuple[int, int, Array]:
    inputs = _checks.integer(inputs, "inputs", most=128)
    return (
        _checks.integer(samples, "samples", most=MAX_SAMPLES),
        inputs,
        positive(amplitude, "amplitude", inputs),
    )


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng(_checks.integer(seed, "seed", least=0))


def _band(band: Any, samples: int, dt: float) -> tuple[float, float]:
    dt = _checks.number(dt, "dt", above=0)
    if band is None:
        return min(2 * np.pi / samples, np.pi), np.pi
    w = check_frequencies(_checks.vector(band, "band", 2), "band", dt)
    return w[0], w[-1]
