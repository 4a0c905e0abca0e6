"""How accurate a fit is: the sandwich covariance H^-1 M H^-1.

M allows for innovations that are still correlated, in time (by an autoregression) and between outputs, so the
covariance also holds when the disturbance model is missing or too simple.
"""

from dataclasses import dataclass, replace

import numpy as np

from parsid._types import Array
from parsid.numerics._least_squares import absorb, solve
from parsid.numerics._signals import autoregression
from parsid.solvers._prediction_error._fit import EXACT, mean_square
from parsid.solvers._prediction_error._identifiability import Directions
from parsid.solvers._prediction_error._plants import Coordinates
from parsid.solvers._prediction_error._problem import PredictionErrorResult
from parsid.solvers._prediction_error._sensitivity import colour

_NOISE_LAGS = 10
_UNSEEN = 3e-7  # directions that the data cannot see count as this faint, so their variance is large


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Independent errors of one standard deviation each, whose outer products add up to the covariance."""

    parameters: Array  # (errors, the plant's parameters), relative for those that keep their sign
    coordinates: Coordinates
    shape: tuple[int, int]  # of [[A, B], [C, D]]
    directions: Directions
    """Which changes of the plant's parameters the data shows."""
    unknowns: int

    @property
    def system(self) -> Array:
        """The same errors as changes of [[A, B], [C, D]]."""
        at, root, (rows, columns) = self.coordinates, self.parameters, self.shape
        entries = len(at.rows) - at.constants
        system = np.zeros((len(root), rows, max(columns, at.columns.max(initial=0) + 1)))
        by_entry = root if at.chain is None else root @ at.chain[:entries, : root.shape[1]].T
        system[:, at.rows[:entries], at.columns[:entries]] = by_entry
        return system[:, :, :columns]

    def with_error(self, change: Array) -> "Accuracy":
        """Return the accuracy with this change of the parameters as one more error."""
        return replace(self, parameters=np.vstack([self.parameters, change]))


@np.errstate(over="ignore", invalid="ignore")
def accuracy(result: PredictionErrorResult, precision: float = 1e-11) -> Accuracy | None:
    """Return the accuracy, or None if the predictions diverge. ``precision`` is that of the derivatives."""
    point, loss = result.point, result.problem.loss(result.point)
    at, errors = result.problem.plant.coordinates(point.fit), loss.mixed(point.innovations)
    # Outliers count at the cap in the errors' spread, and not at all in the curvature.
    scores = np.clip(errors, -loss.cap, loss.cap)
    scale = 1 / np.sqrt(mean_square(scores)[0] + EXACT)
    factors: dict[int, Array] = {}
    for run, _, values in loss.weighted(point.jacobian(at), (np.abs(errors) <= loss.cap) * scale):
        factors[run] = absorb(factors.get(run), values.reshape(-1, values.shape[2]))
    if not all(np.isfinite(factor).all() for factor in factors.values()):
        return None

    # The initial states, then the offsets and the disturbance, follow each change of the plant at their best.
    size, count = len(factors[0]) - point.own, at.size - at.constants
    lifts = [_lift(factor, size) for factor in factors.values()]
    shared = np.concatenate([factor @ lift for factor, lift in zip(factors.values(), lifts, strict=True)])
    lift = _lift(shared, count)
    directions = Directions.of(shared @ lift, precision)
    seen = np.concatenate([directions.values, np.zeros(directions.hidden.shape[1])])
    basis = np.hstack([directions.visible, directions.hidden]) / directions.scale[:, None]
    basis /= np.where(seen > 0, seen, _UNSEEN)

    coefficients, mixing = _memory(scores * scale)
    meat = np.diag(1.0 * (seen == 0))
    past: dict[int, Array] = {}
    for run, _, values in loss.weighted(point.jacobian(at), np.broadcast_to(scale, errors.shape)):
        block = np.tensordot(values, lifts[run] @ lift @ basis, 1)
        block = np.concatenate([past.get(run, np.zeros((_NOISE_LAGS, *block.shape[1:]))), block])
        colour(coefficients, block)
        past = {run: block[-_NOISE_LAGS:]}
        mixed = (mixing @ block[_NOISE_LAGS:]).reshape(-1, count)
        meat += mixed.T @ mixed
    samples, unknowns = int((~np.isnan(errors)).sum()), size + point.own * len(factors)
    root = _root(meat * samples / max(samples - unknowns, 1)) @ basis.T

    (n, m), p = point.fit.B.shape, len(point.fit.C)
    return Accuracy(root, at, (n + p, n + m), directions, unknowns)


def _lift(jacobian: Array, count: int) -> Array:
    """Return the change of all unknowns for each of the first ``count``, the rest undoing what they can."""
    return np.vstack([np.eye(count), -solve(jacobian[:, count:], jacobian[:, :count])])


def _memory(scores: Array) -> tuple[Array, Array]:
    """Return each output's autoregression, and a root of the covariance of what drives them."""
    models = [autoregression(channel, _NOISE_LAGS) for channel in scores.T]
    coefficients, left = (np.array(part) for part in zip(*models, strict=True))
    pairs = zip(np.nan_to_num(scores).T, coefficients, strict=True)
    white = np.column_stack([np.convolve(channel, np.r_[1, -a]) for channel, a in pairs])
    power = np.sqrt((white**2).sum(axis=0) + EXACT)
    return coefficients, _root(white.T @ white / np.outer(power, power)) * np.sqrt(left)


def _root(matrix: Array) -> Array:
    """Return R with R'R = matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T
