"""Spectra that are linear in a finite list of variables, and the cones that keep them positive."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from parsid._types import Array
from parsid.design._experiment import Experiment
from parsid.design._loop import Responses
from parsid.design._quadrature import quadrature
from parsid.design._spectral import Filter, minimum_phase
from parsid.design._spectrum import Spectrum
from parsid.solvers._conic import ConicProgramme, unpack


class Basis(ABC):
    """density(w[f]) = W[f] Hermitian(sum_l mix[f, l] X[l]) W[f]^H,  with X[l] = sum_v x[l, v] units[v].

    W is ``shaping``, by default the reference's amplitudes, so the variables have no units.
    """

    def __init__(
        self,
        experiment: Experiment,
        nodes: tuple[Array, Array],
        mix: Array,
        units: Array,
        shaping: Array | None = None,
    ) -> None:
        self.experiment, (self.frequencies, self.weights) = experiment, nodes
        self._mix, self._units = mix, units
        self.size = mix.shape[1] * len(units)
        self._amplitudes = np.diag(np.sqrt(experiment.reference))
        W = np.broadcast_to(self._amplitudes if shaping is None else shaping, (len(mix), *units.shape[1:]))
        sensitivity, u, y = experiment.responses(self.frequencies)
        self.signal, self.responses = W, Responses(sensitivity @ W[:, None], u @ W, y @ W)

    def information(self) -> Array:
        """Return the (size, r, r) information per sample that each variable gives."""
        _, r, _, m = self.responses.sensitivity.shape
        rows = self.responses.sensitivity.transpose(0, 2, 1, 3)
        parts = []
        for column in self._mix.T * self.weights:
            used = np.flatnonzero(column)
            flat = rows[used].reshape(-1, r * m)
            moment = (flat.T * np.repeat(column[used], rows.shape[1])) @ flat.conj()
            parts.append(np.tensordot(self._units, moment.reshape(r, m, r, m), ([1, 2], [1, 3])).real)
        stacked = np.concatenate(parts)
        return (stacked + stacked.mT) / 2

    def powers(self, response: Array) -> Array:
        """Return the (channels, size) power that each variable puts into each channel of a response."""
        summed = np.einsum("fl,fcv->clv", self._mix * self.weights[:, None], self._per_unit(response))
        return summed.real.reshape(-1, self.size)

    def densities(self, response: Array) -> Array:
        """Return the (frequencies, channels, size) density that each variable gives each channel."""
        values = self._mix[:, None, :, None] * self._per_unit(response)[:, :, None, :]
        return values.real.reshape(*response.shape[:2], self.size)

    def _per_unit(self, response: Array) -> Array:
        return np.einsum("fca,vab,fcb->fcv", response, self._units, response.conj())

    def _matrices(self, x: Array) -> Array:
        return np.tensordot(x.reshape(-1, len(self._units)), self._units, 1)

    @abstractmethod
    def constrain(self, programme: ConicProgramme, x: Array) -> None:
        """Add the constraints under which the variables ``x`` are a spectrum."""

    @abstractmethod
    def spectra(self, x: Array) -> Iterator[Spectrum]:
        """Yield spectra for these values, from the tidiest to the most faithful."""


class _Cells(Basis):
    """One positive semidefinite Hermitian matrix for each line or band."""

    def __init__(self, experiment: Experiment, nodes: tuple[Array, Array], mix: Array) -> None:
        m = len(experiment.reference)
        real = unpack(np.eye(m * (m + 1) // 2))
        imaginary = [1j * (np.tril(unit) - np.triu(unit)) for unit in real if not unit.trace()]
        super().__init__(experiment, nodes, mix, np.array([*real, *imaginary], dtype=complex))
        # Near a pole a little power tells a great deal, so such cells are counted in smaller units.
        told = self.weights * (np.abs(self.responses.sensitivity) ** 2).sum(axis=(1, 2, 3)) @ mix
        self._sizes = 1 / np.maximum(told / experiment.size, 1.0)
        self._mix = mix * self._sizes

    def constrain(self, programme: ConicProgramme, x: Array) -> None:
        if len(self._units) == 1:
            programme.nonnegative(np.zeros(len(x)), (x, sparse.eye(len(x))))
            return
        embedded = np.block([[self._units.real, -self._units.imag], [self._units.imag, self._units.real]])
        for cell in x.reshape(-1, len(self._units)):
            programme.semidefinite(np.zeros(embedded.shape[1:]), (cell, embedded))

    def _pruned(self, x: Array) -> Iterator[Array]:
        """Yield the cells without the traces of power that an interior-point method leaves everywhere."""
        values, vectors = np.linalg.eigh(self._matrices(x))
        for floor in (1e-4, 1e-6, 1e-8, 0.0):
            kept = np.where(values > max(floor * values.max(), 0.0), values, 0.0) * self._sizes[:, None]
            yield self._amplitudes @ (vectors * kept[:, None]) @ vectors.conj().mT @ self._amplitudes


class Lines(_Cells):
    """Sinusoids at given frequencies."""

    def __init__(self, experiment: Experiment, frequencies: Array) -> None:
        super().__init__(experiment, (frequencies, np.ones(len(frequencies))), np.eye(len(frequencies)))

    def spectra(self, x: Array) -> Iterator[Spectrum]:
        for masses in self._pruned(x):
            used = masses.any(axis=(1, 2))
            yield Spectrum.of_lines(self.frequencies[used], masses[used], self.experiment.loop)


class Bands(_Cells):
    """A density that is constant between given edges."""

    def __init__(self, experiment: Experiment, edges: Array) -> None:
        w, weights = quadrature(experiment.loop.poles, experiment.loop.degree, edges)
        self._edges = edges
        super().__init__(experiment, (w, weights), _band_values(edges, np.eye(len(edges) - 1), w))

    def spectra(self, x: Array) -> Iterator[Spectrum]:
        *_, levels = self._pruned(x)  # a small density may be there to meet a lower bound
        shape = partial(_band_values, self._edges, levels)
        yield Spectrum(
            self.frequencies, self.weights[:, None, None] * shape(self.frequencies), self.weights, shape
        )


def _band_values(edges: Array, levels: Array, w: Array) -> Array:
    return levels[np.searchsorted(edges[1:-1], w)]


class Series(Basis):
    """The spectrum (B.2.12) with ``order`` lags, as it is or passed through a fixed autoregression."""

    def __init__(self, experiment: Experiment, order: int, through: Filter | None = None) -> None:
        m, self._order, self._through = len(experiment.reference), order, through
        # Nodes denser than the integrals need let frequency-wise bounds hold between them too.
        w, weights = experiment.loop.quadrature(None if through is None else through.poles(), 32 + 8 * order)
        mix = np.exp(-1j * np.outer(w, np.arange(order + 1))) * np.r_[1.0, np.full(order, 2.0)]
        shaping = None if through is None else through.response(w)
        super().__init__(experiment, (w, weights), mix, np.eye(m * m).reshape(-1, m, m), shaping)

    def constrain(self, programme: ConicProgramme, x: Array) -> None:
        # For a shift register, the matrices (B.2.13) of the KYP lemma are exactly those whose block
        # diagonals add up to the autocovariances, so the matrix itself is the variable instead of Q.
        m = self._units.shape[1]
        size = (self._order + 1) * m
        gram = programme.semidefinite_variable(size)
        rows, columns = np.tril_indices(size)
        lag, own = rows // m - columns // m, np.arange(len(gram))
        mirrored = (lag == 0) & (rows != columns)
        targets = np.r_[(lag * m + rows % m) * m + columns % m, (columns % m * m + rows % m)[mirrored]]
        factors = np.where(rows == columns, 1.0, np.sqrt(0.5))
        sums = sparse.coo_array((np.r_[factors, factors[mirrored]], (targets, np.r_[own, own[mirrored]])))
        programme.zero(np.zeros(len(x)), (gram, sums), (x, -sparse.eye(len(x))))

    def spectra(self, x: Array) -> Iterator[Spectrum]:
        factor = positive_factor(self._matrices(x))
        if self._through is None:
            whole = Filter.moving_average(self._amplitudes @ factor.numerator)
        else:
            whole = Filter(self._through.denominator, self._through.numerator[0] @ factor.numerator)
        yield Spectrum.of_filter(whole, self.experiment.loop)


def positive_factor(autocovariance: Array) -> Filter:
    """Return the minimum-phase factor of a spectrum that may touch zero, or pass it by a solver's error."""
    lifted, size = autocovariance.copy(), max(np.abs(autocovariance).max(), 1e-200)
    for floor in 10.0 ** np.arange(-10, 2):
        lifted[0] = autocovariance[0] + floor * size * np.eye(len(lifted[0]))
        try:
            return minimum_phase(lifted)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the spectrum is far from positive")
