"""The innovations of a fit, their loss, and their derivatives by all that is fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._recursions import dense
from parsid.numerics._signals import huber_mean
from parsid.solvers._prediction_error._arma import Whitener, innovation_slopes, innovations
from parsid.solvers._prediction_error._fit import EXACT, Fit, Run, driving, run_errors
from parsid.solvers._prediction_error._plants import Coordinates
from parsid.solvers._prediction_error._sensitivity import predictor_jacobian

_BLOCK_ENTRIES = 2**17
_HUBER = 1.345  # in standard deviations; 95% efficient for normal noise


class Block(NamedTuple):
    """Some samples of the predictions' derivative by the plant, the disturbance and the run's own start."""

    run: int
    samples: slice  # counted over all runs
    values: Array  # (samples, outputs, unknowns), zero where the output is missing


class FitPoint:
    """A fit with its errors. ``offset`` says whether the outputs' levels are fitted."""

    def __init__(self, fit: Fit, runs: Sequence[Run], offset: bool) -> None:
        self.fit, self.runs, self.offset, self.errors = fit, runs, offset, run_errors(fit, runs)
        self.innovations, self.factor = innovations(fit.noise, self.errors, offset=offset)

    @property
    def own(self) -> int:
        """How many unknowns each run has to itself."""
        return self.fit.order if self.fit.starts.any() else 0

    def covariance(self) -> Array:
        """Return the (outputs, outputs) covariance of the innovations."""
        known = ~np.isnan(self.innovations)
        scaled = np.where(known, self.innovations / self.factor, 0.0) / np.sqrt(np.maximum(known.sum(0), 1))
        return scaled.T @ scaled

    @cached_property
    def _by_noise(self) -> Array:
        assert self.fit.noise is not None
        return -innovation_slopes(self.fit.noise, self.errors, self.innovations, offset=self.offset)

    def jacobian(self, at: Coordinates) -> Iterator[Block]:
        """Yield the derivative a block at a time, so that memory does not grow with the record."""
        fit, entries, own = self.fit, len(at.rows), self.own
        system, p, done = fit.system(), len(fit.C), 0
        terms = 0 if fit.noise is None else fit.noise.reflections.shape[1]
        length = max(64, _BLOCK_ENTRIES // ((entries + own + p * terms + 1) * p))
        for index, (run, start) in enumerate(zip(self.runs, fit.starts, strict=True)):
            x, slopes = start.copy(), np.eye(fit.order, entries + own, entries)
            inputs, whiten = driving(run, fit.taps), fit.noise and Whitener(fit.noise, at.size + own)
            for first in range(0, len(run.y), length):
                u, y = inputs[first : first + length], dense(run.y[first : first + length])
                values = predictor_jacobian(system, u, y, at.rows, at.columns, x, slopes)
                samples = slice(done, done + len(y))
                if at.chain is not None:
                    by_theta = (values.reshape(y.size, -1)[:, :entries] @ at.chain).reshape(*y.shape, -1)
                    values = np.concatenate([by_theta, values[:, :, entries:]], axis=2)
                if whiten:
                    whiten(y, values)
                    values *= self.factor[:, None]
                    apart = self._by_noise[samples, :, None] * np.eye(p)[:, :, None]
                    parts = values[:, :, : at.size], apart.reshape(len(y), p, -1), values[:, :, at.size :]
                    values = np.concatenate(parts, axis=2)
                yield Block(index, samples, values)
                done += len(y)


@dataclass(frozen=True, eq=False)
class Loss:
    """sum_outputs samples * log(mean loss) of ``mixing`` times the errors; linear beyond ``cap``."""

    cap: Array
    mixing: Array | None

    @classmethod
    def suited(cls, errors: Array, *, robust: bool, correlated: bool) -> "Loss":
        """Return the loss for errors like these. Outputs are decorrelated if their gaps coincide."""
        known, mixing, cap = ~np.isnan(errors), None, np.full(errors.shape[1], np.inf)
        if correlated and errors.shape[1] > 1 and (known == known[:, :1]).all():
            gram = errors[known[:, 0]].T @ errors[known[:, 0]]
            root = np.linalg.cholesky(gram + np.diag(1e-12 * np.diag(gram) + EXACT))
            mixing = np.linalg.inv(root / np.diag(root))  # its determinant is 1, so the objective holds
            errors = errors @ mixing.T
        if robust:
            sizes = np.abs(errors)
            medians = [np.median(size[present]) for size, present in zip(sizes.T, known.T, strict=True)]
            cap = _HUBER * 1.4826 * np.array(medians) + EXACT**0.5
        return cls(cap, mixing)

    def mixed(self, errors: Array) -> Array:
        return errors if self.mixing is None else errors @ self.mixing.T

    def __call__(self, errors: Array) -> float:
        loss, counts = huber_mean(self.mixed(errors), self.cap)
        return float(counts @ np.log(loss + EXACT))

    def roots(self, errors: Array) -> Array:
        """Return the factor on each mixed error whose least squares share the objective's gradient."""
        errors = self.mixed(errors)
        # fmax passes over the NaN of a missing sample.
        share = np.minimum(1.0, self.cap / np.fmax(np.abs(errors), 1e-150))
        return np.sqrt(share / (huber_mean(errors, self.cap)[0] + EXACT))

    def weighted(self, blocks: Iterator[Block], factors: Array) -> Iterator[Block]:
        """Yield the blocks mixed, each error's row times its entry of ``factors``."""
        for run, samples, values in blocks:
            values = values if self.mixing is None else self.mixing @ values
            values *= factors[samples, :, None]
            yield Block(run, samples, values)
