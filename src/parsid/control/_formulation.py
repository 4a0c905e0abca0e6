"""Turning a model, costs and limits into the solver's problem (Annergren, A.4.13, with limits added)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.control._scaled import scale_model, steady_state
from parsid.models._model import Model
from parsid.solvers._mpc._layout import Rows, assemble, pulse_responses, weight_root, weights
from parsid.solvers._mpc._regulator import regulator
from parsid.solvers._mpc._riccati import ControlProblem

_FLAGS = {"u_bounds": "--u-min and --u-max", "y_bounds": "--y-min and --y-max", "move_bounds": "--max-move"}
_WORDS = {"input_target": "rest", "terminal_weight": "auto"}


@dataclass(frozen=True, kw_only=True)
class Specification:
    """Checked options. A root R stands for the weight R'R; bounds are (2, channels) arrays."""

    horizon: int
    control_horizon: int
    output_root: Array
    move_root: Array
    input_root: Array
    input_target: Array | None  # None is the input at rest
    terminal_root: Array | None  # None is automatic
    move_l1: Array
    u_bounds: Array
    move_bounds: Array
    y_bounds: Array
    soft_weight: Array

    def __post_init__(self) -> None:
        if (self.move_bounds[0] > 0).any() or (self.move_bounds[1] < 0).any():
            raise ParsidError(
                "move_bounds must allow a move of zero. Give (-largest fall, largest rise), or a positive "
                "--max-move."
            )
        if (self.soft_weight <= 0).any():
            raise ParsidError("soft_weight must be above 0, or None for hard output limits.")


def specify(model: Model, options: Mapping[str, Any], earlier: Mapping[str, Any]) -> Specification:
    """Check the weights and limits in ``options``. The specification's other fields are as ``earlier``."""
    (n, m), p, fields = model.B.shape, model.n_outputs, dict(earlier)
    for name, value in options.items():
        if isinstance(value, str) and name in _WORDS:
            _checks.choice(value, f"As text, {name}", [_WORDS[name]])
            fields[name.replace("weight", "root")] = None
        elif name == "input_target":
            fields[name] = _checks.vector(model.u_offset if value is None else value, name, m)
        elif name == "move_l1":
            fields[name] = weights(0.0 if value is None else value, name, m)
        elif name == "soft_weight":
            fields[name] = open_ended(value, name, p, np.inf)
        elif name.endswith("bounds"):
            channels = model.output_names if name == "y_bounds" else model.input_names
            fields[name] = bounds(value, name, channels)
        else:
            size = p if name == "output_weight" else n if name == "terminal_weight" else m
            fields[name.replace("weight", "root")] = weight_root(value, name, size)
    spec = Specification(**fields)
    if (
        "soft_weight" in options
        and np.isfinite(spec.soft_weight).any()
        and not np.isfinite(spec.y_bounds).any()
    ):
        raise ParsidError(
            "soft_weight (--soft-weight) softens limits on the outputs, but there are none. Give y_bounds "
            "(--y-min, --y-max) too."
        )
    return spec


def bounds(value: Any, name: str, channels: Sequence[str]) -> Array:
    """Return (2, channels) lower and upper bounds; None or an infinity leaves a side open."""
    limits = np.array([[-np.inf], [np.inf]]).repeat(len(channels), axis=1)
    if value is None:
        return limits
    if isinstance(value, str) or not np.iterable(value) or len(sides := list(value)) != 2:
        raise ParsidError(f"{name} must be a pair (lower, upper), not {value!r}.")
    for limit, side, word in zip(limits, sides, ("lower", "upper"), strict=True):
        limit[:] = open_ended(side, f"The {word} side of {name}", len(channels), limit[0])
    for channel, lower, upper in zip(channels, *limits, strict=True):
        if lower > upper:
            raise ParsidError(
                f"{channel} has lower bound {lower:g} above upper bound {upper:g}. Give {name} as (lower, "
                f"upper), or {_FLAGS[name]}, each a number or one for each channel."
            )
    return limits


def open_ended(value: Any, name: str, size: int, infinity: float) -> Array:
    """Return a (size,) array in which None has become ``infinity``, the only value that is not finite."""
    if value is None:
        return np.full(size, infinity)
    if type(value) in (int, float) and abs(value) < np.inf:
        return _checks.vector(value, name, size)
    entries = np.array(value, dtype=object)
    absent = np.equal(entries, np.array(None)) | np.equal(entries, infinity)
    finite = _checks.vector(np.where(absent, 0.0, entries).tolist(), name, size)
    return np.where(absent.ravel(), infinity, finite)


