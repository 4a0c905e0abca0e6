"""The search for the likeliest shape of a record: levels, straight lines, or one smooth curve."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from parsid._types import Array
from parsid.filtering._changes import change_price, noise_of_differences
from parsid.filtering._channel import Channel, ChannelFit
from parsid.solvers._fused._partition import partition, regression_costs

LEVELS, LINES, CURVE = 0, 1, 2
"""The forms of a shape. The first two are also the degree of its pieces."""

_PASSES = 4  # between the changes and the noise that they leave
_CURVE_PRICE = 0.6  # of a change's; a bend is a little likelier beforehand than a kink
_DEGREE_PRICE = 0.35  # likewise, for each further degree of a curve
_MOST_JUMPS = 8  # of a curve, whose fit takes time with their square
_FEW_SAMPLES = 8  # the likelihood ratio of a record with n independent samples is too high by about this / n
_BURST = 5.0  # heavy tails come in bursts, so a segment of n samples then costs this / n changes more
_KINK = 0.5  # lines meet unless a jump between them gains this share of a change's price

_score = attrgetter("score")


@dataclass(frozen=True)
class Shape:
    """A form, its segment bounds, each channel's fit, and the loss plus the price of the parameters."""

    form: int
    bounds: Array
    fits: list[ChannelFit]
    score: float
    pieces: float  # a curve counts as one piece for every two degrees

    @property
    def loss(self) -> float:
        return sum(fit.loss for fit in self.fits)


