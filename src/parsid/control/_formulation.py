"""Turning a model, costs and limits into the solver's problem (Annergren, A.4.13, with limits added)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.control._scaled import scale_model, steady_state
from parsid.models._model import Model
from parsid.solvers._mpc._layout import Rows, assemble, pulse_responses
from parsid.solvers._mpc._plan import Controller
from parsid.solvers._mpc._riccati import ControlProblem


@dataclass(frozen=True, kw_only=True)
class Specification:
    """Checked options. A root R stands for the weight R'R; bounds are (2, channels) arrays."""

    horizon: int
    control_horizon: int
    output_root: Array
    move_root: Array
    terminal_root: Array
    move_l1: Array
    u_bounds: Array
    move_bounds: Array
    y_bounds: Array
    soft_weight: Array

    def __post_init__(self) -> None:
        if (self.move_bounds[0] > 0).any() or (self.move_bounds[1] < 0).any():
            raise ParsidError("move_bounds must allow a move of zero. Give (-largest fall, largest rise).")
        if (self.soft_weight <= 0).any():
            raise ParsidError("soft_weight must be above 0, or None for hard output limits.")
        if np.isfinite(self.soft_weight).any() and not np.isfinite(self.y_bounds).any():
            raise ParsidError("soft_weight softens y_bounds, but there are none. Give y_bounds too.")


def bounds(value: Any, name: str, channels: Sequence[str]) -> Array:
    """Return (2, channels) lower and upper bounds; None or an infinity leaves a side open."""
    limits = np.outer([-np.inf, np.inf], np.ones(len(channels)))
    if value is None:
        return limits
    if isinstance(value, str) or not np.iterable(value) or len(sides := list(value)) != 2:
        raise ParsidError(f"{name} must be a pair (lower, upper), not {value!r}.")
    for limit, side, word in zip(limits, sides, ("lower", "upper"), strict=True):
        limit[:] = open_ended(side, f"The {word} side of {name}", len(channels), limit[0])
    for channel, lower, upper in zip(channels, *limits, strict=True):
        if lower > upper:
            raise ParsidError(
                f"{name} for {channel} has lower bound {lower:g} above upper bound {upper:g}. "
                "Give (lower, upper), each a number or one for each channel."
            )
    return limits


def open_ended(value: Any, name: str, size: int, infinity: float) -> Array:
    """Return a (size,) array in which None has become ``infinity``, the only value that is not finite."""
    entries = np.array(value, dtype=object)
    absent = np.equal(entries, np.array(None)) | np.equal(entries, infinity)
    finite = _checks.vector(np.where(absent, 0.0, entries).tolist(), name, size)
    return np.where(absent.ravel(), infinity, finite)


def formulate(model: Model, spec: Specification, state: Array) -> tuple[ControlProblem, Controller]:
    """Return the problem in the stage variable (x, previous input, move), and the arrays that feed it."""
    (n, m), p, horizon = model.B.shape, model.n_outputs, spec.horizon
    stage = np.eye(n + 2 * m)
    states, moves = stage[:n], stage[n + m :]
    inputs = stage[n : n + m] + moves
    dynamics = np.vstack([model.A @ states + model.B @ inputs, inputs])
    readout = model.C @ states + model.D @ inputs

    # An output is limited at the first `horizon` samples that an input could change.
    limited = np.isfinite(spec.y_bounds[0]) | np.isfinite(spec.y_bounds[1])
    start = np.where(model.D.any(axis=1), 0, 1)[limited]
    lower, upper = (spec.y_bounds - model.y_offset)[:, limited]
    soft_weight = spec.soft_weight[limited]
    effects = [
        Rows(spec.output_root @ readout, stop=horizon),
        Rows(
            readout[limited], start=start, stop=start + horizon, slope=soft_weight, lower=lower, upper=upper
        ),
        Rows(spec.terminal_root @ states, start=horizon, stop=horizon + 1),
    ]
    free = np.clip(_useful_moves(dynamics, effects, horizon), 1, spec.control_horizon)
    coupled = np.count_nonzero(spec.move_root) > len(spec.move_root)
    if coupled:  # one input's move can offset another's cost
        free[:] = free.max()
    lowest, highest = spec.u_bounds - model.u_offset
    groups = [
        Rows(moves, stop=free, slope=spec.move_l1),
        Rows(moves, stop=free, slope=np.inf, lower=spec.move_bounds[0], upper=spec.move_bounds[1]),
        Rows(inputs, stop=free, slope=np.inf, lower=lowest, upper=highest),
        Rows(spec.move_root @ moves, stop=free.max()),
        *effects,
    ]
    state["may_be_infeasible"] = np.isinf(soft_weight).any()
    problem = assemble(dynamics, groups, horizon, free, state)
    shifts = _shifts(model, spec, problem, limited)
    biases = 1 if model.disturbance is None else horizon + 1
    return problem, Controller(
        inputs=np.vstack([model.u_offset, spec.u_bounds, spec.move_bounds, np.zeros((2, m))]),
        outputs=np.vstack([model.y_offset, np.zeros((1 + biases, p))]),
        readout=readout,
        shifts=np.vstack([np.zeros((3 * m + len(spec.move_root), shifts.shape[1])), shifts]),
        reference=np.zeros((horizon + 1, p)),
        x=np.zeros(n),
        plan=np.zeros((horizon, m + p)),
    )


def warn_of_blind_inputs(model: Model, spec: Specification) -> None:
    """Warn if an input acts on the outputs only after the horizon, since it would then never move."""
    if len(spec.terminal_root):
        return
    responses = pulse_responses(np.hstack([model.A, model.B]), model.order + 1)
    shows = (np.hstack([model.C, model.D]) @ responses).any(axis=1)  # (lag, input)
    lags = shows.argmax(axis=0)
    if late := [name for name, lag in zip(model.input_names, lags, strict=True) if lag >= spec.horizon]:
        warn(
            f"MPC cannot track the reference with {', '.join(late)}: the outputs respond only after "
            f"{lags.max()} sample(s), beyond the horizon of {spec.horizon}. "
            f"Use a horizon of about {lags.max() + 9} or more."
        )


def _useful_moves(dynamics: Array, effects: Sequence[Rows], horizon: int) -> Array:
    """Return how many of each input's moves show within the horizon. The rest are best left at zero."""
    responses = pulse_responses(dynamics, min(horizon, len(dynamics)) + 1)
    useful = np.zeros(responses.shape[2], dtype=np.int64)
    for group in effects:
        shows = group.matrix @ responses != 0  # (lag, row, input)
        counts = np.reshape(group.stop, (-1, 1)) - shows.argmax(axis=0)
        useful = np.maximum(useful, counts.max(axis=0, where=shows.any(axis=0), initial=0))
    return useful


def _shifts(model: Model, spec: Specification, problem: ControlProblem, limited: Array) -> Array:
    """Return the output and terminal rows' dependence on (reference, output bias, state drift)."""
    n, p = model.order, model.n_outputs
    reference, bias, drift = np.split(np.eye(2 * p + n), [p, 2 * p])
    blocks = [spec.output_root @ (bias - reference), bias[limited]]
    if len(spec.terminal_root):
        rest = steady_state(scale_model(model, problem.metric**-0.5), spec.output_root)
        blocks.append(-spec.terminal_root @ rest @ np.vstack([reference - bias, drift]))
    return np.vstack(blocks)
