"""Changes in a record that wanders, as a price does, so that no test can tell its changes from its noise.

Such a record is described instead: by the few levels or lines that each explain a good share of its variance.
"""

from dataclasses import replace

import numpy as np

from parsid._types import Array
from parsid.filtering._changes import MEDIAN_SIZE
from parsid.filtering._shapes import CURVE, LEVELS, LINES, Shape, ShapeSearch

_INDEPENDENT = {LEVELS: 8.0, LINES: 12.0, CURVE: 12.0}  # samples in a piece; a random walk seldom shows more
_SHORT_MEMORY = 2.0  # levels whose noise forgets within this many samples may be of any length
_EXACT = 1e-4  # a shape that leaves less than this share of the variance is right, whatever it leaves
_SHARE = {LEVELS: 0.05, LINES: 0.06}  # of the variance, that a change must explain
_SLOPE_SHARE = 0.02
_BEND_SHARES = {2: 0.06, 3: 0.09}  # what a parabola and a cubic must explain, their slope included
_SHORT_RECORD = 120  # the shares grow as a record gets shorter than this, since chance explains more of it
_UNEXPLAINED = (100, 500), (0.18, 0.3)  # at these lengths, pieces that leave more do not describe the record
_JUMP = 0.3, 4.0  # a sharp jump, in deviations of the record and of its innovations
_NEAR = 0.05  # of the record; a sharp jump stands for the changes this close to it


def wanders(search: ShapeSearch, shape: Shape) -> bool:
    """Say whether the noise about the shape remembers too long for the pieces to be tested against it."""
    left = max(np.mean((c.y - fit.shape) ** 2) for c, fit in zip(search.channels, shape.fits, strict=True))
    memory = float(np.mean([(1 + fit.phi) / (1 - fit.phi) * fit.memory for fit in shape.fits]))
    if memory < _SHORT_MEMORY and (shape.form == LEVELS or left < _EXACT):
        return False
    if shape.form == CURVE and left < _EXACT:
        return False
    return search.samples / shape.pieces / memory < _INDEPENDENT[shape.form]


def outline(search: ShapeSearch, tested: Shape) -> tuple[int, Array, Array]:
    """Return the form and the bounds that describe the record, and which of its changes are kinks."""
    channels = [replace(channel, weights=np.ones(len(channel.y))) for channel in search.channels]
    plain = replace(search, channels=channels)
    white = [0.0] * len(channels)
    totals = [len(channels) * (float(np.var(c.y)) + c.floor) * len(c.y) for c in channels]
    whole = np.array([0, search.samples])
    options, scale = [], max(1.0, _SHORT_RECORD / search.samples) ** 0.5
    for form in (LEVELS, LINES):
        share = scale * _SHARE[form]
        bounds = plain.split(form, white, totals, share)
        errors = [channel.pieces(channel.edges(bounds), form, 0.0)[1] for channel in channels]
        left = sum(e @ e / total for e, total in zip(errors, totals, strict=True))
        options.append((left + share * (len(bounds) - 2) + form * scale * _SLOPE_SHARE, left, form, bounds))
    for degree, share in _BEND_SHARES.items():
        bases = [np.linalg.qr(channel.polynomials(degree).T)[0] for channel in channels]
        left = sum(
            (c.y @ c.y - np.sum((c.y @ Q) ** 2)) / total
            for c, Q, total in zip(channels, bases, totals, strict=True)
        )
        options.append((left + scale * share, left, CURVE, whole))
    _, left, form, bounds = min(options, key=lambda option: option[0])
    if left > np.interp(search.samples, *_UNEXPLAINED):
        form, bounds = tested.form, whole
    kinks = np.zeros(len(bounds) - 2, dtype=bool)
    if form == LINES:
        bounds, kinks = plain.kinks(bounds, white, totals, scale * _SHARE[LINES])
    jumps = _sharp_jumps(search, tested)
    reach = max(_NEAR * search.samples, search.min_length)
    kept = np.abs(bounds[1:-1, None] - jumps).min(axis=1, initial=search.samples) >= reach
    changes = np.union1d(bounds[1:-1][kept], jumps)
    return form, np.r_[0, changes, search.samples], np.isin(changes, bounds[1:-1][kept & kinks])


def _sharp_jumps(search: ShapeSearch, shape: Shape) -> Array:
    """Return the tested changes that are plain to see, however little of the variance they explain."""
    changes = shape.bounds[1:-1]
    sharp = np.zeros(len(changes), dtype=bool)
    for channel, fit in zip(search.channels, shape.fits, strict=True):
        after = np.clip(channel.rows.searchsorted(changes), 1, len(channel.y) - 1)
        steps = np.diff(channel.y)
        size = np.minimum(abs(steps[after - 1]), abs(fit.shape[after] - fit.shape[after - 1]))
        usual = np.sqrt(np.median(steps**2)) / MEDIAN_SIZE
        sharp |= size > max(_JUMP[0] * channel.y.std(), _JUMP[1] * usual / 2**0.5)
    return changes[sharp]
