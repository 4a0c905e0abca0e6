"""Following a measured run with a linear model whose initial state is unknown."""

import numpy as np

from parsid._types import Array
from parsid.numerics import _least_squares
from parsid.numerics._recursions import predict

_FIRST_WINDOW = 512


def initial_state(
    A: Array, B: Array, C: Array, D: Array, K: Array, u: Array, y: Array, scale: Array
) -> Array:
    """Return the x0 that minimises the one-step prediction errors, each output divided by its ``scale``."""
    n, length = len(A), _FIRST_WINDOW
    while True:
        # The fit stops where the initial state has been forgotten, or has grown past any use.
        rest, silence = np.zeros(u[:length].shape), 0.0 * y[:length]
        free = np.stack([predict(A, B, C, D, K, rest, silence, start) for start in np.eye(n)], axis=2)
        size = np.abs(free).max(axis=1)
        if length >= len(y) or not size.max() < 1e100:
            break
        if (size[-(length // 4) :].max(axis=0) <= 1e-10 * size.max(axis=0)).all() and length > 2 * n:
            break
        length *= 4
    errors = (y[:length] - predict(A, B, C, D, K, u[:length], y[:length], np.zeros(n))) / scale
    usable = np.isfinite(errors) & (np.abs(free).max(axis=2) < 1e100)
    return _least_squares.solve((free / scale[:, None])[usable], errors[usable])
