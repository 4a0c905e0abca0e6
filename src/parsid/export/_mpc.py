"""A predictive controller as C: the dense form of ``solvers._mpc``, with its observer."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array, FilePath
from parsid.export._source import NO_LIMIT, is_single, write_sources
from parsid.models._model import Model
from parsid.solvers._mpc import _active_set as dual
from parsid.solvers._mpc import _dense as dense
from parsid.solvers._mpc import _sample as at
from parsid.solvers._mpc._condense import CONDITION, condense
from parsid.solvers._mpc._planners import DensePlanner, fits_dense, settles
from parsid.solvers._mpc._riccati import ControlProblem
from parsid.solvers._mpc._staged import Prediction

_LARGER = 2.5  # than the problems that Python solves in this form; the C has no other
# What the constants of the solver become with seven digits in place of sixteen.
_SINGLE = {
    "tolerance": 1e-7,
    "rounding": 2e-7,
    "dependent": 1e-6,
    "lenience": 1e3,
    "hard": 1e3,
    "settled": 3.0,
}
_SINGLE_CONDITION = 1e3


@dataclass(frozen=True)
class ControllerParts:
    """All that defines a controller."""

    model: Model
    order: list[int]  # the model's inputs: those that are set, then those that are measured
    problem: ControlProblem
    controller: at.Controller
    prediction: Prediction
    starts: Array  # the observer's first map if the applied input is unknown, and if it is known
    y_bounds: Array


def export_controller(
    parts: ControllerParts,
    folder: FilePath,
    name: str,
    precision: str,
    preview: bool,
    max_iterations: int | None,
) -> list[Path]:
    """Write the controller, as ``MPC.export_c`` describes."""
    single, controller, model = is_single(precision), parts.controller, parts.model
    if not fits_dense(parts.problem, controller, _LARGER):
        raise ParsidError(
            "This controller is too large to export. Shorten control_horizon (--control-horizon) or horizon "
            "(--horizon), or reduce the model."
        )
    condensed = condense(
        parts.problem, controller, parts.prediction, _SINGLE_CONDITION if single else CONDITION
    )
    if condensed is None:
        raise ParsidError(
            "This controller's prediction overflows, so it cannot be exported. Shorten the horizon."
        )
    if not settles(condensed):
        cure = "Raise move_weight" + ", or export in double" * single
        warn(f"The costs hardly decide some moves, so the C may differ from Python or stall. {cure}.")
    problem, figures = condensed.problem, DensePlanner(condensed, parts.problem.state["tol"][0]).figures
    terms, centres, cap = (int(problem.counts[i]) for i in (dual.TERMS, dual.CENTRES, dual.CAP))
    if max_iterations is not None:
        cap = _checks.integer(max_iterations, "max_iterations", most=2**31 - 1)
    (m, p), known, size = (
        (controller.inputs.shape[1], model.n_outputs),
        controller.maps.shape[2],
        controller.memory.shape[1],
    )
    parameters, q = np.arange(len(problem.table) - terms), controller.feed.shape[1]
    if not preview:
        parameters = parameters[(parameters <= size + p) | (parameters >= len(parameters) - centres)]
    constants = {
        "tolerance": figures[dense.TOLERANCE],
        "rounding": dual.ROUNDING,
        "dependent": dual.DEPENDENT,
    }
    constants |= {"lenience": dual.LENIENCE, "hard": dense.HARD, "settled": dense.SETTLED}
    names, columns = [model.input_names[j] for j in parts.order], problem.columns
    return write_sources(
        *("mpc", folder, name, single),
        **(_SINGLE if single else constants),
        model=model,
        input_names=names[:m],
        disturbance_names=names[m:],
        horizon=len(controller.plan),
        rows=len(controller.plan) + 1 if preview else 1,
        cap=cap,
        rounds=dense.ROUNDS,
        refinements=dual.REFINEMENTS,
        steepest=figures[dense.STEEPEST],
        centres=centres,
        inputs=controller.inputs[[at.OFFSET, at.LOWEST, at.HIGHEST, at.LARGEST_FALL, at.LARGEST_RISE]].clip(
            -NO_LIMIT, NO_LIMIT
        ),
        feed_offset=controller.feed[at.OFFSET],
        predict=controller.maps[at.RUNNING, :size],
        correct=controller.maps[at.RUNNING, size:, : known - p],
        start=parts.starts[:, known : known + m + q],
        start_correct=parts.starts[:, size:, : known - p],
        free=problem.table[parameters, : terms + centres],
        sizes=columns[dual.SIZE, parameters],
        along=condensed.along[: terms + centres],
        limits=columns[[dual.LOWER, dual.UPPER, dual.SLOPE], :terms].clip(-NO_LIMIT, NO_LIMIT),
        scale=columns[dual.SCALE, :m],
        plant=np.block([[model.A, model.B[:, parts.order[:m]]], [model.C, model.D[:, parts.order[:m]]]]),
        set_point=_set_point(parts),
    )


def _set_point(parts: ControllerParts) -> Array:
    """Return a reference for the example: the first output moved by its response to a modest pulse."""
    inputs, outputs = parts.controller.inputs, parts.controller.outputs
    room = (inputs[at.HIGHEST] - inputs[at.LOWEST]) / inputs[at.UNIT]
    wanted = outputs[at.OFFSET].copy()
    wanted[0] += min(1.0, room.min() / 4) * outputs[at.UNIT, 0]
    return wanted.clip(*parts.y_bounds)
