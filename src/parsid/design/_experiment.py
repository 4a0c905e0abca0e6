"""The information that a spectrum gives (Lemma B.2.1), in coordinates without units.

In these coordinates a white reference signal and the noise together give the information I per sample.
Parameters that no experiment reveals have no coordinate.
"""

import copy
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._loop import ExperimentLoop, Responses, channel_powers, mean_product
from parsid.design._spectrum import Spectrum
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._identifiability import Directions
from parsid.structures._identified import Identified, as_structure
from parsid.structures._structure import check_covariance


class Experiment:
    """A loop, with the coordinates of a reference signal whose inputs' powers are in the ratio ``shape``.

    Without ``shape`` each input moves the outputs as much as the noise does.
    """

    def __init__(self, loop: ExperimentLoop, shape: Array | None = None) -> None:
        self.loop, self.structure = loop, loop.structure
        w, weights = loop.quadrature()
        driven, noisy = loop.responses(w), loop.responses(w, noise=True)
        effect = weights @ (np.abs(loop.whitener @ driven.y) ** 2).sum(axis=1)
        effect[effect == 0] = 1.0
        self.reference = 1 / effect if shape is None else shape / (shape @ effect) * len(shape)
        self.noise_power = weights @ (np.abs(noisy.u) ** 2).sum(axis=2)
        white = _rows(driven.sensitivity * np.sqrt(self.reference), weights)
        jacobian = np.vstack([white, _rows(noisy.sensitivity, weights)])
        self.directions = self._directions(jacobian)
        whitening = self.directions.whitening
        # Rotating to the eigenvectors of the reference's share makes a change of its level a mere scaling.
        seen = white @ whitening
        share, rotation = np.linalg.eigh(seen.T @ seen)
        self.white = np.where(share < 1e-10, 0.0, np.where(share > 1 - 1e-10, 1.0, share))
        self.to_parameters = whitening @ rotation
        self.from_parameters = rotation.T @ (self.directions.visible * self.directions.values).T
        self.from_parameters *= self.directions.scale

    def _directions(self, jacobian: Array) -> Directions:
        structure, most = self.structure, None
        if isinstance(structure, Identified):
            most = len(structure.parameters) - structure._redundant
        # Terms that cancel leave rounding error, which must not be scaled up into an effect.
        change = np.linalg.norm(jacobian, axis=0) * structure._steps(structure.parameters)
        directions = Directions.of(jacobian * (change > 1e-14), structure._precision, most)
        if directions.values.size == 0:
            raise ParsidError("No parameter has any effect on the outputs. Check the structure.")
        return directions

    @property
    def size(self) -> int:
        return len(self.white)

    @property
    def noise(self) -> Array:
        """The information per sample that the noise alone gives."""
        return np.diag(1 - self.white)

    def white_information(self, level: float) -> Array:
        """Return the diagonal of the information per sample at ``level`` times the reference's power."""
        return level * self.white + (1 - self.white)

    def at_level(self, level: float) -> "Experiment":
        """Return the experiment whose reference has ``level`` times the power."""
        other, total = copy.copy(self), self.white_information(level)
        other.reference, other.white = level * self.reference, level * self.white / total
        other.to_parameters = self.to_parameters / np.sqrt(total)
        other.from_parameters = self.from_parameters * np.sqrt(total)[:, None]
        return other

    def responses(self, w: Array) -> Responses:
        return self.loop.responses(w, self.to_parameters)

    def outcome(self, spectrum: Spectrum) -> tuple[Array, Array, Array]:
        """Return the information per sample, each input's power, and the power it causes in each output."""
        responses, masses = self.responses(spectrum.frequencies), spectrum.masses
        return (
            mean_product(responses.sensitivity, masses) + self.noise,
            channel_powers(responses.u, masses) + self.noise_power,
            channel_powers(responses.y, masses),
        )

    def white_outcome(self, powers: Array) -> tuple[Array, Array]:
        """Return the information per sample and the inputs' powers that a white signal adds."""
        w, weights = self.loop.quadrature()
        responses, masses = self.responses(w), weights[:, None, None] * np.diag(powers)
        return mean_product(responses.sensitivity, masses), channel_powers(responses.u, masses)


def _rows(response: Array, weights: Array) -> Array:
    """Return a real matrix whose Gram matrix is the integral of the response's products."""
    weighted = np.moveaxis(response * np.sqrt(weights)[:, None, None, None], 1, -1).reshape(
        -1, response.shape[1]
    )
    return np.vstack([weighted.real, weighted.imag])


@single_threaded()
def information_matrix(model: Any, spectrum: Any = 1.0, *, controller: Any = None) -> Array:
    """Return the (n, n) information per sample; N samples give the covariance inverse(N times it).

    Parameters
    ----------
    model : Structure or Model
    spectrum : number, (inputs,) or (inputs, inputs) array, or callable
        The covariance of a white signal, or a function from frequencies in radians per time unit to the
        (frequencies,) or (frequencies, inputs, inputs) density. Zero leaves the part that the noise gives.
    controller : Model or (inputs, outputs) array, optional
        F in the feedback u = r - F y. ``spectrum`` is then that of r.

    Examples
    --------
    >>> from parsid.design import FIR
    >>> information_matrix(FIR([1, 2], noise_variance=0.5), lambda w: 2 + 2 * np.cos(w)).round(9)
    array([[4., 2.],
           [2., 4.]])
    """
    loop = ExperimentLoop(as_structure(model), controller)
    w, weights = loop.quadrature(degree=1024 if callable(spectrum) else 0)
    masses = weights[:, None, None] * _density(spectrum, w, loop.core)
    noise = weights[:, None, None] * np.eye(loop.core.n_outputs)
    driven, noisy = (loop.responses(w, noise=source).sensitivity for source in (False, True))
    return mean_product(driven, masses) + mean_product(noisy, noise)


def _density(spectrum: Any, w: Array, model: Model) -> Array:
    m = model.n_inputs
    if not callable(spectrum):
        silent = not _checks.floats(spectrum, "spectrum").any()
        return np.zeros((m, m)) if silent else check_covariance(spectrum, "spectrum", m)
    values = np.asarray(spectrum(w / model.dt), dtype=complex)
    if values.shape == w.shape:
        values = values[:, None, None] * np.eye(m)
    if values.shape != (len(w), m, m) or not np.isfinite(values).all():
        raise ParsidError(f"spectrum must return finite values of shape (frequencies, {m}, {m}).")
    if np.linalg.eigvalsh(values).min() < -1e-6 * np.abs(values).max():
        raise ParsidError("spectrum is negative at some frequency. A power density cannot be.")
    return values
