"""The map from atoms to measured outputs, and its adjoint."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from parsid._types import Array
from parsid.solvers._atomic import _atoms


class Atom(NamedTuple):
    """The impulse response Re(residue pole^(k-1)), or a feedthrough if ``pole`` is None.

    ``residue`` is flat: the (outputs, inputs) gains, then each run's (outputs,) initial response.
    ``score`` is the atom's inner product with the residual for which it was chosen.
    """

    pole: complex | None
    residue: Array
    score: float


class AtomicProblem:
    """Runs stacked along axis 0, with run r from ``starts[r]`` to ``starts[r + 1]``.

    Outputs and residuals are flat, with zero for a missing sample. An offset is projected out of them all.
    """

    def __init__(self, u: Array, y: Array, starts: Array, *, initial_state: bool, offset: bool) -> None:
        self.u, self.y, self.starts = u, y, starts
        self.initial_state, self.offset = initial_state, offset
        self.seen = ~np.isnan(y)
        self.counts = self.seen.sum(axis=0)
        self.shape = y.shape[1], u.shape[1]
        self.size = int(np.diff(starts).max())
        self.gains = y.shape[1] * u.shape[1]
        free_runs = len(starts) - 1 if initial_state else 0
        self.blocks = np.union1d([0], self.gains + y.shape[1] * np.arange(free_runs + 1))
        self._widths = np.diff(self.blocks)
        self.target = self.measured(y)
        self.energy = float(self.target @ self.target)
        self._runs = [slice(*ends) for ends in pairwise(starts)]
        self._lengths = [fft.next_fast_len(2 * (run.stop - run.start), real=True) for run in self._runs]
        self._spectra = [
            np.fft.rfft(u[run].T, length).conj()
            for run, length in zip(self._runs, self._lengths, strict=True)
        ]

    def measured(self, outputs: Array) -> Array:
        """Return what the misfit sees of (..., samples, outputs) signals, each one flat."""
        outputs = np.where(self.seen, outputs, 0.0)
        if self.offset:
            outputs -= self.seen * (outputs.sum(axis=-2, keepdims=True) / np.maximum(self.counts, 1))
        return outputs.reshape(*outputs.shape[:-2], self.seen.size)

    def responses(self, atoms: list[Atom]) -> Array:
        """Return the (atoms, samples, outputs) responses, at missing samples too."""
        responses = np.empty((len(atoms), *self.seen.shape))
        for atom, response in zip(atoms, responses, strict=True):
            if atom.pole is None:
                response[:] = self.u @ atom.residue.real.reshape(self.shape).T
            else:
                _atoms.atom_response(atom.pole, atom.residue, self.u, self.starts, response)
        return responses

    def columns(self, atoms: list[Atom]) -> Array:
        """Return the atoms' flat, measured responses."""
        return self.measured(self.responses(atoms))

    def correlate(self, residual: Array) -> tuple[Array, Array]:
        """Return the polynomials that score every pole, and the flat scores of the feedthrough's entries."""
        p, gains = self.shape[0], self.gains
        residual = residual.reshape(-1, p)
        polynomials = np.zeros((self.blocks[-1], self.size))
        for index, (run, length) in enumerate(zip(self._runs, self._lengths, strict=True)):
            samples = run.stop - run.start
            product = np.fft.rfft(residual[run].T, length)[:, None] * self._spectra[index]
            lags = np.fft.irfft(product, length)[..., 1:samples]
            polynomials[:gains, : samples - 1] += lags.reshape(gains, samples - 1)
            if self.initial_state:
                polynomials[gains + index * p :][:p, :samples] = residual[run].T
        return polynomials, (residual.T @ self.u).ravel()

    def best_atoms(self, poles: Array, parts: Array, factors: Array) -> list[Atom]:
        """Return for each pole the atom Re(factor direction p^k) whose direction agrees best with its part.

        ``parts`` is (poles, channels). The direction has unit norm in each block.
        """
        norms = np.sqrt(np.add.reduceat(np.abs(parts) ** 2, self.blocks[:-1], axis=1))
        directions = parts / np.repeat(np.where(norms > 0, norms, 1.0), self._widths, axis=1)
        residues, scores = directions * (factors[:, None] + 0j), np.abs(factors) * norms.sum(axis=1)
        return list(map(Atom, poles.tolist(), residues, scores.tolist()))