@dataclass(frozen=True)
class ShapeSearch:
    """Channels that share their changes."""

    channels: list[Channel]
    samples: int
    min_length: int

    def best(self) -> Shape:
        """Return the shape of least score."""
        levels, lines = self.best_pieces(LEVELS), self.best_pieces(LINES)
        if 1 < levels.pieces < lines.pieces:
            # Many short lines can soak up slow noise, so the extra ones pay for the memory seen without them.
            memory = np.mean([fit.memory for fit in levels.fits]) - 1
            lines = replace(
                lines, score=lines.score + memory * (lines.pieces - levels.pieces) * self.price(LINES)
            )
        return min(levels, lines, self.best_curve(lines), key=_score)

    def price(self, form: int) -> float:
        """Return the likelihood ratio that a change must exceed."""
        # Channels whose noise is correlated act as fewer channels with a wider spread (Satterthwaite).
        parameters = (form + 1) * len(self.channels) / self._overlap
        widening = self._overlap * (1 + _FEW_SAMPLES / self.samples)
        return widening * change_price(parameters, self.samples)

    def fit(self, form: int, bounds: Array) -> Shape:
        """Return the levels or lines with these bounds."""
        fits = [channel.fit_pieces(bounds, form) for channel in self.channels]
        changes = len(bounds) - 2 + any(fit.heavy for fit in fits) * (_BURST / np.diff(bounds)).sum()
        price = self.price(form) * changes + form * len(fits) * np.log(self.samples)
        return Shape(form, bounds, fits, sum(fit.loss for fit in fits) + price, len(bounds) - 1)

    def curve(self, bounds: Array) -> Shape:
        """Return the smooth curve that jumps at these bounds."""
        fits, degrees = zip(*(channel.fit_curve(bounds) for channel in self.channels), strict=True)
        bends = _CURVE_PRICE + _DEGREE_PRICE * (max(degrees) - 2)
        price = (bends + len(bounds) - 2) * self.price(LINES) + len(fits) * np.log(self.samples)
        score = sum(fit.loss for fit in fits) + price
        return Shape(CURVE, bounds, list(fits), score, max(degrees) / 2 + len(bounds) - 2)

    def best_curve(self, lines: Shape) -> Shape:
        """Return the best smooth curve, which may jump where the best ``lines`` do."""
        smooth = self.curve(np.array([0, self.samples]))
        jumps = lines.bounds[1:-1][~self.kinks_of(lines)[1]]
        if not 0 < len(jumps) <= _MOST_JUMPS:
            return smooth
        best = self.curve(np.r_[0, jumps, self.samples])
        for jump in jumps:
            best = min(best, self.curve(best.bounds[best.bounds != jump]), key=_score)
        return min(smooth, best, key=_score)

    def best_pieces(self, form: int) -> Shape:
        """Return the best levels or lines.

        Changes that are missed pass for correlation, and correlation that is missed passes for changes, so
        the search starts from both mistakes and from a guess between them.
        """
        best = plain = self.fit(form, np.array([0, self.samples]))
        white = [0.0] * len(self.channels)
        starts = (
            ([fit.phi for fit in plain.fits], self._variances(plain)),
            (
                white,
                [np.mean(((c.y - fit.shape) * c.weights) ** 2) + c.floor for c, fit in self._each(plain)],
            ),
            (white, [noise_of_differences(c.y * c.weights) ** 2 + c.floor for c in self.channels]),
        )
        tried = {plain.bounds.tobytes()}
        for phis, variances in starts:
            for _ in range(_PASSES):
                bounds = self.split(form, phis, variances, self.price(form))
                if bounds.tobytes() in tried:
                    break
                tried.add(bounds.tobytes())
                shape = self._pruned(self.fit(form, bounds))
                best = min(best, shape, key=_score)
                phis, variances = [fit.phi for fit in shape.fits], self._variances(shape)
        return best

    def split(self, form: int, phis: list[float], variances: list[float], price: float) -> Array:
        """Return the bounds of least cost for Gaussian noise with these correlations and variances."""
        rows: list[Array] = []
        openings: list[Array] = []
        for channel, phi, variance in zip(self.channels, phis, variances, strict=True):
            table = np.array(
                [np.ones(len(channel.t)), channel.t - self.samples // 2, channel.y / variance**0.5]
            )
            for tables, starts in ((rows, np.zeros(1, dtype=np.intp)), (openings, np.arange(len(channel.t)))):
                tables.append(np.zeros((self.samples, 3)))
                tables[-1][channel.rows] = channel.whitener(phi, starts)[0](table).T
        restart = -np.log1p(-np.square(phis)).sum()
        return partition(regression_costs(rows, openings, form, self.min_length), price + restart)

    def kinks_of(self, lines: Shape) -> tuple[Array, Array]:
        """Return `kinks` for the noise that ``lines`` leave."""
        return self.kinks(
            lines.bounds, [fit.phi for fit in lines.fits], self._variances(lines), self.price(LINES)
        )

    def kinks(
        self, bounds: Array, phis: list[float], variances: list[float], price: float
    ) -> tuple[Array, Array]:
        """Return the bounds of lines, each kink moved to where two lines meet best, and which are kinks."""
        bounds, meets = bounds.copy(), np.zeros(len(bounds) - 2, dtype=bool)
        for k in range(1, len(bounds) - 1):
            start, change, stop = bounds[k - 1 : k + 2]
            joined, apart = np.zeros(stop - start), 0.0
            for channel, phi, variance in zip(self.channels, phis, variances, strict=True):
                part = channel.only(slice(*channel.rows.searchsorted([start, stop])))
                if len(part.y) > 3:
                    whole, gains = _kink_gains(part, phi)
                    joined += np.interp(np.arange(start, stop), part.rows, gains) / variance
                    left = part.pieces(part.edges(np.array([start, change, stop])), LINES, phi)[1]
                    apart += (whole - left @ left) / variance
            allowed = joined[self.min_length - 1 : len(joined) - self.min_length + 1]
            if apart - allowed.max() < _KINK * price:
                bounds[k], meets[k - 1] = start + self.min_length - 1 + allowed.argmax(), True
        return bounds, meets

    def _pruned(self, shape: Shape) -> Shape:
        """Drop the changes that are not worth their price, given heavy tails and correlation."""
        best = shape
        while len(shape.bounds) > 2:
            gains = self._gains(shape)
            around = np.r_[np.inf, gains, np.inf]
            weak = (gains < self.price(shape.form)) & (gains < around[:-2]) & (gains <= around[2:])
            dropped = np.flatnonzero(weak) if weak.any() else gains.argmin()
            trial = self.fit(shape.form, np.delete(shape.bounds, dropped + 1))
            if not weak.any() and trial.score > shape.score:
                break
            shape, best = trial, min(best, trial, key=_score)
        return best

    def _gains(self, shape: Shape) -> Array:
        """Return by how much the loss would rise without each change, for the same noise."""
        gains = np.zeros(len(shape.bounds) - 2)
        for parity in range(min(2, len(gains))):  # changes that are not neighbours can be left out together
            fewer = np.delete(shape.bounds, np.arange(1 + parity, len(shape.bounds) - 1, 2))
            for channel, fit in self._each(shape):
                innovations = channel.pieces(channel.edges(fewer), shape.form, fit.phi)[1]
                rise = np.r_[
                    0.0, np.cumsum(fit.losses(innovations) - fit.losses(fit.innovations)) / fit.memory
                ]
                rise = rise[channel.rows.searchsorted(shape.bounds)]
                gains[parity::2] += (rise[2:] - rise[:-2])[parity::2] + np.log1p(-(fit.phi**2))
        if any(fit.heavy for fit in shape.fits):
            lengths = np.diff(shape.bounds)
            short = 1 / lengths[:-1] + 1 / lengths[1:] - 1 / (lengths[:-1] + lengths[1:])
            gains -= _BURST * short * self.price(shape.form)
        return gains

    def _each(self, shape: Shape) -> "zip[tuple[Channel, ChannelFit]]":
        return zip(self.channels, shape.fits, strict=True)

    def _variances(self, shape: Shape) -> list[float]:
        return [float(np.mean(fit.innovations**2)) + channel.floor for channel, fit in self._each(shape)]

    @cached_property
    def _overlap(self) -> float:
        """The mean squared eigenvalue of the correlation between the channels' noise."""
        signs = np.zeros((len(self.channels), self.samples))
        for row, channel in zip(signs, self.channels, strict=True):
            row[channel.rows[1:-1]] = np.sign(np.diff(channel.y, 2))
        agreement = signs @ signs.T / np.maximum(abs(signs) @ abs(signs).T, 1)
        np.fill_diagonal(agreement, 1.0)
        return float((np.sin(np.pi / 2 * agreement) ** 2).sum() / len(signs))


def _kink_gains(channel: Channel, phi: float) -> tuple[float, Array]:
    """Return the sum of squares that one line leaves, and what a kink at each sample takes off it."""

    def after(values: Array) -> Array:
        return np.r_[np.cumsum(values[:0:-1])[::-1], 0.0]

    t = channel.t - channel.t[-1]
    c, x, z = channel.whitener(phi, np.zeros(1, dtype=np.intp))[0](np.array([np.ones(len(t)), t, channel.y]))
    line = np.linalg.qr(np.column_stack([c, x]))[0].T
    z -= (line @ z) @ line
    # After a kink at time s, its whitened column is x - s c.
    power = after(x * x) - 2 * t * after(x * c) + t**2 * after(c * c)
    new = power - sum((after(x * q) - t * after(c * q)) ** 2 for q in line)
    return float(z @ z), (after(x * z) - t * after(c * z)) ** 2 / np.where(new > 1e-12 * power, new, np.inf)
