"""From the user's arguments to a scaled problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.data._limits import MAX_ORDER
from parsid.models._model import Model
from parsid.models._quadratic import QuadraticModel, check_terms
from parsid.solvers._snapshots._problem import SnapshotProblem

MAX_UNKNOWNS = 6000
MAX_COUPLINGS = 2**28
"""Samples times lifted states times unknown entries: the size of the solvers' largest array."""
_LARGEST_ENTRY = 1e30  # in the scaled problem; the solvers form high powers of the entries


@dataclass(frozen=True, eq=False)
class Setup:
    """The problem with every signal divided by its size. Nothing is centred: that would move the origin."""

    data: Data
    problem: SnapshotProblem
    x_unit: Array
    u_unit: Array
    y_unit: Array
    theta_unit: Array
    given: Array  # the known entries as the user gave them

    @property
    def blocks(self) -> dict[str, tuple[slice, slice]]:
        return _blocks(self.problem.order, len(self.problem.terms), self.data.n_inputs)

    @property
    def has_constant(self) -> bool:
        """Whether theta has a last column of constant terms."""
        return self.problem.u.shape[1] > self.data.n_inputs

    @property
    def has_drift(self) -> bool:
        """Whether the state equations have constant terms too."""
        return self.has_constant and bool(np.isnan(self.given[0, -1]))

    def with_constant(self, *, drift: bool) -> "Setup":
        """Return the problem with an unknown constant in each output equation, and in the others if asked."""
        problem = self.problem.with_constant(drift | (np.arange(len(self.given)) >= self.problem.order))
        return replace(
            self,
            problem=problem,
            theta_unit=np.column_stack([self.theta_unit, np.r_[self.x_unit, self.y_unit]]),
            given=np.column_stack([self.given, problem.known[:, -1]]),
        )

    def entry_name(self, index: int) -> str:
        """Return "A[0, 1]" for one of the unknown entries."""
        marks = self.problem.with_entries(np.arange(len(self.problem.free[0])) == index)
        name = next(name for name, block in self.blocks.items() if marks[block].any())
        return f"{name}{np.argwhere(marks[self.blocks[name]])[0].tolist()}"

    def scale(self, model: object) -> Array:
        """Return the theta of a starting model, with the known entries put right."""
        if not isinstance(model, Model | QuadraticModel):
            raise ParsidError(f"start must be a Model or a QuadraticModel, not {type(model).__name__}.")
        if isinstance(model, QuadraticModel) and not np.array_equal(model.terms, self.problem.terms):
            raise ParsidError("start has other products than those asked for. Pass quadratic=start.terms.")
        theta = np.zeros(self.given.shape)
        for name, block in self.blocks.items():
            if hasattr(model, name):
                theta[block] = _checks.matrix(getattr(model, name), f"start.{name}", *theta[block].shape)
        return _in_proportion(np.where(np.isnan(self.given), theta, self.given) / self.theta_unit, "start")


def set_up(data: Data, states: Any, quadratic: Any, known: Any) -> Setup:
    """Check the arguments that describe the problem, and scale it."""
    _check_not_empty(data)
    snapshots = _stacked(states, [len(run) for run in data.runs])
    n = snapshots.shape[1]
    terms = _terms(quadratic, n)
    given = _known_entries(known, n, len(terms), data.n_inputs, data.n_outputs)
    unknowns = int(np.isnan(given).sum())
    if unknowns == 0:
        raise ParsidError(
            "Every entry is known, so there is nothing to estimate. Mark unknown ones with NaN."
        )
    if unknowns > MAX_UNKNOWNS or len(data) * (2 * n + len(terms)) * unknowns > MAX_COUPLINGS:
        raise ParsidError(
            f"{unknowns} unknown entries with {n} states and {len(data)} samples are over the size limit. "
            "Use fewer samples or products, or give more entries as known."
        )
    active = np.hstack([np.ones(snapshots.shape, dtype=bool), ~np.isnan(data.y)])
    active[np.cumsum([len(run) for run in data.runs]) - 1, :n] = False
    active[np.isnan(data.u).any(axis=1)] = False
    if not active[:, :n].any():
        raise ParsidError("No sample has all its inputs and a sample after it. Record a longer run.")
    problem = SnapshotProblem(np.nan_to_num(data.u), np.nan_to_num(data.y), snapshots, active, given, terms)
    u_unit, y_unit = _size(data.u, 1.0), _size(data.y, 1.0)
    x_unit = _state_sizes(snapshots, given, y_unit)
    problem, theta_unit = problem.scaled(x_unit, u_unit, y_unit)
    _in_proportion(problem.known, "known")
    return Setup(data, problem, x_unit, u_unit, y_unit, theta_unit, given)


