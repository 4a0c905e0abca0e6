"""Starting values from linear regressions: coefficients in the order of ``PolynomialForm``."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.estimators._polynomial._equation import Equation, Orders, past
from parsid.numerics._least_squares import solve

_LONGEST, _SAMPLES_PER_TERM = 20, 8  # of the long ARX model that stands in for the truth
_PASSES = 5  # of Steiglitz and McBride's iteration
_RADIUS = 0.9999


class PolynomialStart(NamedTuple):
    coefficients: Array
    attainable: float = 0.0  # the long ARX model's noise variance: a fit that reaches it needs no other start


def _variance(residuals: list[Array], unknowns: int) -> float:
    errors = np.concatenate(residuals)
    return float(errors @ errors / (len(errors) - unknowns)) if len(errors) > 2 * unknowns else 0.0


def regress(blocks: list[Array]) -> tuple[Array, list[Array]]:
    """Return the least-squares coefficients for the last column, and each block's residuals."""
    rows = np.concatenate(blocks)
    gram = rows.T @ rows  # a start needs few digits
    values = solve(gram[:-1, :-1], gram[:-1, -1], rcond=1e-14)
    return values, [block[:, -1] - block[:, :-1] @ values for block in blocks]


def stable(tail: Array) -> Array:
    """Return a polynomial's coefficients after its leading 1, with its roots inside the unit circle."""
    roots = np.roots(np.r_[1.0, tail])
    sizes = np.abs(roots)
    if not (sizes > _RADIUS).any():
        return tail
    roots[sizes > _RADIUS] *= _RADIUS / np.maximum(sizes[sizes > _RADIUS], 1) ** 2
    return np.poly(roots).real[1:]


def _long(equation: Equation, orders: Orders) -> Orders:
    """Return the orders of an ARX model that can mimic a model of these orders, noise included."""
    samples, used = sum(len(run.y) for run in equation.runs), sum(map(bool, orders.nb))
    spare = min(
        _LONGEST, samples // (_SAMPLES_PER_TERM * (used + 1)), min(len(r.y) for r in equation.runs) // 4
    )
    terms = max(spare, orders.na, *orders.nf, 1)
    return orders._replace(na=terms, nb=tuple(max(terms, nb) if nb else 0 for nb in orders.nb))


def shared_poles(equation: Equation, orders: Orders) -> Iterator[PolynomialStart]:
    """Yield starts for A, B and C. A long ARX model gives the noise, and then C enters linearly."""
    if not orders.nc:
        yield PolynomialStart(regress(equation.regressions(orders, equation.unseen(orders.reach)))[0][:-1])
        return
    long = _long(equation, orders)
    skip = _lost(equation, long)
    noises = regress(equation.regressions(long, skip))[1]
    blocks = [
        np.column_stack([block[:, :-2], past(noise, 1, orders.nc), block[:, -2:]])
        for block, noise in zip(equation.regressions(orders, skip), noises, strict=True)
    ]
    values = regress(blocks)[0][:-1]
    values[-orders.nc :] = stable(values[-orders.nc :])
    yield PolynomialStart(values, _variance(noises, long.na + sum(long.nb)))
    # Under output noise C is near A, and the regression above is far from both.
    plant = _steiglitz_mcbride(equation.regressions(orders, skip), orders.na)
    yield PolynomialStart(np.r_[plant, stable(np.r_[plant[: orders.na], np.zeros(orders.nc)][: orders.nc])])


def own_poles(equation: Equation, orders: Orders) -> Iterator[PolynomialStart]:
    """Yield starts for B and F: from a long ARX model's paths, and from the record itself."""
    from scipy.signal import lfilter

    long = _long(equation, orders)
    values, noises = regress(equation.regressions(long, _lost(equation, long)))
    a, *numerators = np.split(values[:-1], np.cumsum([long.na, *long.nb])[:-1])
    paths, reduced, direct = np.flatnonzero(orders.nb), [], []
    for j in paths:
        # The long model's B u is the path's response to its A u, which is weighted as the noise demands.
        nb, nf = orders.nb[j], orders.nf[j]
        inputs = [past(run.u[:, j], orders.nk[j], 1, run.u[0, j])[:, 0] for run in equation.bridged]
        pairs = [(lfilter(np.r_[1.0, a], 1.0, u), lfilter(numerators[j], 1.0, u)) for u in inputs]
        blocks = [np.column_stack([-past(y, 1, nf), past(u, 0, nb), np.zeros(len(y)), y]) for u, y in pairs]
        reduced.append(np.split(_steiglitz_mcbride(blocks, nf), [nf]))
    yield PolynomialStart(_joined(reduced), _variance(noises, long.na + sum(long.nb)))
    for j in paths:
        alone = orders._replace(na=orders.nf[j], nb=tuple(n * (i == j) for i, n in enumerate(orders.nb)))
        blocks = equation.regressions(alone, _lost(equation, alone))
        direct.append(np.split(_steiglitz_mcbride(blocks, alone.na), [alone.na]))
    yield PolynomialStart(_joined(direct))


def _joined(paths: list[list[Array]]) -> Array:
    return np.concatenate([np.zeros(0), *(b for _, b in paths), *(stable(f) for f, _ in paths)])


def _lost(equation: Equation, orders: Orders) -> int:
    """Return the samples that a regression skips for want of their past, unless that is most of them."""
    skip = equation.unseen(orders.reach)
    return skip if 2 * skip < max(len(run.y) for run in equation.runs) else 0


def _steiglitz_mcbride(blocks: list[Array], poles: int) -> Array:
    """Return the denominator and numerators whose output errors are small, by filtered regressions."""
    from scipy.signal import lfilter

    values = regress(blocks)[0]
    for _ in range(_PASSES if poles else 0):
        denominator = np.r_[1.0, stable(values[:poles])]
        values = regress([lfilter([1.0], denominator, block, axis=0) for block in blocks if len(block)])[0]
    return values[:-1]
