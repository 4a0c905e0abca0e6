"""What a model's disturbance filter H = c / d does to an experiment.

The prediction error is that of the model without the filter, divided by H on each output.
"""

import numpy as np
from scipy import signal

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.structures._identified import polynomial, split_drift
from parsid.structures._structure import Structure

_USUAL_SAMPLES = 1000  # how long a drift runs if the experiment's length is not known


class NoiseColour:
    """The disturbance filter of a structure that has one, during an experiment of ``samples`` samples.

    A drift has no finite power, and nor has an input that feedback drives against it. So as a source of noise
    each integrator forgets over the length of the experiment, which gives a random walk its mean square.
    """

    def __init__(self, structure: Structure, samples: int | None) -> None:
        self._c, self._d = _polynomials(structure, structure.parameters)
        radius, leaky = 1 - 1 / np.clip(samples or _USUAL_SAMPLES, 2, 1e8), []
        for d in self._d:
            drift, decaying = split_drift(d)
            if (np.abs(drift) > 1 + 1e-4).any():
                raise ParsidError(
                    f"The disturbance has a pole of modulus {np.abs(drift).max():.6g}, so it grows "
                    "exponentially. The roots of its d must lie inside the unit circle or on it."
                )
            forgetting = polynomial(drift * np.minimum(radius / np.abs(drift), 1), len(d))
            leaky.append(np.convolve(decaying, forgetting)[: len(d)])
        self._leaky = np.array(leaky)
        self.poles = np.concatenate([np.roots(row) for row in (*self._c, *self._leaky)])
        self.degree = max(self._c.shape[1], self._d.shape[1]) - 1
        steps = structure._steps(structure.parameters)
        after, before = (
            zip(*(_polynomials(structure, structure.parameters + move) for move in moves), strict=True)
            for moves in (np.diag(steps), -np.diag(steps))
        )
        self._c_slopes, self._d_slopes = (  # (parameters, outputs, terms)
            np.subtract(*pair) / (2 * steps[:, None, None]) for pair in zip(after, before, strict=True)
        )

    def inverse(self, z: Array, *, noise: bool) -> Array:
        """Return (frequencies, outputs): 1 / H, with integrators that forget if it is for the ``noise``."""
        return _at(self._leaky if noise else self._d, z) / _at(self._c, z)

    def slopes(self, z: Array) -> Array:
        """Return (frequencies, parameters, outputs): dH / H, by which an innovation moves the prediction."""
        c, d = _at(self._c, z)[:, None], _at(self._d, z)[:, None]
        return _at(self._c_slopes, z) / c - _at(self._d_slopes, z) / d

    def whiten(self, errors: Array) -> Array:
        """Return (samples, outputs, columns) signals divided by H, from rest."""
        rows = zip(self._d, self._c, errors.swapaxes(0, 1), strict=True)
        return np.stack([signal.lfilter(d, c, row, axis=0) for d, c, row in rows], axis=1)

    def transients(self, samples: int) -> Array:
        """Return (samples, outputs, states): the prediction errors that the filter's initial states cause."""
        errors = np.zeros((samples, len(self._c), len(self._c), self.degree))
        for output, (c, d) in enumerate(zip(self._c, self._d, strict=True)):
            order = max(np.flatnonzero(c)[-1], np.flatnonzero(d)[-1])
            for lag in range(min(order, samples)):
                errors[:, output, output, lag] = signal.lfilter([1.0], c, np.arange(samples) == lag)
        return errors.reshape(samples, len(self._c), -1)


def _polynomials(structure: Structure, parameters: Array) -> list[Array]:
    """Return c and d with a row for each output."""
    model = structure._split(parameters.copy())[0]
    assert model.disturbance is not None
    parts = model.disturbance.c, model.disturbance.d
    return [np.broadcast_to(part, (model.n_outputs, part.shape[1])) for part in parts]


def _at(coefficients: Array, z: Array) -> Array:
    return np.tensordot(z[:, None] ** -np.arange(coefficients.shape[-1]), coefficients, (1, -1))
