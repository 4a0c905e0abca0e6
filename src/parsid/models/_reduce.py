"""Balanced reduction."""

import numpy as np
from scipy import linalg

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._least_squares import absorb

_STABLE = 1 - 1e-9


def balance(A: Array, B: Array, C: Array, states: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the Hankel singular values, and the maps to and from states sorted by them.

    Modes on or outside the unit circle come first, with infinite values. States that are unreachable or
    unobservable to working precision have a value but no row in the maps. With the (samples, order)
    ``states`` of a record, importance is measured under its input in place of white noise.
    """
    form, basis, count = linalg.schur(A, output="real", sort=lambda re, im: np.hypot(re, im) >= _STABLE)
    to_states, from_states = basis.T.copy(), basis.copy()
    if 0 < count < len(A):
        coupling = linalg.solve_sylvester(form[:count, :count], -form[count:, count:], -form[:count, count:])
        from_states[:, count:] += basis[:, :count] @ coupling
        to_states[:count] -= coupling @ basis.T[count:]
    if count == len(A):
        return np.full(count, np.inf), to_states, from_states
    if states is None:
        reach = _gramian_root(form[count:, count:], to_states[count:] @ B)
    else:
        reach = absorb(None, states @ to_states[count:].T).T
    see = _gramian_root(form[count:, count:].T, (C @ from_states[:, count:]).T)
    left, values, right = np.linalg.svd(see.T @ reach)
    rank = int((values > 1e-13 * values[0]).sum())
    root = np.sqrt(values[:rank])
    return (
        np.concatenate([np.full(count, np.inf), values]),
        np.vstack([to_states[:count], (see @ left[:, :rank] / root).T @ to_states[count:]]),
        np.hstack([from_states[:, :count], from_states[:, count:] @ (reach @ right[:rank].T / root)]),
    )


def _gramian_root(A: Array, B: Array) -> Array:
    """Return a square L with L L' = sum_k A^k B B' A'^k, by doubling, which never squares small values."""
    root = np.hstack([B, np.zeros(A.shape)])
    for _ in range(64):
        root, A = absorb(root.T, (A @ root).T).T, A @ A
        if np.abs(A).max() < 1e-17:
            break
    return root


def reduce(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    K: Array,
    order: int,
    match_gain: bool,
    states: Array | None = None,
) -> tuple[Array, Array, Array, Array, Array]:
    """Return A, B, C, D, K with the ``order`` most important states; without inputs, as driven by K."""
    values, to_states, from_states = balance(A, B if B.size else K, C, states)
    if order < (unstable := int(np.isinf(values).sum())):
        raise ParsidError(f"{unstable} poles are not stable and must be kept: use an order of at least that.")
    if order > len(to_states):
        raise ParsidError(f"Only {len(to_states)} states affect the response: use an order of at most that.")
    A, B, C, K = to_states @ A @ from_states, to_states @ B, C @ from_states, to_states @ K
    keep, drop = slice(order), slice(order, None)
    if not match_gain:
        return A[keep, keep], B[keep], C[:, keep], D, K[keep]
    # The dropped states sit at their steady state.
    settled = np.linalg.solve(np.eye(len(A) - order) - A[drop, drop], np.hstack([A[drop, keep], B[drop]]))
    by_state, by_input = settled[:, keep], settled[:, drop]
    return (
        A[keep, keep] + A[keep, drop] @ by_state,
        B[keep] + A[keep, drop] @ by_input,
        C[:, keep] + C[:, drop] @ by_state,
        D + C[:, drop] @ by_input,
        K[keep],
    )