def _in_proportion(theta: Array, name: str) -> Array:
    if (abs(theta) > _LARGEST_ENTRY).any():
        raise ParsidError(f"{name} has an entry far too large for signals of this size. Check its units.")
    return theta


def _check_not_empty(data: Data) -> None:
    for name, channel in zip(data.input_names + data.output_names, [*data.u.T, *data.y.T], strict=True):
        if np.isnan(channel).all():
            raise ParsidError(f"{name} is empty: every sample is missing. Leave it out.")


def _stacked(states: Any, lengths: list[int]) -> Array:
    """Return one (samples, n) array, from that or from one for each run."""
    listed = isinstance(states, list | tuple) and len(states) == len(lengths) < sum(lengths)
    parts = [_checks.signal(part, "states", gaps=True) for part in (states if listed else [states])]
    for part, length in zip(parts, lengths if listed else [sum(lengths)], strict=True):
        if part.shape != (length, parts[0].shape[1]):
            raise ParsidError(
                f"states has shape {part.shape} where the data has {length} samples. Give one row for each "
                "sample and one column for each state, with NaN where the state is unknown."
            )
    snapshots = np.concatenate(parts)
    _checks.integer(snapshots.shape[1], "The number of states", most=MAX_ORDER)
    if np.isnan(snapshots).all():
        raise ParsidError("states holds no snapshot: every value is NaN. Without any, use parsid.identify.")
    return snapshots


def _terms(quadratic: Any, n: int) -> Array:
    if quadratic is None or isinstance(quadratic, bool | np.bool_):
        pairs = list(combinations_with_replacement(range(n), 2)) if quadratic else []
        return np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return check_terms(quadratic, n, "quadratic")


def _blocks(n: int, terms: int, m: int) -> dict[str, tuple[slice, slice]]:
    """Return where each matrix lies in theta = [[A, F, B], [C, 0, D]]."""
    top, bottom, inputs = slice(n), slice(n, None), slice(n + terms, n + terms + m)
    blocks = {"A": (top, top), "B": (top, inputs), "C": (bottom, top), "D": (bottom, inputs)}
    return {**blocks, "F": (top, slice(n, n + terms))} if terms else blocks


def _known_entries(known: Any, n: int, terms: int, m: int, p: int) -> Array:
    """Return theta with NaN for each unknown entry."""
    if not isinstance(known, Mapping | None):
        raise ParsidError(f'known must be a dict such as {{"D": 0}}, not {type(known).__name__}.')
    theta, blocks = np.full((n + p, n + terms + m), np.nan), _blocks(n, terms, m)
    theta[n:, n : n + terms] = 0.0
    for name, value in (known or {}).items():
        block = theta[blocks[_checks.choice(name, "Each key of known", blocks)]]
        entries, label = _checks.floats(value, f"known[{name!r}]", gaps=True), f"known[{name!r}]"
        if entries.ndim:
            entries = entries.reshape(_checks.matrix(np.nan_to_num(entries), label, *block.shape).shape)
        block[:] = entries
    return theta


def _size(signal: Array, otherwise: float) -> Array:
    """Return each channel's root mean square over its known samples, or ``otherwise`` if it has none."""
    counts = np.maximum((~np.isnan(signal)).sum(axis=0), 1)
    size = np.hypot.reduce(np.nan_to_num(signal), axis=0, initial=0.0) / np.sqrt(counts)
    return np.where(size > 0, size, otherwise)


def _state_sizes(snapshots: Array, given: Array, y_unit: Array) -> Array:
    """Return each state's size. One that is never seen gets the largest that the known entries allow."""
    sizes = _size(snapshots, np.nan)
    for state in np.flatnonzero(np.isnan(sizes)):
        effect = np.nan_to_num(abs(given[:, state]) / np.r_[sizes, y_unit]).max()
        sizes[state] = 1 / effect if effect > 0 else np.nan
    return np.nan_to_num(sizes, nan=1.0)
