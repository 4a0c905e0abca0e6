"""Sums of sinusoids with a given spectrum, and phases that keep their peaks low."""

import numpy as np

from parsid._types import Array
from parsid.design._spectrum import Spectrum

_DENSE_ENTRIES = 2**21


class Multisine:
    """u[t] = Re sum_l amplitudes[l] exp(j (w[l] t + phases[l])), with (lines, inputs) complex amplitudes."""

    def __init__(self, w: Array, amplitudes: Array, samples: int) -> None:
        self.samples, self._amplitudes = samples, amplitudes
        self._fixed = (w == 0) | (w == np.pi)  # here a phase would change the power
        # Long records go through the FFT, at the nearest harmonic.
        position = w * samples / (2 * np.pi)
        self._bins = np.rint(position).astype(int)
        exact = np.allclose(position, self._bins, rtol=0, atol=1e-9) or samples * len(w) > _DENSE_ENTRIES
        self._waves = None if exact else np.exp(1j * np.outer(np.arange(samples), w))

    @classmethod
    def of_spectrum(cls, spectrum: Spectrum, samples: int, spacing: float = 1.0) -> "Multisine":
        """Give each uncorrelated component of the spectrum its own frequency, ``spacing`` harmonics apart."""
        step, m = spacing * 2 * np.pi / samples, len(spectrum.powers)
        w, masses = _merged(spectrum, m * step) if spectrum.weights is None else _binned(spectrum, step, m)
        scale = np.sqrt(spectrum.powers) + 1e-150
        values, vectors = np.linalg.eigh(masses / np.outer(scale, scale))
        amplitudes = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None]).mT[:, ::-1].reshape(-1, m)
        away = np.where(w + (m - 1) * step > np.pi, -step, step)
        w = np.abs(w[:, None] + np.outer(away, np.arange(m))).ravel()
        # A constant or alternating component is real, and has all its power in its amplitude.
        real = ((w == 0) | (w == np.pi))[:, None]
        turned = amplitudes * np.exp(-0.5j * np.angle((amplitudes**2).sum(axis=1, keepdims=True)))
        amplitudes = np.where(real, turned.real, np.sqrt(2) * amplitudes)
        used = np.abs(amplitudes).max(axis=1, initial=0.0) > 1e-7
        return cls(w[used], amplitudes[used] * scale, samples)

    def values(self, phases: Array) -> Array:
        """Return the (samples, inputs) signal."""
        coefficients = self._amplitudes * np.exp(1j * phases)[:, None]
        if self._waves is not None:
            return (self._waves @ coefficients).real
        lines = np.zeros((self.samples, coefficients.shape[1]), dtype=complex)
        np.add.at(lines, self._bins % self.samples, coefficients)
        return np.fft.ifft(lines, axis=0, norm="forward").real

    def _phase_slopes(self, phases: Array, slopes: Array) -> Array:
        """Return the gradient by the phases, from the (samples, inputs) gradient by the signal."""
        if self._waves is None:
            sums = np.fft.ifft(slopes, axis=0, norm="forward")[self._bins % self.samples]
        else:
            sums = self._waves.T @ slopes
        return np.where(self._fixed, 0.0, -((self._amplitudes * sums).sum(axis=1) * np.exp(1j * phases)).imag)

    def low_crest(self, rng: np.random.Generator) -> Array:
        """Return the signal from random phases that were then tuned to lower its rising p-norms."""
        from scipy.optimize import minimize

        phases = rng.uniform(0, 2 * np.pi, len(self._fixed))
        phases[self._fixed] = np.pi * (phases[self._fixed] > np.pi)
        scale = np.linalg.norm(self._amplitudes, axis=0) + 1e-150

        def crest(phases: Array, squarings: int) -> tuple[float, Array]:
            u = self.values(phases) / scale
            peak = np.abs(u).max() + 1e-150
            powers = np.maximum(np.abs(u) / peak, 2.0 ** (-500 / 2**squarings))  # clear of underflow
            for _ in range(squarings):
                powers = powers * powers
            total, energy = powers.sum(), (u**2).sum() + 1e-300
            slopes = powers * u / (u**2 + 1e-300) / total - u / energy
            value = np.log(peak) + np.log(total) / 2**squarings - np.log(energy) / 2
            return value, self._phase_slopes(phases, slopes / scale)

        if len(phases) > 1:
            for squarings in (2, 4, 6):
                options = {"maxiter": 25 if self.samples <= 2**16 else 5, "ftol": 1e-4, "gtol": 1e-9}
                phases = minimize(crest, phases, (squarings,), "L-BFGS-B", jac=True, options=options).x
        return self.values(phases)


def _merged(spectrum: Spectrum, resolution: float) -> tuple[Array, Array]:
    """Return the lines, with those too close to tell apart in the record joined at their centre of power."""
    sizes = (np.diagonal(spectrum.masses, axis1=1, axis2=2).real / (spectrum.powers + 1e-300)).sum(axis=1)
    w, masses, left = [], [], np.ones(len(sizes), dtype=bool)
    for index in np.argsort(-sizes):
        if left[index]:
            centre = spectrum.frequencies[index]
            near = left & (np.abs(spectrum.frequencies - centre) < resolution)
            edge = centre in (0.0, np.pi)
            w.append(centre if edge else np.average(spectrum.frequencies[near], weights=sizes[near] + 1e-300))
            masses.append(spectrum.masses[near].sum(axis=0))
            left &= ~near
    return np.array(w), np.array(masses).reshape(-1, *spectrum.masses.shape[1:])


def _binned(spectrum: Spectrum, step: float, width: int) -> tuple[Array, Array]:
    """Return the power of a density in each run of ``width`` harmonics, with the run's first frequency."""
    assert spectrum.weights is not None
    first = np.arange(0, max(np.pi / step - width + 1, 0) + 1e-9, width)
    cuts = np.r_[0.0, (first[1:] - 0.5) * step, np.pi]
    cells = np.r_[0.0, np.pi * np.cumsum(spectrum.weights)]
    running = np.cumsum(np.pad(spectrum.masses, ((1, 0), (0, 0), (0, 0))), axis=0).reshape(len(cells), -1)
    below = np.column_stack([np.interp(cuts, cells, column) for column in running.T])
    w = np.where(np.isclose(first * step, np.pi, rtol=1e-12), np.pi, first * step)
    return w, np.diff(below, axis=0).reshape(-1, width, width)
