"""The controller's Kalman filter, with constant disturbances that take up any steady error."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.control._channels import Channels
from parsid.control._scaled import RANK_TOLERANCE, ScaledModel, scale_model, solve_in_order
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._stability import STABLE_RADIUS, error_covariance
from parsid.solvers._mpc._layout import growth
from parsid.solvers._mpc._sample import GIVEN, RUNNING

_STRAY_NOISE = 1e-4  # on every state, so that modes which no other noise reaches are tracked too
_NEXT_TO_ONE = 2e-3  # a disturbance this slow is all but constant over a horizon


@dataclass(frozen=True)
class Observer:
    """A steady-state Kalman filter for s estimates, from m inputs, q measured disturbances and p outputs."""

    system: Array  # (s + p, s + m + q), the next estimate and the output
    gain: Array  # (s, p), from an output error to the present estimate
    carry: Array  # (s, p), and to the next, beyond what the present one explains
    scaled: ScaledModel
    entry: Array  # (n + p, constants), how the last estimates enter the scaled model

    def maps(self) -> Array:
        """Return ``Controller.maps``, in which the phase without an estimate is left for ``start``."""
        (s, p), m = self.gain.shape, self.scaled.B.shape[1]
        q = self.system.shape[1] - s - m
        A, B, E, C = (
            self.system[:s, :s],
            self.system[:s, s : s + m],
            self.system[:s, s + m :],
            self.system[s:, :s],
        )
        maps, size = np.zeros((3, s + 2 * p + m + 2 * q, s + p)), s + p + m + 2 * q
        maps[GIVEN, :s, :s] = np.eye(s)
        maps[RUNNING, :size, :s] = np.hstack([A, self.carry, B, np.zeros((s, q)), E]).T
        maps[:, :size, s:] = maps[:, :size, :s] @ C.T
        maps[:, s + p : s + p + m + q, s:] += self.system[s:, s:].T
        maps[:, size:] = np.hstack([self.gain.T, np.eye(p)])
        return maps

    def forecast(self) -> Array:
        """Return ``Prediction.forecast``."""
        (n, m), (s, p) = self.scaled.B.shape, self.gain.shape
        carry = np.vstack([self.carry, np.zeros((p, p))])
        return np.ascontiguousarray(np.hstack([self.system[:, n:s], carry, self.system[:, s + m :]]).T)

    def start(self, at_rest: bool) -> Array:
        """Return the map of the first sample: to the estimate nearest rest that explains the measurement.

        If the input that was applied is known, the plant is taken to be ``at_rest`` under it, and the
        constant disturbances take up what the model cannot explain. A plant that does not settle by itself
        and has more outputs than inputs, such as a pendulum on a cart, may well be out of balance instead.
        It gets only the least disturbance under which it could rest at all.
        """
        scaled, (n, m), (s, p) = self.scaled, self.scaled.B.shape, self.gain.shape
        inputs = np.vstack(
            [self.system[:n, s:] / scaled.x_unit[:, None], self.system[s:, s:] / scaled.y_unit[:, None]]
        )
        width, d = inputs.shape[1], self.entry.shape[1] * at_rest
        effects = np.hstack([np.vstack([scaled.A - np.eye(n), scaled.C]), self.entry[:, :d]])
        # Where the plant would rest, which also stands in for an output that is missing at first.
        rest = solve_in_order((effects[:n], -inputs[:n]), (np.eye(d, n + d, n), np.zeros((d, width))))
        motion, expected = effects[:n] @ rest + inputs[:n], effects[n:] @ rest + inputs[n:]
        free = n if d and p > m and spectral_radius(scaled.A) > STABLE_RADIUS else n + d
        found = np.hstack([rest, np.zeros((n + d, p))])
        found[:free] += solve_in_order(
            (effects[n:, :free], np.hstack([np.zeros((p, width)), np.diag(1 / scaled.y_unit)])),
            (effects[:n, :free], np.hstack([-motion, np.zeros((n, p))])),
        )
        found = np.vstack([scaled.x_unit[:, None] * found[:n], np.zeros((s - n - d, width + p)), found[n:]])
        first = np.zeros((s + 2 * p + 2 * width - m, s + p))
        first[s + p : s + p + width] = np.vstack([found[:, :width], scaled.y_unit[:, None] * expected]).T
        first[-p:, :s] = found[:, width:].T
        return first


def design_observer(channels: Channels, u_unit: Array, offset_free: bool, rate: float) -> Observer:
    """Return the steady-state filter whose disturbance estimates move by about ``rate`` of an error a sample.

    The noise is the model's own (K, its covariance and its disturbance filter) or, where it has no gain at
    all, white noise at the inputs. The estimate is the model's state, the filter's, and the constants.
    """
    model = channels.steered
    scaled = scale_model(model, u_unit)
    n, p = model.order, model.n_outputs
    entry = _disturbances(scaled) if offset_free else np.zeros((n + p, 0))
    F, G, H = _noise_filter(model, offset_free)  # each output has its own, so no unit changes it
    d, noisy = entry.shape[1], n + len(F)
    K = model.K * scaled.y_unit / scaled.x_unit[:, None]
    predictor_is_stable = spectral_radius(scaled.A - K @ scaled.C) <= STABLE_RADIUS
    A = np.eye(noisy + d)
    A[:n, :n], A[n:noisy, n:noisy] = scaled.A, F
    A[:n, n:] = np.hstack([K @ H, entry[:n]])
    B, C = np.eye(len(A), n) @ scaled.B, np.hstack([scaled.C, H, entry[n:]])
    K = np.vstack([K, G, np.zeros((d, p))])
    R = _measurement_noise(model, scaled)
    precision = np.linalg.inv(R)

    Q = np.zeros(A.shape)
    if d:
        Q[noisy:, noisy:] = rate**2 * np.linalg.inv(_step_effect(A, C, precision, noisy, scaled.window))
    if not (K.any() and predictor_is_stable):
        Q[:n, :n] += rate**2 * _STRAY_NOISE * np.eye(n)
        if not model.K.any():
            Q += rate**2 * B @ B.T
    if len(F) and spectral_radius(F - G @ H) > 1 - RANK_TOLERANCE:
        Q[n:noisy, n:noisy] += rate**2 * _STRAY_NOISE * np.eye(len(F))
    seen = _visible_part(A, C) if len(F) else np.eye(len(A))
    gain = _correction(seen @ (A - K @ C), C, seen @ Q @ seen, R)

    unit = np.concatenate([scaled.x_unit, np.ones(len(F) + d)])
    system = np.vstack([np.hstack([A, B]), np.hstack([C, scaled.D])]) / np.concatenate([unit, scaled.u_unit])
    fed = np.zeros((len(system), channels.feed.shape[1]))
    fed[:n], fed[len(A) :] = channels.feed[:n], channels.feed[n:]
    return Observer(
        system=np.hstack([system * np.concatenate([unit, scaled.y_unit])[:, None], fed]),
        gain=gain * unit[:, None] / scaled.y_unit,
        carry=(K - K @ C @ gain) * unit[:, None] / scaled.y_unit,
        scaled=scaled,
        entry=entry,
    )


def _correction(A: Array, C: Array, Q: Array, R: Array) -> Array:
    """Return the Kalman filter's gain from an output error to the present state."""
    P, bounded = error_covariance(A, C.T @ np.linalg.solve(R, C), Q)
    if not bounded:
        raise ParsidError(
            "The model has an unstable state that no output shows, so no observer can track it. "
            "Remove that state, add an output, or pass your own estimate to solve()."
        )
    P = (P + P.T) / 2
    return np.linalg.solve(C @ P @ C.T + R, C @ P).T


