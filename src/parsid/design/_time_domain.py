"""The exact design for FIR and output-error models: (B.2.19), (B.2.20), (B.3.13) and (B.3.14).

With u = F(q)^2 v, the information and both powers depend on a few autocovariances of v alone. Any values
whose Toeplitz matrix is positive semidefinite belong to a signal, so no spectrum is left out.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from parsid._types import Array
from parsid.design._bases import Basis
from parsid.design._experiment import Experiment
from parsid.design._spectral import Filter, yule_walker
from parsid.design._spectrum import Spectrum
from parsid.solvers._conic import ConicProgramme, pack
from parsid.structures._entries import TransferFunction

_WORST_CONDITION = 1e10


def obstacle(experiment: Experiment) -> str | None:
    """Return why the time-domain form does not apply, or None if it does."""
    structure = experiment.structure
    if not isinstance(structure, TransferFunction) or structure._arrays["b"].shape[:2] != (1, 1):
        return "it needs an FIR or OutputError structure with one input and one output"
    if structure._arrays["c"].size or structure._arrays["d"].size or experiment.loop.closed:
        return "it needs white noise and an open loop"
    size = np.abs(_squared_denominator(experiment).response(experiment.loop.quadrature()[0])) ** 2
    if size.max() > _WORST_CONDITION * size.min():
        return "the poles lie so near the unit circle that rounding would spoil it"
    return None


def _polynomials(experiment: Experiment) -> tuple[Array, Array]:
    structure = experiment.structure
    assert isinstance(structure, TransferFunction)
    filled = structure._filled(structure.parameters)
    return filled["b"].ravel(), np.r_[1.0, filled["f"].ravel()]


def _squared_denominator(experiment: Experiment) -> Filter:
    _, F = _polynomials(experiment)
    return Filter.moving_average(np.sqrt(experiment.reference) * np.convolve(F, F)[:, None, None])


class Autocovariances(Basis):
    """The autocovariances of v, mixed so that white u gives an identity matrix in the Toeplitz cone."""

    def __init__(self, experiment: Experiment) -> None:
        b, F = _polynomials(experiment)
        self._lags = np.arange(len(F) - 1 + max(len(b), len(F)))
        self._shaping = _squared_denominator(experiment)
        w, weights = experiment.loop.quadrature(degree=len(self._lags))
        shaping, waves = self._shaping.response(w), np.cos(np.outer(w, self._lags))
        self._white = (weights * experiment.reference / np.abs(shaping[:, 0, 0]) ** 2) @ waves
        whitener = np.linalg.inv(np.linalg.cholesky(linalg.toeplitz(self._white)))
        each = np.array([whitener @ linalg.toeplitz(unit) @ whitener.T for unit in np.eye(len(self._lags))])
        # Nearly dependent lags are replaced by orthonormal combinations; those of an FIR model stay sparse.
        self._change = np.linalg.inv(np.linalg.qr(pack(each).T, mode="r")) * np.sqrt(len(self._lags))
        cone = np.tensordot(self._change.T, each, 1)
        self._cone = np.where(np.abs(cone) < 1e-13, 0.0, cone)
        mix = (waves * np.where(self._lags == 0, 1.0, 2.0)) @ self._change
        super().__init__(experiment, (w, weights), mix, np.ones((1, 1, 1)), shaping)

    def constrain(self, programme: ConicProgramme, x: Array) -> None:
        programme.semidefinite(np.zeros(self._cone.shape[1:]), (x, self._cone))

    def spectra(self, x: Array) -> Iterator[Spectrum]:
        values, autocovariance = np.linalg.eigvalsh(np.tensordot(x, self._cone, 1)), self._change @ x
        if values[0] < 1e-3 * values[-1]:
            yield self._lines(x, autocovariance)
        lift = max(1e-7 * abs(values[-1]) - values[0], 0.0)
        v = yule_walker((autocovariance + lift * self._white)[:, None, None])
        yield Spectrum.of_filter(
            Filter(v.denominator, v.numerator * self._shaping.numerator), self.experiment.loop
        )

    def _lines(self, x: Array, autocovariance: Array) -> Spectrum:
        """Return the sinusoids of a singular Toeplitz matrix: the roots of its null vector (Pisarenko)."""
        from scipy.optimize import nnls

        null = linalg.eigh(linalg.toeplitz(autocovariance), linalg.toeplitz(self._white))[1][:, 0]
        w = np.unique(np.r_[0.0, np.pi, np.abs(np.angle(np.roots(null)))])
        gains = np.abs(self._shaping.response(w)[:, 0, 0]) ** 2
        columns = np.linalg.solve(self._change, np.cos(np.outer(self._lags, w)) / gains)
        lengths = np.linalg.norm(columns, axis=0)
        shares = nnls(columns / lengths, x, maxiter=100 * len(w))[0]
        used = shares > 1e-7 * shares.max()
        return Spectrum.of_lines(w[used], (shares / lengths)[used, None, None], self.experiment.loop)
