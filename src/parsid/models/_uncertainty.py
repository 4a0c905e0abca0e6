"""Confidence bands, by carrying the covariance of [[A, B], [C, D]] through first derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from parsid._types import Array
from parsid.models._analysis import resolvent, slowest_first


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


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A model's [[A, B], [C, D]] without dead time, the covariance of its entries, and a confidence level."""

    system: Array
    order: int
    covariance: Array
    probability: float

    @np.errstate(over="ignore", invalid="ignore")  # the response itself has warned of that
    def response(self, response: Array, delay: Sequence[int], *, step: bool) -> Band:
        """Return the band about the impulse or step response of the model with this dead time."""
        system, n, (count, _, m) = self.system, self.order, response.shape
        prompt, variance = np.empty(response.shape), np.zeros(response.shape)
        signals = np.vstack([np.zeros((n, m)), np.eye(m)])  # (x, u) for a test on each input
        slopes = np.zeros((n, m, *system.shape))  # of x by each entry of the system matrix
        diagonal = np.arange(len(system))
        for k in range(count):
            following = np.tensordot(system[:, :n], slopes, axes=1)
            following[diagonal, :, diagonal] += signals.T
            slopes, prompt[k] = following[:n], self._variance(following[n:])
            signals = np.vstack([system[:n] @ signals, signals[n:] * step])
        for index, lag in enumerate(delay):
            variance[lag:, :, index] = prompt[: max(count - lag, 0), :, index]
        return self._band(response, variance)

    @np.errstate(divide="ignore", invalid="ignore")  # a response of zero or infinity has no phase
    def frequency(self, response: Array, z: Array) -> tuple[Band, Band]:
        """Return the bands about the magnitude and the unwrapped phase of the response at the points z."""
        system, n, (_, p, m) = self.system, self.order, response.shape
        A, B, C = system[:n, :n], system[:n, n:], system[n:, :n]
        of_log, of_phase = np.empty((2, *response.shape))
        for k, (see, reach) in enumerate(zip(resolvent(A.T, C.T, z), resolvent(A, B, z), strict=True)):
            left, right = np.vstack([see, np.eye(p)]), np.vstack([reach, np.eye(m)])
            relative = np.einsum("ai,bj->ijab", left, right) / (system[n:] @ right)[:, :, None, None]
            of_log[k], of_phase[k] = self._variance(relative.real), self._variance(relative.imag)
        size = self._band(abs(response), of_log * abs(response) ** 2)
        return (
            Band(size.value, np.maximum(size.lower, 0.0), size.upper),
            self._band(np.unwrap(np.angle(response), axis=0), of_phase),
        )

    def poles(self) -> Band:
        """Return the band whose real and imaginary parts limit those of the poles, slowest first."""
        n = self.order
        poles, right = np.linalg.eig(self.system[:n, :n])
        slopes = np.zeros((n, *self.system.shape), dtype=complex)
        slopes[:, :n, :n] = np.einsum("ka,bk->kab", np.linalg.pinv(right, rcond=0), right)
        rank = slowest_first(poles)
        poles, slopes = poles[rank].astype(complex), slopes[rank]
        real, imaginary = (self._half_width(self._variance(part)) for part in (slopes.real, slopes.imag))
        return Band(poles, poles - real - 1j * imaginary, poles + real + 1j * imaginary)

    def _variance(self, gradient: Array) -> Array:
        flat = gradient.reshape(*gradient.shape[:-2], len(self.covariance))
        return ((flat @ self.covariance) * flat).sum(axis=-1)

    def _half_width(self, variance: Array) -> Array:
        return NormalDist().inv_cdf((1 + self.probability) / 2) * np.sqrt(np.maximum(variance, 0.0))

    def _band(self, value: Array, variance: Array) -> Band:
        half = self._half_width(variance)
        return Band(value, value - half, value + half)
