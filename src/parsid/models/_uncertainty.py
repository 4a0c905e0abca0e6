"""Confidence bands, by carrying the covariance of [[A, B], [C, D]] through first derivatives."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from parsid._types import Array
from parsid.models._analysis import resolvent


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate with pointwise confidence limits; all three arrays have one shape.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> model = parsid.Model(0.5, 1, 1, 0, covariance=np.diag([0, 0.01, 0, 0]))
    >>> band = model.step_band(2)
    >>> band.lower[1, 0, 0].round(2), band.upper[1, 0, 0].round(2)
    (np.float64(0.8), np.float64(1.2))
    """

    value: Array
    lower: Array
    upper: Array


def band(value: Array, variance: Array, probability: float) -> Band:
    """Return the normal interval about ``value``; a complex variance gives limits for each part."""
    deviation = np.sqrt(np.maximum(variance.real, 0.0))
    if np.iscomplexobj(variance):
        deviation = deviation + 1j * np.sqrt(np.maximum(variance.imag, 0.0))
    half = NormalDist().inv_cdf((1 + probability) / 2) * deviation
    return Band(value, value - half, value + half)


def _variance(gradient: Array, covariance: Array) -> Array:
    flat = gradient.reshape(*gradient.shape[:-2], len(covariance))
    return ((flat @ covariance) * flat).sum(axis=-1)


def response_variance(system: Array, covariance: Array, order: int, count: int, step: bool) -> Array:
    """Return the (count, outputs, inputs) variance of the impulse or step response."""
    rows, columns = system.shape
    m = columns - order
    variance = np.empty((count, rows - order, m))
    signals = np.vstack([np.zeros((order, m)), np.eye(m)])  # (x, u) for a test on each input
    slopes = np.zeros((order, m, rows, columns))  # of x by each entry of the system matrix
    diagonal = np.arange(rows)
    for k in range(count):
        following = np.tensordot(system[:, :order], slopes, axes=1)
        following[diagonal, :, diagonal] += signals.T
        slopes, variance[k] = following[:order], _variance(following[order:], covariance)
        signals = np.vstack([system[:order] @ signals, signals[order:] * step])
    return variance


def frequency_variance(system: Array, covariance: Array, order: int, z: Array) -> tuple[Array, Array]:
    """Return the variances of the log magnitude and of the phase, each (points, outputs, inputs)."""
    A, B, C = system[:order, :order], system[:order, order:], system[order:, :order]
    p, m = len(C), B.shape[1]
    variances = np.empty((2, len(z), p, m))
    for k, (see, reach) in enumerate(zip(resolvent(A.T, C.T, z), resolvent(A, B, z), strict=True)):
        left, right = np.vstack([see, np.eye(p)]), np.vstack([reach, np.eye(m)])
        relative = np.einsum("ai,bj->ijab", left, right) / (system[order:] @ right)[:, :, None, None]
        variances[:, k] = _variance(relative.real, covariance), _variance(relative.imag, covariance)
    return variances[0], variances[1]


def pole_variance(system: Array, covariance: Array, order: int) -> tuple[Array, Array]:
    """Return the poles, and the variances of their real and imaginary parts as one complex array."""
    poles, right = np.linalg.eig(system[:order, :order])
    slopes = np.zeros((order, *system.shape), dtype=complex)
    slopes[:, :order, :order] = np.einsum("ka,bk->kab", np.linalg.pinv(right, rcond=0), right)
    return poles, _variance(slopes.real, covariance) + 1j * _variance(slopes.imag, covariance)
