"""The innovation model that the least-squares and prediction-error solvers work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._recursions import predict
from parsid.numerics._signals import huber_mean


class Run(NamedTuple):
    """One experiment: u is (samples, inputs), y is (samples, outputs), NaN is missing."""

    u: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Fit:
    """x+ = A x + B u + drift + K e,  y = C x + D u + offset + e, and the initial state of each run.

    ``drift`` matters only with a pole near 1; otherwise it can be traded for a shift of the state.
    D all zero means no feedthrough, and ``starts`` all zero means that every run starts at rest: in both
    cases those entries are not parameters.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    drift: Array
    offset: Array
    starts: Array  # (runs, states)

    @property
    def order(self) -> int:
        return len(self.A)

    def parameters(self, *, noise_model: bool = False) -> int:
        """Return how many numbers were fitted, less those that only choose the state coordinates."""
        (n, m), p = self.B.shape, len(self.C)
        fitted = p + np.count_nonzero(self.D) + np.count_nonzero(self.starts)
        return n * (m + p) + int(fitted) + (n * p if noise_model and self.K.any() else 0)

    def affine(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C, D for the inputs followed by a constant 1."""
        return self.A, np.column_stack([self.B, self.drift]), self.C, np.column_stack([self.D, self.offset])


def with_constant(u: Array) -> Array:
    """Return the inputs followed by a column of ones."""
    return np.concatenate([u, np.ones((len(u), 1))], axis=1)


def errors(fit: Fit, runs: Sequence[Run], *, simulate: bool) -> Array:
    """Return the simulation or one-step errors of all runs, one under another; NaN where y is missing."""
    K, matrices = np.zeros(fit.K.shape) if simulate else fit.K, fit.affine()
    parts = []
    for run, start in zip(runs, fit.starts, strict=True):
        predicted = predict(*matrices, K, with_constant(run.u), run.y, start)
        # Divergence must count as a huge error, not pass for a gap.
        parts.append(run.y - np.where(np.abs(predicted) < 1e100, predicted, 1e100))
    return np.concatenate(parts)


def mean_square(residuals: Array) -> tuple[Array, Array]:
    """Return each output's mean squared residual and its number of known samples."""
    return huber_mean(residuals, np.full(residuals.shape[1], np.inf))
