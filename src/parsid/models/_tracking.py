"""The start that lets a linear model follow a measured run: its core's state and its inputs' history."""

import numpy as np

from parsid._types import Array, Cube, FlagMatrix, IndexMatrix, Matrix
from parsid.models import _history
from parsid.models._delay import Core
from parsid.numerics import _least_squares
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._recursions import TINY, dense, predict_tapped

_FIRST_WINDOW = 512
_SHORT = 50  # up to this dead time, one dense least-squares problem costs next to nothing
_USELESS = 1e100  # an effect of the initial state that has grown past any use


def fit_start(core: Core, u: Array, y: Array, scale: Array) -> tuple[Array, Array]:
    """Return the state and the earlier inputs that minimise the one-step errors, divided by ``scale``.

    The earlier inputs are (longest lag, inputs), in order of time.
    """
    n, taps, known = core.order, core.table, ~np.isnan(y)
    depth = int(taps[:, 1].max(initial=0))
    head = min(depth, len(y))
    late = _free_response(core, known[head:]) / scale[:, None]
    length, history = head + len(late), np.zeros((depth, core.inputs))
    inputs = np.vstack([history, u[:length]])
    errors = (y[:length] - predict_tapped(core.system, core.K, taps, inputs, y[:length], np.zeros(n))) / scale
    rows = _usable(late, errors[head:])
    if not head:
        return _least_squares.solve(rows[:, :n], rows[:, n]), history
    # Later samples feel the start only through the state that it leaves, so n rows stand for them all.
    later = _least_squares.absorb(None, rows)[:n]
    read = depth - taps[:, 1] + np.c_[:head], taps[:, 0]  # each tap's place in the inputs at each sample
    A, _, C, _, K = core.matrices
    if (
        head > _SHORT
        and len(taps) == core.inputs
        and _least_squares.spectral_radius(A - K @ C) < 10 ** (1 / head)
    ):
        free = (_free_response(core, known[:head]) / scale[:, None]).reshape(-1, n)
        state, inputs[read] = _history.sweep(core, errors[:head], scale, later, free)
        return state, inputs[:depth]

    unknown = np.zeros(inputs.shape, dtype=bool)
    unknown[read], unknown[depth:] = True, False
    columns = np.where(unknown, n - 1 + np.cumsum(unknown).reshape(unknown.shape), -1)
    state = np.eye(n, n + unknown.sum())
    early = _effects(core, known[:head], state, columns[read]) / scale[:, None]
    rows = np.vstack([_usable(early, errors[:head]), _usable(later[:, :n] @ state, later[:, n])])
    start = _least_squares.solve(rows[:, :-1], rows[:, -1])
    history[unknown[:depth]] = start[n:]
    return start[:n], history


def _usable(effects: Array, errors: Array) -> Array:
    """Return the rows [effects, error] that are measured and have not diverged."""
    usable = np.isfinite(errors) & (np.abs(effects).max(axis=-1) < _USELESS)
    return np.column_stack([effects[usable], errors[usable]])


def _free_response(core: Core, known: Array) -> Array:
    """Return the effect of the state on the predictions, until it is forgotten or has grown past any use."""
    n, length = core.order, _FIRST_WINDOW
    while True:
        free = _effects(core, known[:length], np.eye(n), np.empty((0, 0), dtype=np.int64))
        size = np.abs(free).max(axis=1)
        if length >= len(known) or not size.max() < _USELESS:
            return free
        if (size[-(length // 4) :].max(axis=0) <= 1e-10 * size.max(axis=0)).all() and length > 2 * n:
            return free
        length *= 4


def _effects(core: Core, known: Array, state: Array, columns: Array) -> Array:
    """Return the (samples, outputs, unknowns) slopes of the predictions, and advance those of the ``state``.

    ``columns[k, tap]`` is the unknown that the tap reads at sample k, or -1.
    """
    effects = np.empty((*known.shape, state.shape[1]))
    known, columns = np.ascontiguousarray(known), np.ascontiguousarray(columns)
    following = np.empty((len(core.system), state.shape[1]))
    _propagate(dense(core.system), dense(core.K), known, columns, state, following, effects)
    return effects


@kernel(fastmath=REORDER)
def _propagate(
    system: Matrix,
    K: Matrix,
    known: FlagMatrix,
    columns: IndexMatrix,
    state: Matrix,
    following: Matrix,
    effects: Cube,
) -> None:
    (n, p), unknowns = K.shape, state.shape[1]
    for k in range(len(known)):
        for i in range(n + p):
            for c in range(unknowns):
                following[i, c] = 0.0
            for j in range(n):
                weight = system[i, j]
                if weight != 0:
                    for c in range(unknowns):
                        following[i, c] += weight * state[j, c]
            for tap in range(columns.shape[1]):
                if columns[k, tap] >= 0:
                    following[i, columns[k, tap]] += system[i, n + tap]
        for j in range(p):
            for c in range(unknowns):
                effects[k, j, c] = following[n + j, c]
            for i in range(n):
                weight = K[i, j]
                if known[k, j] and weight != 0:
                    for c in range(unknowns):
                        following[i, c] -= weight * effects[k, j, c]
        for i in range(n):
            for c in range(unknowns):
                state[i, c] = 0.0 if abs(following[i, c]) < TINY else following[i, c]
