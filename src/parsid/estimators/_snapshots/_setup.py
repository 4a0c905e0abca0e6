"""From the user's arguments to a scaled problem, and from its solution back to a model."""

from collections.abc import Mapping
from dataclasses import dataclass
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
from parsid.numerics._stability import kalman_gain
from parsid.solvers._snapshots._noise import NoisyFit
from parsid.solvers._snapshots._problem import Problem, Solution

MAX_UNKNOWNS = 6000
MAX_COUPLINGS = 2**28
"""Samples times lifted states times unknown entries: the size of the solvers' largest array."""


@dataclass(frozen=True, eq=False)
class Setup:
    """The problem with every signal divided by its size. Nothing is centred: that would move the origin."""

    data: Data
    problem: Problem
    x_unit: Array
    y_unit: Array
    theta_unit: Array
    given: Array  # the known entries as the user gave them

    @property
    def blocks(self) -> dict[str, tuple[slice, slice]]:
        return _blocks(self.problem.order, len(self.problem.terms))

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
        return np.where(np.isnan(self.given), theta, self.given) / self.theta_unit

    def restore(self, solution: Solution, info: Mapping[str, Any]) -> Any:
        """Return the model in the user's units."""
        problem, data, n = self.problem, self.data, self.problem.order
        theta = np.where(np.isnan(self.given), solution.theta * self.theta_unit, self.given)
        fields: dict[str, Any] = {name: theta[block] for name, block in self.blocks.items()}
        firsts = np.cumsum([0, *map(len, data.runs)])[:-1]
        info = {**info, "initial_states": solution.x[firsts] * self.x_unit, "samples": len(data)}

        # Exact data say nothing about noise, but an unstable plant still needs an observer to be predicted.
        A = solution.theta[:n, : problem.varying] @ problem.regressor_slopes(solution.x.mean(axis=0)[None])[0]
        C, variances = solution.theta[n:, :n], np.r_[np.zeros(n), np.ones(data.n_outputs)]
        if isinstance(solution, NoisyFit):
            variances = solution.variances[: len(theta)]
            levels = np.sqrt(solution.variances) * np.r_[self.x_unit, self.y_unit, self.x_unit]
            process, outputs, snapshots = np.split(levels, [n, len(theta)])
            snapshots[~problem.seen.any(axis=0)] = np.nan
            info["noise"] = {"process": process, "outputs": outputs, "snapshots": snapshots}
            free, units = np.flatnonzero(np.isnan(self.given)), self.theta_unit[problem.free]
            fields["covariance"] = np.zeros((theta.size, theta.size))
            fields["covariance"][np.ix_(free, free)] = solution.covariance * np.outer(units, units)
        fields["K"] = kalman_gain(A, C, np.diag(variances)) * self.x_unit[:, None] / self.y_unit
        fields.update(dt=data.dt, input_names=data.input_names, output_names=data.output_names, info=info)
        model = QuadraticModel(terms=problem.terms, **fields) if len(problem.terms) else Model(**fields)
        return _with_innovations(model, data) if isinstance(solution, NoisyFit) else model


def _with_innovations(model: Any, data: Data) -> Any:
    """Return the model with the covariance of its one-step errors, if they stay finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.concatenate([run.y - model._track(run, 1) for run in data.runs])
        errors = np.where(np.isnan(data.y), 0.0, errors) / np.sqrt((~np.isnan(data.y)).sum(axis=0))
        covariance = errors.T @ errors
    return model.replace(noise_covariance=covariance) if np.isfinite(covariance).all() else model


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
    problem = Problem(np.nan_to_num(data.u), np.nan_to_num(data.y), snapshots, active, given, terms)
    u_unit, y_unit = _size(data.u, 1.0), _size(data.y, 1.0)
    x_unit = _state_sizes(snapshots, given, y_unit)
    problem, theta_unit = problem.scaled(x_unit, u_unit, y_unit)
    return Setup(data, problem, x_unit, y_unit, theta_unit, given)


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


def _blocks(n: int, terms: int) -> dict[str, tuple[slice, slice]]:
    """Return where each matrix lies in theta = [[A, F, B], [C, 0, D]]."""
    top, bottom, inputs = slice(n), slice(n, None), slice(n + terms, None)
    blocks = {"A": (top, top), "B": (top, inputs), "C": (bottom, top), "D": (bottom, inputs)}
    return {**blocks, "F": (top, slice(n, n + terms))} if terms else blocks


def _known_entries(known: Any, n: int, terms: int, m: int, p: int) -> Array:
    """Return theta with NaN for each unknown entry."""
    if not isinstance(known, Mapping | None):
        raise ParsidError(f'known must be a dict such as {{"D": 0}}, not {type(known).__name__}.')
    theta, blocks = np.full((n + p, n + terms + m), np.nan), _blocks(n, terms)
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