def _noise_filter(model: Model, offset_free: bool) -> tuple[Array, Array, Array]:
    """Return the matrices of the model's disturbance filter, which are empty if it has none.

    Under offset-free control a pole next to 1 is moved onto it. Otherwise it would take a share of each load
    and let go of it slowly, which leaves an offset for thousands of samples.
    """
    if model.disturbance is None:
        return np.zeros((0, 0)), np.zeros((0, model.n_outputs)), np.zeros((model.n_outputs, 0))
    d = model.disturbance.d.copy()
    for row in d if offset_free else ():
        poles = np.roots(row)
        row[:] = np.real(np.poly(np.where(np.abs(poles - 1) < _NEXT_TO_ONE, 1.0, poles)))
    return Disturbance(model.disturbance.c, d)._matrices()


def _visible_part(A: Array, C: Array) -> Array:
    """Return the projection that removes the constant states whose effects on the outputs cancel.

    No measurement can tell an integrating disturbance from a load, or from the plant's own integrator. No
    forecast depends on the difference either, so the filter does not try to estimate it.
    """
    seen = identity = np.eye(len(A))
    while True:  # a second round finds the ramps behind the constants
        hidden = linalg.null_space(np.vstack([seen @ A - identity, C]), rcond=RANK_TOLERANCE)
        if hidden.size == 0:
            return seen
        seen = seen - hidden @ hidden.T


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
    tamed[:n, :n] /= growth(A[:n, :n])
    state, responses = np.eye(len(A))[:, n:], []
    for _ in range(window):
        responses.append(C @ state)
        state = tamed @ state
    grams = np.swapaxes(responses, 1, 2) @ precision @ responses
    return grams[-8:].mean(axis=0) + 1e-3 * grams.mean(axis=0)
