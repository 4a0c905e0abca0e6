"""The frequencies and the time over which a model is worth looking at. Nothing here needs Matplotlib."""

import numpy as np

from parsid._types import Array
from parsid.models._model import Model

_MOST_SAMPLES = 100_000
_MOST_TAPPED = 200
_INTEGRATOR = 1e-7  # a pole that decays less than this in a sample


def widely_tapped(model: Model) -> bool:
    """Say whether so many registers lie between an input's taps that their zeros would only be a blur."""
    return model.order - sum(model.delay) - model._core().order > _MOST_TAPPED


def rates(model: Model) -> Array:
    """Return the logarithms of the poles, without those of the dead time: complex, per sample."""
    poles = model.poles().astype(complex)
    return np.log(poles[abs(poles) > 1e-12])


def record_length(model: Model) -> int:
    """Return how many samples the model was fitted to, or very many if that is unknown."""
    samples = model.info.get("samples")
    return samples if isinstance(samples, int) and samples > 0 else _MOST_SAMPLES


def frequencies(model: Model, count: int) -> Array:
    """Return rising frequencies from below the slowest pole to just under Nyquist's, resonances included."""
    poles = rates(model)
    corners = abs(poles)[abs(poles) > _INTEGRATOR]
    lowest = min(max(corners.min(initial=np.pi), 1 / record_length(model)) / 10, np.pi / 100)
    resonant = poles[poles.imag > 3 * abs(poles.real)]
    flanks = np.linspace(-4, 4, count // 20 * 2 + 1) if count >= 20 else np.zeros(1)
    peaks = resonant.imag[:, None] + np.maximum(abs(resonant.real), 1e-6)[:, None] * (flanks + 0.01)
    highest = 0.999 * np.pi  # many sampled plants have a zero at Nyquist's frequency itself
    w = np.union1d(np.geomspace(lowest, highest, count), peaks)
    return w[(w >= lowest) & (w <= highest)] / model.dt


def settling_samples(model: Model) -> int:
    """Return enough samples for a step response to settle, or to show that it does not."""
    poles = rates(model)
    decay, growth = -poles.real[poles.real < -_INTEGRATOR], poles.real.max(initial=0.0)
    samples = 6 / decay.min() if decay.size else 0.0
    if (abs(poles.real) <= _INTEGRATOR).any():
        turns = poles.imag[(abs(poles.real) <= _INTEGRATOR) & (poles.imag > _INTEGRATOR)]
        samples = max(samples, 50, 6 * np.pi / turns.min(initial=np.pi))
    if growth > _INTEGRATOR:
        samples = 3 / growth
    # Past the length of the experiment a response is extrapolation.
    samples = min(samples, record_length(model), _MOST_SAMPLES)
    core = model._core()
    return int(max(samples, 10, core.order + 2)) + max((lag for _, lag in core.taps), default=0)
