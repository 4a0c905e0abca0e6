"""Tests that one-step errors are white and unrelated to the inputs."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.special import chdtrc

from parsid._types import Array
from parsid.numerics._signals import autocorrelation, autoregression, windows

_PREWHITENING_LAGS = 10
_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class ResidualTest:
    """Correlations of the one-step errors, and whether they are larger than chance explains.

    Attributes
    ----------
    lags : (lags,) array
    correlation : (lags, outputs) array, or (lags, outputs, inputs) against the inputs
    bound : array shaped like one lag of ``correlation``
        A single correlation stays within plus or minus this by chance, with the test's probability.
    p_value : array shaped like ``bound``
        Of all lags together.
    passed : bool
        No p-value is significant, allowing for their number. The test itself is true if it passed.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> noise = parsid.Data(None, np.random.default_rng(0).standard_normal(300))
    >>> parsid.validate(parsid.Model(0, None, 1), noise, horizon=1).whiteness.passed
    True
    """

    lags: Array
    correlation: Array
    bound: Array
    p_value: Array
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


def _result(
    lags: Array, correlation: Array, variance: Array, p_value: Array, probability: float
) -> ResidualTest:
    bound = NormalDist().inv_cdf((1 + probability) / 2) * np.sqrt(variance)
    return ResidualTest(
        lags, correlation, bound, p_value, bool((p_value * p_value.size > 1 - probability).all())
    )


def whiteness(errors: Array, lags: int, probability: float) -> ResidualTest:
    """Return the Ljung-Box test of centred (samples, outputs) errors, with NaN in gaps and between runs."""
    steps, statistics, counts = np.arange(1, lags + 1), [], (~np.isnan(errors)).sum(axis=0)
    correlation = np.column_stack([autocorrelation(channel, lags)[1:] for channel in errors.T])
    for channel, values, count in zip(errors.T, correlation.T, counts, strict=True):
        known = ~np.isnan(channel)
        pairs = np.array([(known[:-lag] & known[lag:]).sum() for lag in steps])
        means = values * len(channel) / np.maximum(len(channel) - steps, 1)  # of products, over the pairs
        statistics.append((1 + 2 / max(count, 1)) * (pairs * means**2).sum())
    return _result(steps, correlation, 1 / np.maximum(counts, 1), chdtrc(lags, statistics), probability)


def independence(errors: Array, u: Array, lags: int, probability: float) -> ResidualTest:
    """Return the test of each output's errors against the present and past of each centred input.

    Both signals pass through the filter that whitens the errors, so a poor noise model alone does not fail
    the test, and the lags enter one regression, so a coloured input does not either.
    """
    shape = (errors.shape[1], u.shape[1])
    correlation, variance, p_value = np.zeros((lags + 1, *shape)), np.zeros(shape), np.ones(shape)
    for output, error in enumerate(errors.T):
        known, filled = ~np.isnan(error), np.nan_to_num(error)
        if not filled.any():
            continue
        whiten, memory = np.r_[1, -autoregression(error, _PREWHITENING_LAGS)[0]], autocorrelation(error, lags)
        white = np.convolve(filled, whiten)[: len(error)] * known
        for index, channel in enumerate(np.nan_to_num(u).T):
            if not channel.any():
                continue
            products = [filled[lag:] @ channel[: len(channel) - lag] for lag in range(lags + 1)]
            correlation[:, output, index] = products / np.sqrt((filled @ filled) * (channel @ channel))
            variance[output, index] = max(2 * memory @ autocorrelation(channel, lags) - 1, 0.1) / known.sum()
            p_value[output, index] = _explained(white, np.convolve(channel, whiten), known, lags)
    return _result(np.arange(lags + 1), correlation, variance, p_value, probability)


def _explained(white: Array, channel: Array, known: Array, lags: int) -> float:
    """Return the p-value of the score test for regressing ``white`` on lags 0 to ``lags`` of ``channel``."""
    padded = np.concatenate([np.zeros(lags), channel[: len(white)]])[:, None]
    gram, moments = np.zeros((lags + 1, lags + 1)), np.zeros(lags + 1)
    for first in range(0, len(white), _BLOCK):
        block = slice(first, first + _BLOCK)
        rows = windows(padded[first : first + _BLOCK + lags], lags + 1) * known[block, None]
        gram += rows.T @ rows
        moments += white[block] @ rows
    solution, _, rank, _ = np.linalg.lstsq(gram, moments, rcond=1e-10)
    return float(chdtrc(max(rank, 1), known.sum() * (moments @ solution) / (white @ white)))
