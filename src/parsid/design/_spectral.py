"""Filters that turn unit white noise into a signal with given autocovariances.

Autocovariances are (lags + 1, channels, channels) arrays with R[k] = E u[t + k] u[t]'.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from parsid._types import Array


class Filter(NamedTuple):
    """denominator(q)^-1 numerator(q); both are (terms, channels, channels) from q^0, the first monic."""

    denominator: Array
    numerator: Array

    @classmethod
    def moving_average(cls, numerator: Array) -> "Filter":
        return cls(np.eye(numerator.shape[1])[None], numerator)

    def response(self, w: Array) -> Array:
        """Return the (frequencies, channels, channels) response at ``w`` in radians per sample."""
        lower, upper = (
            np.tensordot(np.exp(-1j * np.outer(w, np.arange(len(part)))), part, 1) for part in self
        )
        return np.linalg.solve(lower, upper)

    def density(self, w: Array) -> Array:
        """Return the spectrum of the output for unit white noise."""
        response = self.response(w)
        return response @ response.conj().mT

    def state_space(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C, D in observer form, with at least one state."""
        terms, m = max(len(self.denominator), len(self.numerator), 2), self.numerator.shape[1]
        lower, upper = (np.pad(part, ((0, terms - len(part)), (0, 0), (0, 0))) for part in self)
        A = np.eye((terms - 1) * m, k=m)
        A[:, :m] = -lower[1:].reshape(-1, m)
        return A, (upper[1:] - lower[1:] @ upper[0]).reshape(-1, m), np.eye(m, len(A)), upper[0]

    def poles(self) -> Array:
        return np.linalg.eigvals(self.state_space()[0])


def block_toeplitz(autocovariance: Array) -> Array:
    """Return the covariance of u[0], ..., u[lags] stacked."""
    count, m, _ = autocovariance.shape
    both_sides = np.concatenate([autocovariance[:0:-1].mT, autocovariance])
    blocks = both_sides[count - 1 + np.subtract.outer(np.arange(count), np.arange(count))]
    return blocks.transpose(0, 2, 1, 3).reshape(count * m, count * m)


def yule_walker(autocovariance: Array) -> Filter:
    """Return the autoregression with these autocovariances: their extension of most entropy."""
    count, m, _ = autocovariance.shape
    root = np.linalg.cholesky(block_toeplitz(autocovariance))
    whitening = linalg.solve_triangular(root, np.eye(count * m)[:, -m:], lower=True, trans="T").T
    gain = root[-m:, -m:]
    return Filter((gain @ whitening).reshape(m, count, m).transpose(1, 0, 2)[::-1], gain[None])


def minimum_phase(autocovariance: Array) -> Filter:
    """Return the stable minimum-phase moving average whose only nonzero autocovariances are these.

    Its coefficients are a far row of the Cholesky factor of the infinite Toeplitz covariance. Cyclic
    reduction doubles the row number at each step, so it converges even with zeros close to the unit circle.
    The spectrum must be positive definite.
    """
    count, m, _ = autocovariance.shape
    size = count * m
    covariance = block_toeplitz(np.concatenate([autocovariance, np.zeros(autocovariance.shape)]))
    diagonal, below = covariance[:size, :size], covariance[size:, :size]
    pivot, inner, coupling = diagonal, diagonal, below
    for _ in range(60):
        root = np.linalg.cholesky(inner)
        forward, backward = (
            linalg.solve_triangular(root, part, lower=True) for part in (coupling.T, coupling)
        )
        pivot = pivot - forward.T @ forward
        inner = inner - forward.T @ forward - backward.T @ backward
        coupling = forward.T @ backward
        if np.abs(coupling).max() < 1e-15 * np.abs(diagonal).max():
            break
    row = np.linalg.cholesky(pivot)[-m:]
    return Filter.moving_average(row.reshape(m, count, m).transpose(1, 0, 2)[::-1])
