"""The plant during the experiment: in open loop, or under the feedback u = r - F(q) y.

The designed signal is r. Frequencies are in radians per sample.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._colour import NoiseColour
from parsid.design._predictor import delayed, noise_whitener, prediction_slopes
from parsid.design._quadrature import quadrature
from parsid.models._analysis import resolvent
from parsid.models._model import Model
from parsid.numerics._least_squares import solve
from parsid.numerics._recursions import simulate
from parsid.structures._identified import Identified
from parsid.structures._structure import Structure

_STABLE = 1 - 1e-10


class Responses(NamedTuple):
    """Frequency responses to some sources, which run along the last axis."""

    sensitivity: Array  # (frequencies, parameters, outputs, sources): of the whitened prediction
    u: Array  # (frequencies, inputs, sources)
    y: Array  # (frequencies, outputs, sources)


def mean_product(response: Array, masses: Array) -> Array:
    """Return sum_f Re tr(response[f, i] masses[f] response[f, j]^H) for every i and j."""
    weighted = response @ masses[:, None]
    return np.tensordot(weighted, response.conj(), ([0, 2, 3], [0, 2, 3])).real


def channel_powers(response: Array, masses: Array) -> Array:
    """Return the power of each channel of a (frequencies, channels, sources) response."""
    return ((response @ masses) * response.conj()).real.sum(axis=(0, 2))


class ExperimentLoop:
    """A structure at its present estimate, with the controller that runs during the experiment."""

    def __init__(self, structure: Structure, controller: Any = None, samples: int | None = None) -> None:
        self.structure, self.core = structure, structure._nominal
        if structure.noise_covariance is None:
            raise ParsidError("The accuracy of an estimate depends on the noise: set noise_variance.")
        if self.core.n_inputs == 0:
            raise ParsidError("The model has no input, so there is no signal to design.")
        self.whitener = noise_whitener(structure.noise_covariance)
        self._system = structure._system(structure.parameters)
        self._derivatives = structure._derivatives(structure.parameters)
        self.closed, self._feedback = controller is not None, _controller(controller, self.core)
        plant = self.core.with_delay(structure._delay)
        self._whole = _close(plant, self._feedback)
        self._predictor = self.core.A - self.core.K @ self.core.C
        own = np.linalg.eigvals(self._whole[0] if self.closed else self.core.A)
        self.poles = np.concatenate([own, np.linalg.eigvals(self._predictor)])
        self._colour = None if self.core.disturbance is None else NoiseColour(structure, samples)
        if self._colour is not None:
            self.poles = np.concatenate([self.poles, self._colour.poles])
        _require_stable(own, self.poles, closed=self.closed)
        # A dead time common to all inputs cancels in open loop.
        lags = max(structure._delay) if self.closed else np.ptp(structure._delay)
        self.degree = 2 * self.core.order + int(lags) + (0 if self._colour is None else self._colour.degree)

    def quadrature(self, poles: Array | None = None, degree: int = 0) -> tuple[Array, Array]:
        """Return nodes and weights for the responses times a spectrum of these poles and this degree."""
        every = self.poles if poles is None else np.concatenate([self.poles, poles])
        return quadrature(every, self.degree + degree)

    def responses(self, w: Array, directions: Array | None = None, *, noise: bool = False) -> Responses:
        """Return the responses to r, or to the noise scaled to unit covariance.

        The sensitivity is by each parameter, or along each column of ``directions``.
        """
        model, z = self.core, np.exp(1j * w)
        (n, m), p = model.B.shape, model.n_outputs
        inverse = np.ones((1, p)) if self._colour is None else self._colour.inverse(z, noise=noise)
        x, u, v, e = self._signals(z, np.linalg.inv(self.whitener) / inverse[..., None] if noise else None)
        signals = np.concatenate([x, v, e], axis=1)
        slopes = np.delete(self._derivatives, n + m, axis=2)  # offsets show in no spectrum
        slopes = slopes if directions is None else np.tensordot(directions.T, slopes, 1)
        # The prediction moves by C (z - A + K C)^-1 (dx - K dy) + dy when the updates move by dx and dy.
        reach = resolvent(self._predictor.T, model.C.T, z).mT
        readout = (
            self.whitener * inverse[:, None] @ np.concatenate([reach, np.eye(p) - reach @ model.K], axis=2)
        )
        sensitivity = np.empty((len(w), len(slopes), p, signals.shape[2]), dtype=complex)
        for index, slope in enumerate(slopes):
            rows, columns = slope.any(axis=1), slope.any(axis=0)
            sensitivity[:, index] = readout[..., rows] @ (slope[rows][:, columns] @ signals[:, columns])
        if noise and self._colour is not None:
            own = self._colour.slopes(z) if directions is None else directions.T @ self._colour.slopes(z)
            sensitivity += self.whitener @ (own[..., None] * np.linalg.inv(self.whitener))
        return Responses(sensitivity, u, model.C @ x + model.D @ v + e)

    def _signals(self, z: Array, noise: Array | None) -> tuple[Array, Array, Array, Array]:
        """Return the responses of x, u, the delayed u and e to r, or to the noise if e's is given."""
        model, (Ac, Bc, Cc, Dc) = self.core, self._feedback
        (n, m), p, states = model.B.shape, model.n_outputs, model.order + len(Ac)
        e = np.zeros((1, p, m)) if noise is None else noise
        # One linear system in (x, the controller's state, u) holds at integrators' poles too.
        by_state = np.block([[model.A, np.zeros((n, len(Ac)))], [Bc @ model.C, Ac], [-Dc @ model.C, -Cc]])
        by_input = np.vstack([model.B, Bc @ model.D, -Dc @ model.D])
        source = np.concatenate([model.K @ e, Bc @ e, np.eye(m)[None] if noise is None else -Dc @ e], axis=1)
        source = np.broadcast_to(source, (len(z), *source.shape[1:]))
        lag = z[:, None] ** -np.array(self.structure._delay, dtype=float)
        solved = np.empty(source.shape, dtype=complex)
        length = max(1, 2**20 // len(by_state) ** 2)
        for start in range(0, len(z), length):
            block = slice(start, start + length)
            of_states = z[block, None, None] * np.eye(*by_state.shape) - by_state
            of_inputs = np.eye(states + m, m, k=-states) - by_input * lag[block, None, :]
            solved[block] = np.linalg.solve(np.concatenate([of_states, of_inputs], axis=2), source[block])
        u = solved[:, states:]
        return solved[:, :n], u, lag[..., None] * u, np.broadcast_to(e, (len(z), *e.shape[1:]))

    def play(self, r: Array, directions: Array) -> tuple[Array, Array]:
        """Return the plant's input and the total information that r gives from rest, noise apart.

        The estimators of a black-box model also fit its offset and initial state, which takes some away.
        """
        m = r.shape[1]
        u, y = np.split(simulate(*self._whole, r, np.zeros(len(self._whole[0]))), [m], axis=1)
        v, rest = delayed(u, self.structure._delay), np.zeros(self.core.order)
        derivatives = self._derivatives.copy()
        derivatives[:, :, self.core.order + m] = 0.0
        slopes = prediction_slopes(self._system, derivatives, v, y, rest)
        black_box = isinstance(self.structure, Identified)
        if self._colour is None:
            slopes = self.whitener @ slopes
            slopes -= slopes.mean(axis=0) if black_box else 0.0
        else:
            offsets = np.broadcast_to(np.eye(y.shape[1]), (*y.shape, y.shape[1]))
            filtered = self._colour.whiten(np.concatenate([slopes, offsets], axis=2))
            slopes = self.whitener @ np.concatenate([filtered, self._colour.transients(len(y))], axis=2)
        own, initial = np.split(slopes.reshape(y.size, -1), [len(derivatives)], axis=1)
        rows = own @ directions
        rows -= initial @ solve(initial, rows) if black_box else 0.0
        return u, rows.T @ rows


def _controller(controller: Any, plant: Model) -> tuple[Array, Array, Array, Array]:
    m, p = plant.n_inputs, plant.n_outputs
    if not isinstance(controller, Model):
        gain = np.zeros((m, p)) if controller is None else _checks.matrix(controller, "controller", m, p)
        return np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), gain
    if controller.D.shape != (m, p) or not np.isclose(controller.dt, plant.dt, rtol=5e-3, atol=0):
        raise ParsidError(
            f"The controller must have the plant's {p} outputs as inputs, its {m} inputs as outputs, and "
            f"its sample time {plant.dt:g}."
        )
    return controller.A, controller.B, controller.C, controller.D


