"""Seeded random stable systems."""

import numpy as np
from scipy.linalg import block_diag

from parsid import _checks
from parsid.data._limits import MAX_CHANNELS, MAX_ORDER
from parsid.models._model import Model


def random_system(
    order: int, *, inputs: int = 1, outputs: int = 1, radius: tuple[float, float] = (0.3, 0.95), seed: int = 0
) -> Model:
    """Return a simulated plant with D = 0 whose poles have moduli drawn evenly from ``radius``.

    Examples
    --------
    >>> plant = random_system(4, inputs=2, outputs=3)
    >>> plant.impulse(10).shape, bool(abs(plant.poles()).max() < 0.95)
    ((10, 3, 2), True)
    """
    order = _checks.integer(order, "order", most=MAX_ORDER)
    inputs = _checks.integer(inputs, "inputs", least=0, most=MAX_CHANNELS)
    outputs = _checks.integer(outputs, "outputs", most=MAX_CHANNELS)
    low, high = _checks.vector(radius, "radius", 2)
    rng = np.random.default_rng(seed)
    blocks: list[list[list[float]]] = []
    while (left := order - sum(map(len, blocks))) > 0:
        modulus = rng.uniform(low, high)
        if left > 1 and rng.random() < 0.6:
            pole = modulus * np.exp(1j * rng.uniform(0.03, 0.8) * np.pi)
            blocks.append([[pole.real, pole.imag], [-pole.imag, pole.real]])
        else:
            blocks.append([[modulus]])
    basis = np.linalg.qr(rng.standard_normal((order, order)))[0]
    B, C = rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    return Model(basis @ block_diag(*blocks) @ basis.T, B, C)
