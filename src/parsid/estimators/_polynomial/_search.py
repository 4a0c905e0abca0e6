"""Choosing the orders and dead times that were left out, by descent on the Bayesian information criterion."""

from collections.abc import Iterator

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._limits import MAX_DELAY
from parsid.estimators._polynomial._equation import Equation, Orders, past
from parsid.estimators._polynomial._solve import score
from parsid.estimators._polynomial._starts import regress
from parsid.solvers._prediction_error._fit import NEARLY_EXACT

FREE = -1
"""Stands for an order that is to be chosen."""

_PAST, _WINDOW = 8, 3  # terms of the output and of each input in the regression that locates a dead time
_ONSET = 0.3  # the input starts to act with the first term that is this share of the largest
_MOST_ROWS = 5000  # of that regression
_FIRST_ORDERS = 4  # the descent starts from the best model whose free orders are all equal, up to this
_SAMPLES_PER_TERM = 3


def _flat(orders: Orders) -> Array:
    return np.array([orders.na, orders.nc, orders.nd, *orders.nb, *orders.nf, *orders.nk])


def _orders(flat: Array) -> Orders:
    (na, nc, nd), (nb, nf, nk) = flat[:3].tolist(), map(tuple, flat[3:].reshape(3, -1).tolist())
    return Orders(na, nb, nc, nd, tuple(f * (b > 0) for f, b in zip(nf, nb, strict=True)), nk)


def _moves(sources: int) -> Iterator[Array]:
    """Yield the changes to try, each also in reverse: of one order, or of those that trade off."""
    unit = np.eye(3 + 3 * sources, dtype=int)
    (na, nc, nd), (nb, nf, nk) = unit[:3], unit[3:].reshape(3, sources, len(unit))
    yield from (
        *nk,
        *(2 * nk),
        *(nk - nb),
        *unit[: 3 + 2 * sources],
        *(nb + nf),
        *(nf - nb),
        *(nf - nk),
        *(nb + nf - nk),
    )
    yield from (nc + nd, nc - nd, na + nc, na + nb.sum(axis=0), na + nc + nb.sum(axis=0), *(na - nb))


def search(equation: Equation, given: Orders, max_order: int) -> tuple[Orders, dict[Orders, float]]:
    """Return ``given`` with its ``FREE`` entries chosen, and the score of everything tried."""
    fixed, sources = _flat(given), len(given.nb)
    free, late = fixed == FREE, np.arange(len(fixed)) >= 3 + 2 * sources
    if not free.any():
        return _orders(fixed), {}
    lengths = np.array([len(run.y) for run in equation.runs])
    longest = min(int(np.median(lengths)) // 3, MAX_DELAY // max(equation.inputs, 1))
    # Under feedback the input follows the output at once, which would pass for a feedthrough.
    earliest = [int(given.nk[j] == FREE and _follows_output(equation, j)) for j in range(sources)]
    start = fixed.copy()
    start[late] = _dead_times(equation, given, earliest, longest)
    skip = equation.unseen(start[late].max(initial=0) + min(max_order, int(np.median(lengths)) // 10))
    samples = sum(int((~np.isnan(run.y[skip:])).sum()) for run in equation.runs)
    lower, upper = np.zeros(len(fixed), int), np.where(late, longest, max_order)
    lower[3 : 3 + equation.inputs], lower[late] = 1, earliest
    scores: dict[Orders, float] = {}

    def scored(flat: Array) -> float:
        orders = _orders(flat)
        if orders not in scores:
            if ((flat < lower) | (flat > upper))[
                free
            ].any() or not 0 < _SAMPLES_PER_TERM * orders.size <= samples:
                return np.inf
            try:
                scores[orders] = score(equation, orders, skip)
            except ParsidError:  # too few samples for these orders
                return np.inf
        return scores[orders]

    best = min((np.where(free & ~late, n, start) for n in range(1, _FIRST_ORDERS + 1)), key=scored)
    if scored(best) == np.inf:
        raise ParsidError(
            f"{samples} output samples are too few to choose the orders. Record more, or give them."
        )
    moves = [way * move * free for move in _moves(sources) if (move * free).any() for way in (-1, 1)]
    while True:
        before = best
        for move in moves:
            while scored(best + move) < scored(best):
                best, move = best + move, move * (1 if move[~late].any() else 2)
        if best is before:
            return _orders(best), scores


def _dead_times(equation: Equation, given: Orders, earliest: list[int], longest: int) -> list[int]:
    """Return each source's dead time: as given, or where a few of its samples best explain the output."""
    nk, located = [max(late, 1) if late == FREE else late for late in given.nk], [k != FREE for k in given.nk]
    free = [j for j, known in enumerate(located) if not known]
    stride = -(-sum(len(run.y) for run in equation.runs) // _MOST_ROWS)
    terms = min(_PAST, max(longest // 3, 1))
    for j in free * min(len(free), 2):
        widths = tuple(2 * _WINDOW * (known and index != j) for index, known in enumerate(located))
        others = given._replace(na=terms, nb=widths, nk=tuple(nk))
        rows = np.concatenate([block[::stride] for block in equation.regressions(others, terms)])
        lagged = np.concatenate(
            [
                past(u[:, j], earliest[j], longest + _WINDOW, u[0, j])[terms::stride]
                for u, _ in equation.bridged
            ]
        )
        if longest < 2 or len(rows) <= rows.shape[1]:
            continue
        basis, sizes, _ = np.linalg.svd(rows[:, :-1], full_matrices=False)
        basis = basis[:, sizes > 1e-9 * sizes[0]]
        lagged, target = (part - basis @ (basis.T @ part) for part in (lagged, rows[:, -1]))
        windows = np.lib.stride_tricks.sliding_window_view(lagged, _WINDOW, axis=1)[:, :longest]
        gram, products = np.einsum("klw,klv->lwv", windows, windows), np.einsum("klw,k->lw", windows, target)
        weights = np.linalg.solve(gram + 1e-9 * len(rows) * np.eye(_WINDOW), products[..., None])[..., 0]
        explained = (weights * products).sum(axis=1)
        # A periodic input explains as much one period later, so the first of equals is taken.
        window = int(np.argmax(explained >= 0.99 * explained.max()))
        onset = int(np.argmax(np.abs(weights[window]) >= _ONSET * np.abs(weights[window]).max()))
        nk[j], located[j] = min(earliest[j] + window + onset, longest), True
    return nk


def _follows_output(equation: Equation, source: int) -> bool:
    """Say whether the output's past helps to predict this input."""
    blocks = [
        np.column_stack([past(y[:, 0], 1, 2), past(u[:, source], 1, _PAST), np.ones(len(y)), u[:, source]])[
            _PAST:
        ]
        for u, y in equation.bridged
    ]
    if (count := sum(map(len, blocks))) < _SAMPLES_PER_TERM * _PAST:
        return True
    full, own = (
        np.mean(np.concatenate(regress([block[:, first:] for block in blocks])[1]) ** 2) for first in (0, 2)
    )
    return bool(count * np.log((own + NEARLY_EXACT) / (full + NEARLY_EXACT)) > 2 * np.log(count))
