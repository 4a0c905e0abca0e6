"""Dead time as one chain of shift registers in front of each input, tapped at one depth or several.

The registers are ordinary states, so A, B, C, D are always the whole model. They are recognised from the
matrices' exact zeros and ones, so there is no separate record that could fall out of step. Everything that
is computed from a model works on the core behind them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parsid._types import Array

Matrices = tuple[Array, Array, Array, Array, Array]

FAINT = 1e-300
"""Stands for a zero that must not be taken for structure. It reads as 0 in the core."""


class Core(NamedTuple):
    """A model without its registers. Each tap is a column of B and D, driven by u[k - lag, input]."""

    system: Array  # [[A, B], [C, D]]
    K: Array
    taps: tuple[tuple[int, int], ...]  # (input, lag), sorted; every input has at least one

    @property
    def order(self) -> int:
        return len(self.K)

    @property
    def inputs(self) -> int:
        return self.taps[-1][0] + 1 if self.taps else 0

    @property
    def matrices(self) -> Matrices:
        n, system = self.order, self.system
        return system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:], self.K

    @property
    def table(self) -> Array:
        """The taps as a (taps, 2) array."""
        return np.array(self.taps, dtype=np.int64).reshape(-1, 2)

    def shifts(self, z: Array) -> Array:
        """Return the (points, taps, inputs) transfer function from the inputs to the taps."""
        source, lag = self.table.T
        return np.eye(self.inputs)[source] / z[:, None, None] ** lag[:, None]

    def path_lags(self) -> tuple[Array, Array]:
        """Return the (outputs, inputs) least and greatest lag by which each input reaches each output.

        Where it does not, both are the input's least lag.
        """
        A, B, C, D, _ = (part != 0 for part in self.matrices)
        while ((reached := B | A @ B) != B).any():
            B = reached
        linked, (source, lag) = D | C @ B, self.table.T
        least, greatest = np.zeros((2, len(C), self.inputs), dtype=np.int64)
        for path in np.ndindex(least.shape):
            own = source == path[1]
            lags = lag[own & linked[path[0]]]
            least[path], greatest[path] = lags[[0, -1]] if lags.size else [lag[own][0]] * 2
        return least, greatest


class Places(NamedTuple):
    """Where the core and the registers are in the whole model."""

    states: list[int]
    columns: list[int]  # of the whole [[A, B], [C, D]], one for each tap
    chains: list[list[int]]  # state chains[j][i] holds u[k - 1 - i, j]


def split(A: Array, B: Array, C: Array, D: Array, K: Array, *, tapped: bool = True) -> Core:
    """Return the core. Unless ``tapped``, each chain ends at its first tap. One state always remains."""
    return locate(A, B, C, D, K, tapped=tapped)[0]


def locate(A: Array, B: Array, C: Array, D: Array, K: Array, *, tapped: bool = True) -> tuple[Core, Places]:
    """Return what ``split`` does, and where it was found."""
    (n, m), p = B.shape, len(C)
    used = np.empty((n + p, n + m), dtype=bool)
    used[:n, :n], used[:n, n:], used[n:, :n], used[n:, n:] = A != 0, B != 0, C != 0, D != 0
    rows, columns = np.divmod(np.flatnonzero(used), n + m)
    readers = np.bincount(columns, minlength=n + m).tolist()
    copying = np.flatnonzero((np.bincount(rows, minlength=n)[:n] == 1) & ~K.any(axis=1))
    sources = columns[np.searchsorted(rows, copying)]
    weights = np.hstack([A[copying, np.minimum(sources, n - 1)][:, None], B[copying]])
    exact = weights[np.arange(len(copying)), np.maximum(sources - n + 1, 0)] == 1.0
    copy_of = dict(zip(sources[exact].tolist(), copying[exact].tolist(), strict=True))

    chains, spare = [[n + index] for index in range(m)], n - 1
    for past_taps in (False, True)[: 1 + tapped]:
        for chain in chains:
            while spare and chain[-1] in copy_of and (past_taps or readers[chain[-1]] == 1):
                chain.append(copy_of[chain[-1]])
                spare -= 1
    taps = tuple(
        (index, lag)
        for index, chain in enumerate(chains)
        for lag, column in enumerate(chain)
        if readers[column] > 1 or column == chain[-1]
    )
    states = sorted(set(range(n)).difference(*chains))
    places = Places(states, [chains[index][lag] for index, lag in taps], [chain[1:] for chain in chains])
    system = np.vstack([np.hstack([A[states], B[states]]), np.hstack([C, D])]).take(
        states + places.columns, 1
    )
    if tapped:
        system[system == FAINT] = 0.0
    return Core(system, K[states], taps), places


def add_taps(system: Array, K: Array, taps: Sequence[tuple[int, int]], inputs: int) -> Matrices:
    """Return the whole model's A, B, C, D, K, from which ``split`` gives back exactly these arguments."""
    taps = [(int(index), int(lag)) for index, lag in taps]
    if taps != sorted(set(taps)) or {index for index, _ in taps} != set(range(inputs)):
        raise ValueError(f"The taps must be sorted and distinct, with one or more for each input: {taps}.")
    n, system = len(K), np.array(system, dtype=float)
    for column, (tap, following) in enumerate(pairwise(taps), n):
        if tap[0] == following[0] and not system[:, column].any():
            system[-1, column] = FAINT  # or the chain would seem to pass without a tap
    alone = np.count_nonzero(system[:n], axis=1) == 1
    copies = np.flatnonzero(alone & (system[:n, n:] == 1).any(axis=1) & ~K.any(axis=1))
    system[copies, copies] = FAINT  # or these states would seem to be registers
    return _chained(system, K, taps, inputs)


def add_delay(system: Array, K: Array, delay: Sequence[int]) -> Matrices:
    """Return the matrices of [[A, B], [C, D]] with input j delayed by ``delay[j]`` more samples."""
    return _chained(system, K, list(enumerate(delay)), len(delay))


def _chained(system: Array, K: Array, taps: Sequence[tuple[int, int]], inputs: int) -> Matrices:
    (n, p), lengths = K.shape, dict(taps)  # an input's last tap is its deepest
    ends = n + np.cumsum([0, *(lengths[index] for index in range(inputs))])
    total = int(ends[-1])
    whole = np.zeros((total + p, total + inputs))
    chains = [np.r_[total + index, ends[index] : ends[index + 1]] for index in range(inputs)]
    for chain in chains:
        whole[chain[1:], chain[:-1]] = 1.0
    whole[np.ix_(np.r_[:n, total : total + p], [*range(n), *(chains[j][lag] for j, lag in taps)])] = system
    return Core(whole, np.pad(K, ((0, total - n), (0, 0))), ()).matrices
