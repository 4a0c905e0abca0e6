"""One output's difference equation: its orders, its signals, and linear regressions on their past."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.models._polynomial_form import PolynomialForm
from parsid.numerics._signals import interpolate_gaps
from parsid.solvers._prediction_error._fit import Run


class Orders(NamedTuple):
    """MATLAB's orders for one output. The tuples have an entry for each source."""

    na: int
    nb: tuple[int, ...]
    nc: int
    nd: int
    nf: tuple[int, ...]
    nk: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.na + sum(self.nb) + self.nc + self.nd + sum(self.nf)

    @property
    def reach(self) -> int:
        """How many samples back a regression on the output and the sources looks."""
        return max([self.na, *(nk + nb - 1 for nk, nb in zip(self.nk, self.nb, strict=True) if nb)])

    def form(self, *, with_c: bool) -> PolynomialForm:
        nb, nf, nk = (np.array([orders], dtype=int) for orders in (self.nb, self.nf, self.nk))
        return PolynomialForm(np.array([[self.na]]), nb, nf, nk, np.array([self.nc * with_c]))


@dataclass(frozen=True, eq=False)
class Equation:
    """The runs of one output. Its sources are the inputs, and then any other outputs that A couples to it."""

    runs: Sequence[Run]
    inputs: int
    filtered: bool  # whether the noise has a filter C / D of its own; otherwise it is C / A
    offsets: bool
    rests: Sequence[Array] | None  # in a step test, each run's sources and output before it began

    @cached_property
    def has_gaps(self) -> bool:
        return any(np.isnan(run.u).any() or np.isnan(run.y).any() for run in self.runs)

    @cached_property
    def bridged(self) -> list[Run]:
        return [Run(interpolate_gaps(run.u), interpolate_gaps(run.y)) for run in self.runs]

    def regressions(self, orders: Orders, skip: int, *, gaps: bool = False) -> list[Array]:
        """Return each run's rows [-past outputs, past sources, constant, output] from sample ``skip`` on.

        Before a run its signals are taken as constant. Gaps are bridged unless ``gaps``.
        """
        blocks = []
        for index, (u, y) in enumerate(self.runs if gaps else self.bridged):
            rest = np.r_[u[0], y[0]] if self.rests is None else self.rests[index]
            columns = [-past(y[:, 0], 1, orders.na, rest[-1])]
            for j, (nk, nb) in enumerate(zip(orders.nk, orders.nb, strict=True)):
                columns.append(past(u[:, j], nk, nb, rest[j]))
            blocks.append(np.column_stack([*columns, np.full(len(y), float(self.offsets)), y])[skip:])
        return blocks

    def unseen(self, samples: int) -> int:
        """Return how many samples of each run are lost to a look this far back: none in a step test."""
        return samples if self.rests is None else 0


def past(signal: Array, first: int, count: int, before: float = 0.0) -> Array:
    """Return the signal delayed by ``first``, ``first`` + 1 and so on, as ``count`` columns."""
    if not count or not len(signal):
        return np.zeros((len(signal), count))
    padded = np.concatenate([np.full(first + count - 1, before), signal])
    return np.lib.stride_tricks.sliding_window_view(padded, count)[: len(signal), ::-1]
