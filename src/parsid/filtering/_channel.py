"""One channel of a record, and how well a shape fits it when the noise is correlated and heavy-tailed.

The noise is first-order autoregressive with correlation phi, and starts afresh in each segment. Its
innovations are Gaussian or Student-t, whichever is likelier.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsid._types import Array

_FREEDOM = 4.0  # of the Student-t distribution
_STUDENT = 1.9617  # minus twice the logarithm of its density at zero
_PASSES = 3  # between the shape and the correlation of what it leaves
_CLIP = 4.0  # scales of the innovations; larger ones would rule their correlation
_FADING = 3.0  # slow noise fades in this many samples at least, and in the root of their count over this
_MEMORY_PRICE = 1.5  # parameters, as BIC counts them
_MOST_DEGREE = 16
_SAMPLES_PER_DEGREE = 8


@dataclass(frozen=True)
class ChannelFit:
    """A shape at the channel's samples, its noise, and ``loss``: minus twice the log-likelihood."""

    shape: Array
    innovations: Array
    phi: float
    memory: float  # by how much correlation that phi misses widens the variance of a long sum
    centre: float
    variance: float  # of the innovations, or the squared scale of their Student-t distribution
    heavy: bool
    loss: float

    def losses(self, innovations: Array) -> Array:
        """Return each sample's part of the loss that other innovations would have under this noise."""
        squares = (innovations - self.centre) ** 2 / self.variance
        return (_FREEDOM + 1) * np.log1p(squares / _FREEDOM) if self.heavy else squares


