"""A model in coordinates that do not depend on the user's units, for decisions about rank and size."""

from dataclasses import dataclass

import numpy as np

from parsid._types import Array
from parsid.models._model import Model
from parsid.solvers._mpc._layout import nonzero, pulse_responses

RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class ScaledModel:
    """The matrices for x / x_unit, u / u_unit and y / y_unit, in which pulse responses have size near 1."""

    A: Array
    B: Array
    C: Array
    D: Array
    x_unit: Array
    u_unit: Array
    y_unit: Array
    window: int
    """Samples in which every input shows its effect."""


def scale_model(model: Model, u_unit: Array) -> ScaledModel:
    """Measure outputs by their response to ``u_unit``, and states by their effect on the outputs."""
    n, window = model.order, model.order + 8
    responses = pulse_responses(np.hstack([model.A, model.B]), window) * u_unit
    y_unit = nonzero(np.linalg.norm(np.hstack([model.C, model.D]) @ responses, axis=(0, 2)))
    C = model.C / y_unit[:, None]
    seen = np.linalg.norm(pulse_responses(np.hstack([model.A.T, C.T]), window)[:, :n], axis=(0, 2))
    reached = nonzero(np.linalg.norm(responses[:, :n], axis=(0, 2)))
    x_unit = np.where(seen > 0, 1 / nonzero(seen), reached)
    return ScaledModel(
        A=model.A * x_unit / x_unit[:, None],
        B=model.B * u_unit / x_unit[:, None],
        C=C * x_unit,
        D=model.D * u_unit / y_unit[:, None],
        x_unit=x_unit,
        u_unit=u_unit,
        y_unit=y_unit,
        window=window,
    )


def steady_state(scaled: ScaledModel, output_root: Array) -> Array:
    """Return the (n + m, p + n) map from (wanted output, state drift) to the state and input to rest in.

    Of the equilibria with the least weighted output error, it is the one with the smallest input.
    """
    (n, m), p = scaled.B.shape, len(scaled.C)
    root = output_root * scaled.y_unit
    solution = solve_in_order(
        (np.hstack([np.eye(n) - scaled.A, -scaled.B]), np.eye(n, p + n, p)),
        (root @ np.hstack([scaled.C, scaled.D]), root @ np.eye(p, p + n)),
        (np.eye(m, n + m, n), np.zeros((m, p + n))),
    )
    units = np.concatenate([scaled.x_unit, scaled.u_unit])
    return units[:, None] * solution / np.concatenate([scaled.y_unit, scaled.x_unit])


def solve_in_order(*goals: tuple[Array, Array]) -> Array:
    """Return the X that meets each goal, matrix @ X = wanted, as well as the earlier ones allow."""
    solution, freedom = np.zeros((goals[0][0].shape[1], goals[0][1].shape[1])), np.eye(goals[0][0].shape[1])
    for matrix, wanted in goals:
        if freedom.size == 0 or len(matrix) == 0:
            continue
        left, values, right = np.linalg.svd(matrix @ freedom)
        rank = np.count_nonzero(values > RANK_TOLERANCE * np.linalg.norm(matrix))
        solution += (
            freedom @ (right[:rank].T / values[:rank]) @ left[:, :rank].T @ (wanted - matrix @ solution)
        )
        freedom = freedom @ right[rank:].T
    return solution