def formulate(model: Model, spec: Specification, state: Array) -> tuple[ControlProblem, Array, Array]:
    """Return the problem in the stage variable (x, previous input, move), its readout and its shifts.

    These two are the fields of ``Prediction``.
    """
    (n, m), horizon = model.B.shape, spec.horizon
    stage = np.eye(n + 2 * m)
    states, moves = stage[:n], stage[n + m :]
    inputs = stage[n : n + m] + moves
    dynamics = np.vstack([model.A @ states + model.B @ inputs, inputs])
    readout = model.C @ states + model.D @ inputs
    squares = np.vstack([spec.move_root @ moves, spec.output_root @ readout, spec.input_root @ inputs])
    if spec.terminal_root is None:
        root, ending = _cost_to_go(dynamics, squares)
        terminal = root @ stage[: n + m]
    else:
        terminal, ending = spec.terminal_root @ states, None

    # An output is limited at the first `horizon` samples that an input could change.
    limited = np.isfinite(spec.y_bounds).any(axis=0)
    start = np.where(model.D.any(axis=1), 0, 1)
    lower, upper = spec.y_bounds - model.y_offset
    stop = (start + horizon) * limited
    limits = Rows(readout, start=start, stop=stop, slope=spec.soft_weight, lower=lower, upper=upper)
    effects = [
        Rows(squares[len(spec.move_root) :], stop=horizon),
        Rows(terminal, start=horizon, stop=horizon + 1),
    ]
    free = np.clip(_useful_moves(dynamics, [limits, *effects], horizon), 1, spec.control_horizon)
    coupled = np.count_nonzero(spec.move_root) > len(spec.move_root)
    if coupled:  # one input's move can offset another's cost
        free[:] = free.max()
    lowest, highest = spec.u_bounds - model.u_offset
    groups = [  # kinks and limits come first, so that their rows keep their numbers when weights change
        Rows(moves, stop=free, slope=spec.move_l1),
        Rows(moves, stop=free, slope=np.inf, lower=spec.move_bounds[0], upper=spec.move_bounds[1]),
        Rows(inputs, stop=free, slope=np.inf, lower=lowest, upper=highest),
        limits,
        Rows(squares[: len(spec.move_root)], stop=free.max()),
        *effects,
    ]
    state["may_be_infeasible"] = np.isinf(spec.soft_weight[limited]).any()
    problem = assemble(dynamics, groups, horizon, free, state)
    return problem, readout, _shifts(model, spec, problem, ending)


def _cost_to_go(dynamics: Array, squares: Array) -> tuple[Array, Array]:
    if (best := regulator(dynamics, squares)) is None:
        raise ParsidError(
            "terminal_weight='auto' needs a plant that its inputs can stabilise, and this one has an "
            "unstable state that they do not reach. Give terminal_weight (--terminal-weight) as numbers."
        )
    return best[1:]


def warn_of_blind_inputs(model: Model, spec: Specification) -> None:
    """Warn if an input acts on the outputs only after the horizon, since it would then never move."""
    if spec.horizon > model.order or spec.terminal_root is None or len(spec.terminal_root):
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
    for group in (each for each in effects if len(each.matrix)):
        shows = group.matrix @ responses != 0  # (lag, row, input)
        counts = np.reshape(group.stop, (-1, 1)) - shows.argmax(axis=0)
        useful = np.maximum(useful, counts.max(axis=0, where=shows.any(axis=0), initial=0))
    return useful


def _shifts(model: Model, spec: Specification, problem: ControlProblem, ending: Array | None) -> Array:
    """Return every row's dependence on (1, reference, output bias, state drift).

    ``ending`` gives an automatic terminal cost's shifts from those of the squares and the drift.
    """
    (n, m), p = model.B.shape, model.n_outputs
    causes = np.eye(1 + 2 * p + n)
    one, reference, bias, drift = causes[0], causes[1 : 1 + p], causes[1 + p : 1 + 2 * p], causes[1 + 2 * p :]
    rest = np.zeros((n + m, len(causes)))
    if spec.input_target is None or (spec.terminal_root is not None and len(spec.terminal_root)):
        scaled = scale_model(model, problem.metric**-0.5)
        rest = steady_state(scaled, spec.output_root) @ np.vstack([reference - bias, drift])
    target = rest[n:] if spec.input_target is None else np.outer(spec.input_target - model.u_offset, one)
    still = np.zeros((len(spec.move_root), len(causes)))
    squares = np.vstack([still, spec.output_root @ (bias - reference), -spec.input_root @ target])
    if ending is not None:
        terminal = ending[:, :-m] @ np.vstack([squares, drift])
    else:
        terminal = -(spec.terminal_root @ rest[:n])
    return np.vstack([np.zeros((3 * m, len(causes))), bias, squares, terminal])