@dataclass(frozen=True)
class Channel:
    """Values ``y`` at the record's ``rows``, which were sampled at times ``t``.

    ``weights`` are inverse to the size of the noise, and ``floor`` is the variance that rounding adds to it.
    """

    rows: Array
    t: Array
    y: Array
    weights: Array
    floor: float

    @cached_property
    def _gaps(self) -> Array:
        return np.diff(self.t, prepend=self.t[0] - 1)

    def only(self, kept: Array | slice) -> "Channel":
        """Return the channel with only these of its samples."""
        return Channel(self.rows[kept], self.t[kept], self.y[kept], self.weights[kept], self.floor)

    def edges(self, bounds: Array) -> Array:
        """Return the record's bounds as bounds among this channel's samples, without empty segments."""
        return np.unique(self.rows.searchsorted(bounds))

    def whitener(self, phi: float, starts: Array) -> tuple[Callable[[Array], Array], float]:
        """Return the map that turns noise along the last axis into innovations, and its cost in the loss."""
        carried = np.full(len(self.t), phi)
        late = self._gaps > 1
        carried[late] = phi ** self._gaps[late]
        carried[starts] = 0.0
        gains = np.sqrt((1 - phi**2) / (1 - carried**2))

        def whiten(values: Array) -> Array:
            values = values * self.weights
            values[..., 1:] -= carried[1:] * values[..., :-1]
            return values * gains

        return whiten, -2 * float(np.log(gains).sum())

    def pieces(self, edges: Array, degree: int, phi: float) -> tuple[Array, Array]:
        """Return the levels (degree 0) or lines (degree 1) that fit best, and the innovations they leave."""
        starts, lengths = edges[:-1], np.diff(edges)
        whiten = self.whitener(phi, starts)[0]

        def share(values: Array, column: Array) -> Array:
            power = np.add.reduceat(column**2, starts)
            return np.repeat(
                np.add.reduceat(values * column, starts) / np.where(power > 0, power, 1), lengths
            )

        c, z = whiten(np.ones(len(self.y))), whiten(self.y)
        shape = share(z, c)
        z -= shape * c
        if degree:
            since = self.t - np.repeat(self.t[starts], lengths)
            x = whiten(since)
            middle = share(x, c)
            x -= middle * c
            slope = share(z, x)
            shape, z = shape + slope * (since - middle), z - slope * x
        return shape, z

    def fit_pieces(self, bounds: Array, degree: int) -> ChannelFit:
        """Fit a level or a line to each segment, together with the noise."""
        edges, phi = self.edges(bounds), 0.0
        for _ in range(_PASSES):
            phi = self._correlation(self.pieces(edges, degree, phi)[0], edges[:-1])
        return self._scored(self.pieces(edges, degree, phi)[0], phi, edges[:-1])

    def fit_curve(self, bounds: Array) -> tuple[ChannelFit, int]:
        """Fit one polynomial that jumps at the bounds, and the noise; return also its degree, by BIC."""
        count, starts = len(self.y), self.edges(bounds)[:-1]
        most, jumps = int(np.clip(count // _SAMPLES_PER_DEGREE, 2, _MOST_DEGREE)), len(starts) - 1
        basis = np.vstack([np.arange(count) >= starts[1:, None], self.polynomials(most)])
        phi, degree = 0.0, most
        for attempt in range(_PASSES + 1):
            whiten = self.whitener(phi, starts)[0]
            R = np.asarray(np.linalg.qr(whiten(np.vstack([basis, self.y])).T, mode="r"))
            if attempt:
                left = np.r_[np.cumsum(R[::-1, -1] ** 2)[::-1], np.zeros(len(basis))][
                    jumps + 3 : len(basis) + 1
                ]
                scores = count * np.log(left / count + self.floor) + np.log(count) * np.arange(len(left))
                degree = 2 + int(scores.argmin())
            used = slice(jumps + degree + 1)
            shape = np.linalg.lstsq(R[used, used], R[used, -1])[0] @ basis[used]
            phi = self._correlation(shape, starts)
        return self._scored(shape, phi, starts), degree

    def polynomials(self, degree: int) -> Array:
        """Return the Legendre polynomials up to ``degree`` over the channel's span, as rows."""
        return np.polynomial.legendre.legvander(2 * (self.t - self.t[0]) / np.ptp(self.t) - 1, degree).T

    def _correlation(self, shape: Array, starts: Array) -> float:
        noise = (self.y - shape) * self.weights
        linked = np.ones(len(noise), dtype=bool)
        linked[starts] = False
        # Across a gap the correlation is a power of phi, so only the closest pairs of samples are used.
        gap = self._gaps[linked].min(initial=np.inf)
        later = np.flatnonzero(linked & (self._gaps == gap))
        a, b = noise[later], noise[later - 1]
        ratio = 2 * a @ b / (a @ a + b @ b + 2 * self.floor * len(noise))
        return min(max(float(ratio), 0.0) ** (1 / gap), 1 - 1 / len(noise)) if later.size else 0.0

    def _scored(self, shape: Array, phi: float, starts: Array) -> ChannelFit:
        whiten, cost = self.whitener(phi, starts)
        innovations, count = whiten(self.y - shape), len(shape)
        variance = float(np.mean(innovations**2)) + self.floor
        gaussian = count * np.log(2 * np.pi * np.e * variance)
        centre = float(np.median(innovations))  # not zero if the noise is skewed
        squares = (innovations - centre) ** 2 + self.floor
        scale = 2 * float(np.median(squares))
        for _ in range(2 * _PASSES):
            weights = (_FREEDOM + 1) / (_FREEDOM + squares / scale)
            centre, scale = float(weights @ innovations / weights.sum()), float(weights @ squares) / count
            squares = (innovations - centre) ** 2 + self.floor
        tails = (_FREEDOM + 1) * np.log1p(squares / (_FREEDOM * scale)).sum()
        student = count * (np.log(scale) + _STUDENT) + tails
        heavy = bool(student < gaussian)
        limit = _CLIP * np.sqrt(scale)
        gain, memory = _further_memory((innovations - centre).clip(-limit, limit), self.floor)
        loss = float(min(student, gaussian)) + cost - gain
        return ChannelFit(
            shape, innovations, phi, memory, centre * heavy, scale if heavy else variance, heavy, loss
        )


def _further_memory(innovations: Array, floor: float) -> tuple[float, float]:
    """Predict the innovations from the last one and a fading mean of them, as slow noise under white needs.

    Return what that takes off the loss, and by how much it widens the variance of a long sum.
    """
    e, count = innovations - innovations.mean(), len(innovations)
    span = max(_FADING, count**0.5 / _FADING)
    fading = np.r_[0.0, (1 - 1 / span) ** np.arange(int(5 * span)) / span]
    past = np.array([np.r_[0.0, e[:-1]], np.convolve(e, fading)[:count]])
    total = e @ e + count * floor
    a = np.linalg.solve(past @ past.T + 1e-9 * total * np.eye(2), past @ e)
    left = 1 - a @ (past @ e) / total
    gain = -count * np.log(left) - _MEMORY_PRICE * np.log(count)
    if gain <= 0 or max(a.sum(), a[0] + fading[1] * a[1]) <= 0:  # too many changes leave negative correlation
        return 0.0, 1.0
    return float(gain), max(1.0, float(left / max(1 - a.sum(), 1 / count) ** 2))
