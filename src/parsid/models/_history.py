"""The start of a run behind a long dead time, in time proportional to that dead time.

With one tap on each input, each earlier input acts at one sample only. The least-squares problem is then an
optimal control problem, which a backward sweep in square-root form solves.
"""

import numpy as np

from parsid._types import Array
from parsid.models._delay import Core
from parsid.numerics._jit import kernel
from parsid.numerics._least_squares import rotate_into
from parsid.numerics._recursions import dense

_RIDGE = 1e-7  # of each unknown's largest effect; it picks the smallest of the starts that fit equally well


def sweep(core: Core, errors: Array, scale: Array, later: Array, free: Array) -> tuple[Array, Array]:
    """Return the state, and the (samples, taps) inputs from before the run, that best remove ``errors``.

    ``errors`` are those of the samples within the dead time, divided by ``scale``. The triangular rows
    ``later`` = [R, r] add |R x - r|^2 for the state x after them. ``free`` is (rows, states): the effect of
    the state on the errors.
    """
    n, (_, B, _, D, _) = core.order, core.matrices
    effects = np.vstack([np.hstack([free @ B, free]), np.pad(D / scale[:, None], ((0, 0), (0, n)))])
    ridge = _RIDGE * np.where(effects.any(axis=0), np.abs(effects).max(axis=0), 1.0)
    system = np.roll(core.system, -n, axis=1) / np.r_[np.ones(n), scale][:, None]
    state, inputs = np.zeros(n), np.zeros((len(errors), len(core.taps)))
    lags = core.table[:, 1].copy()
    _sweep(dense(system), dense(core.K * scale), lags, dense(errors), dense(later), ridge, state, inputs)
    return state, inputs


@kernel(allocates=True)
def _sweep(
    system: Array, K: Array, lags: Array, errors: Array, later: Array, ridge: Array, x: Array, inputs: Array
) -> None:
    """``system`` is [[B, A], [D, C]]: the inputs come first, so that each triangular factor removes them."""
    (n, p), (samples, m) = K.shape, inputs.shape
    size = m + n
    factors, steps = np.zeros((samples, size, size + 1)), np.zeros((samples, n + p, size))
    row, now = np.zeros(size + 1), np.zeros(size)
    for k in range(samples - 1, -1, -1):
        step, factor = steps[k], factors[k]
        for c in range(size):
            if c >= m or k < lags[c]:
                for i in range(n + p):
                    step[i, c] = system[i, c]
            if c < m or k == 0:
                factor[c, c] = ridge[c]
        for j in range(p):
            if not np.isnan(errors[k, j]):
                for c in range(size):
                    row[c] = step[n + j, c]
                    for i in range(n):
                        step[i, c] -= K[i, j] * row[c]
                row[size] = errors[k, j]
                rotate_into(factor, row)
        for i in range(n):
            ahead = later[i] if k == samples - 1 else factors[k + 1, m + i, m:]
            for c in range(size):
                row[c] = 0.0
                for j in range(n):
                    row[c] += ahead[j] * step[j, c]
            row[size] = ahead[n]
            rotate_into(factor, row)
    for k in range(samples):
        for i in range((m if k else size) - 1, -1, -1):
            total = factors[k, i, size]
            for c in range(i + 1, size):
                total -= factors[k, i, c] * now[c]
            now[i] = total / factors[k, i, i]
        for j in range(m):
            inputs[k, j] = now[j]
        for i in range(n):
            if k == 0:
                x[i] = now[m + i]
            row[i] = 0.0
            for c in range(size):
                row[i] += steps[k, i, c] * now[c]
        for i in range(n):
            now[m + i] = row[i]
