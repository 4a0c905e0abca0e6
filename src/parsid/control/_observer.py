"""The controller's Kalman filter, with constant disturbances that take up any steady error."""

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.control._scaled import RANK_TOLERANCE, ScaledModel, scale_model
from parsid.models._model import Model
from parsid.solvers._mpc._loop import Observer

_STRAY_NOISE = 1e-4  # on every state, so that modes which no other noise reaches are tracked too


def design_observer(model: Model, u_unit: Array, offset_free: bool, rate: float) -> Observer:
    """Return the steady-state filter whose disturbance estimates move by about ``rate`` of an error a sample.

    The noise is the model's own (K and its covariance) or, where K is zero, white noise at the inputs.
    """
    scaled = scale_model(model, u_unit)
    (n, m), p = model.B.shape, model.n_outputs
    entry = _disturbances(scaled) if offset_free else np.zeros((n + p, 0))
    d = entry.shape[1]
    A = np.block([[scaled.A, entry[:n]], [np.zeros((d, n)), np.eye(d)]])
    B, C = np.vstack([scaled.B, np.zeros((d, m))]), np.hstack([scaled.C, entry[n:]])
    K = np.vstack([model.K * scaled.y_unit / scaled.x_unit[:, None], np.zeros((d, p))])
    R = _measurement_noise(model, scaled)
    precision = np.linalg.inv(R)

    Q = np.zeros((n + d, n + d))
    if d:
        Q[n:, n:] = rate**2 * np.linalg.inv(_step_effect(A, C, precision, n, scaled.window))
    if not model.K.any():
        Q += rate**2 * B @ B.T
    if not model.K.any() or np.abs(np.linalg.eigvals((A - K @ C)[:n, :n])).max() > 1 - 1e-6:
        Q[:n, :n] += rate**2 * _STRAY_NOISE * np.eye(n)
    P = _error_covariance(A - K @ C, C.T @ precision @ C, Q)
    gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
    first = np.vstack([_first_gain(scaled), np.zeros((d, p))])

    unit = np.concatenate([scaled.x_unit, np.ones(d)])
    system = np.block([[A, B], [C, scaled.D]]) / np.concatenate([unit, scaled.u_unit])
    return Observer(
        system=np.ascontiguousarray(system * np.concatenate([unit, scaled.y_unit])[:, None]),
        gains=np.ascontiguousarray(np.stack([first, gain, K - K @ C @ gain]) * unit[:, None] / scaled.y_unit),
        estimate=np.zeros((2, n + d)),
        y=np.zeros(p),
        started=np.zeros(1, dtype=np.int64),
    )


def _disturbances(scaled: ScaledModel) -> Array:
    """Return (n + p, p): how one disturbance for each output enters the state equation and the outputs.

    Each must show at rest in a way that no state or other disturbance explains. Inputs come first, since
    loads usually act there and an integrator hides a disturbance at its output; then outputs; then states.
    """
    n, p = len(scaled.A), len(scaled.C)
    left = np.linalg.svd(np.vstack([scaled.A - np.eye(n), scaled.C]))[0]
    unexplained = left[:, n:].T
    inputs = np.vstack([scaled.B, scaled.D])
    chosen: list[Array] = []
    for candidates, enough in ((inputs, 0.05), (np.eye(n + p, p, -n), 0.05), (np.eye(n + p), RANK_TOLERANCE)):
        while len(chosen) < p:
            effects = unexplained @ candidates
            sizes = np.linalg.norm(effects, axis=0)
            best = sizes.argmax()
            if sizes[best] <= enough:
                break
            chosen.append(candidates[:, best])
            direction = effects[:, best] / sizes[best]
            unexplained = unexplained - np.outer(direction, direction @ unexplained)
    return np.column_stack(chosen)


def _measurement_noise(model: Model, scaled: ScaledModel) -> Array:
    """Return the model's noise covariance, well conditioned and with mean variance 1, or the identity."""
    identity = np.eye(model.n_outputs)
    if model.noise_covariance is None or not np.trace(model.noise_covariance) > 0:
        return identity
    R = model.noise_covariance / np.outer(scaled.y_unit, scaled.y_unit)
    return (R + R.T) / (2 * np.diag(R).mean()) + 1e-3 * identity


def _step_effect(A: Array, C: Array, precision: Array, n: int, window: int) -> Array:
    """Return the Gram matrix of the outputs' responses to disturbance steps, over their last few samples."""
    tamed = A.copy()
    tamed[:n, :n] /= max(1.0, np.abs(np.linalg.eigvals(A[:n, :n])).max())
    state, responses = np.eye(len(A))[:, n:], []
    for _ in range(window):
        responses.append(C @ state)
        state = tamed @ state
    grams = np.swapaxes(responses, 1, 2) @ precision @ responses
    return grams[-8:].mean(axis=0) + 1e-3 * grams.mean(axis=0)


def _error_covariance(A: Array, G: Array, Q: Array) -> Array:
    """Solve P = A P (I + G P)^-1 A' + Q by doubling, which also copes with a singular A or Q."""
    identity, P = np.eye(len(A)), Q
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(40):
            damped = np.linalg.inv(identity + P @ G)
            growth = A @ damped @ P @ A.T
            A, G, P = A @ damped @ A, G + A.T @ G @ damped @ A, P + growth
            if np.abs(growth).max() <= 1e-12 * np.abs(P).max() or not np.abs(P).max() < 1e100:
                break
    if not np.abs(P).max() < 1e100:
        raise ParsidError(
            "The model has an unstable state that no output shows, so no observer can track it. "
            "Remove that state, add an output, or pass your own estimate to solve()."
        )
    return (P + P.T) / 2


def _first_gain(scaled: ScaledModel) -> Array:
    """Return the map from the first output error to the state that inputs most easily reach it with."""
    n = len(scaled.A)
    tamed = scaled.A / max(1.0, np.abs(np.linalg.eigvals(scaled.A)).max())
    prior = np.zeros((n, n))
    for _ in range(scaled.window):
        prior = tamed @ prior @ tamed.T + scaled.B @ scaled.B.T
    prior += _STRAY_NOISE * np.eye(n)
    return prior @ scaled.C.T @ np.linalg.pinv(scaled.C @ prior @ scaled.C.T, rcond=1e-10, hermitian=True)
