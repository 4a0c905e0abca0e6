"""A simulated piezoelectric pressure sensor struck by a shock wave."""

import numpy as np
from scipy.linalg import expm

from parsid import _checks
from parsid.data._data import Data
from parsid.models._model import Model


def sensor(
    samples: int = 600,
    *,
    resonance: float = 1.1e6,
    damping: float = 0.05,
    high_pass: float = 11e3,
    noise: float = 0.02,
    dt: float = 1e-7,
    seed: int = 0,
) -> Data:
    """Return the simulated response of a high-passed resonant sensor to a unit step of pressure.

    The sensor is s / (s + h) times w^2 / (s^2 + 2 damping w s + w^2), of order 3. It is at rest for the first
    twentieth of the record. The default frequencies resemble those of a PCB-132.

    Parameters
    ----------
    samples : int
    resonance, high_pass : float
        w and h, in hertz.
    damping : float
        The damping ratio of the resonance.
    noise : float
        The standard deviation of white noise on the output.
    dt : float
        Seconds between samples.
    seed : int

    Returns
    -------
    Data
        ``u`` and ``y`` are (samples, 1).

    Examples
    --------
    >>> data = sensor(300, noise=0.0)
    >>> data.y.shape, float(data.y[0, 0]), bool(data.y.max() > 1.5)
    ((300, 1), 0.0, True)
    """
    samples = _checks.integer(samples, "samples", least=2)
    dt = _checks.number(dt, "dt", above=0)
    w = 2 * np.pi * dt * _checks.number(resonance, "resonance", above=0)
    h = 2 * np.pi * dt * _checks.number(high_pass, "high_pass", least=0)
    damping = _checks.number(damping, "damping", least=0)
    noise = _checks.number(noise, "noise", least=0)
    rng = np.random.default_rng(_checks.integer(seed, "seed", least=0))

    # States: deflection, its rate over w, the charge that has leaked away, and the held input.
    held = expm(np.array([[0, w, 0, 0], [-w, -2 * damping * w, 0, w], [h, 0, -h, 0], [0, 0, 0, 0]]))
    u = (np.arange(samples) >= max(samples // 20, 1)).astype(float)[:, None]
    y = Model(held[:3, :3], held[:3, 3:], [[1.0, 0.0, -1.0]]).simulate(u)
    y = y + noise * rng.standard_normal(y.shape)
    return Data(u, y, dt, input_names=["pressure"], output_names=["signal"], notes=["Simulated data."])