def _close(plant: Model, feedback: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
    """Return the system from r to u and y."""
    Ac, Bc, Cc, Dc = feedback
    if (plant.D @ Dc).any() or (Dc @ plant.D).any():
        raise ParsidError(
            "Plant and controller both respond within the same sample, which biases the prediction-error "
            "estimate. Give one of them a delay."
        )
    to_u = np.hstack([-Dc @ plant.C, -Cc])
    to_y = np.hstack([plant.C, np.zeros((plant.n_outputs, len(Ac)))]) + plant.D @ to_u
    C, D = np.vstack([to_u, to_y]), np.vstack([np.eye(plant.n_inputs), plant.D])
    into = linalg.block_diag(plant.B, Bc)
    return linalg.block_diag(plant.A, Ac) + into @ C, into @ D, C, D


def _require_stable(own: Array, every: Array, *, closed: bool) -> None:
    if (radius := np.abs(own).max()) >= _STABLE:
        if closed:
            raise ParsidError(
                f"The controller leaves a pole of modulus {radius:.6g} in the loop. It must stabilise the "
                "plant, with the sign convention u = r - controller * y."
            )
        raise ParsidError(
            f"The model has a pole of modulus {radius:.6g}, so its output grows without limit in open loop. "
            "Give the stabilising controller that will run during the experiment."
        )
    if (radius := np.abs(every).max()) >= _STABLE:
        raise ParsidError(
            f"The model's predictor A - K C, or its disturbance's c, has a pole of modulus {radius:.6g}. "
            "Use a minimum-phase noise model; an unstable plant needs a state-space structure with a "
            "stabilising K."
        )
