"""The demonstration's plant."""

from typing import Any

import numpy as np

from parsid import _checks
from parsid.data._data import Data
from parsid.models._model import Model


def heater(samples: int = 400, *, seed: int = 0) -> tuple[Model, Data]:
    """Return a simulated heater with time constants of 20 s and 5 s, and a noisy, gappy experiment on it.

    Examples
    --------
    >>> plant, data = heater()
    >>> plant.gain().round(3), data.y.shape
    (array([[0.4]]), (400, 1))
    """
    samples, dt, rng = _checks.integer(samples, "samples"), 2.0, np.random.default_rng(seed)
    slow, fast = np.exp(-dt / np.array([20.0, 5.0]))
    names: dict[str, Any] = {"input_names": ["heater"], "output_names": ["temp"]}
    A, B = [[fast, 0], [1 - slow, slow]], [1 - fast, 0]
    plant = Model(A, B, [0, 0.4], dt=dt, u_offset=50, y_offset=45, **names)
    u = np.repeat(rng.choice([30.0, 70.0], samples), rng.integers(2, 16, samples))[:samples]
    y = plant.simulate(u) + 0.3 * rng.standard_normal((samples, 1))
    y[rng.random(samples) < 0.1] = np.nan
    return plant, Data(u, y, dt, input_units=["%"], output_units=["°C"], **names)
