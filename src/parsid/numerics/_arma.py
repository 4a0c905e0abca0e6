"""A plant and the filter c(q) / d(q) of each output's disturbance, as one model in innovation form."""

import numpy as np
from scipy import linalg

from parsid._types import Array


def filter_matrices(c: Array, d: Array) -> tuple[Array, Array, Array]:
    """Return A, K and C of  z+ = A z + K e,  v = C z + e,  with no state that the filters do not need."""
    blocks = []
    for zeros, poles in zip(c, d, strict=True):
        order = max(np.flatnonzero(zeros)[-1], np.flatnonzero(poles)[-1])
        zeros, poles = (np.r_[part, np.zeros(order)][1 : order + 1, None] for part in (zeros, poles))
        first = np.eye(1, order)
        blocks.append((np.eye(order, k=1) - poles @ first, zeros - poles, first))
    A, K, C = (linalg.block_diag(*part) for part in zip(*blocks, strict=True))
    return A, K, C


def with_filter_states(
    A: Array, B: Array, C: Array, K: Array, c: Array, d: Array
) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and K with the filters' states after the plant's, so that white noise drives all."""
    F, G, H = filter_matrices(c, d)
    joined = np.block([[A, K @ H], [np.zeros((len(F), len(A))), F]])
    return joined, np.pad(B, ((0, len(F)), (0, 0))), np.hstack([C, H]), np.vstack([K, G])
