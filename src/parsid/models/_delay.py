"""Dead time as shift registers in front of the inputs.

The registers are ordinary states, so A, B, C, D are always the whole model. They are recognised from the
matrices' exact zeros and ones, so there is no separate record that could fall out of step.
"""

from collections.abc import Sequence

import numpy as np

from parsid._types import Array

Matrices = tuple[Array, Array, Array, Array, Array]


def unpack(system: Array, K: Array) -> Matrices:
    """Return A, B, C, D, K from [[A, B], [C, D]] and K."""
    n = len(K)
    return system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:], K


def add_delay(system: Array, K: Array, delay: Sequence[int]) -> Matrices:
    """Return the matrices of [[A, B], [C, D]] with input j delayed by ``delay[j]`` more samples."""
    (n, p), total = K.shape, len(K) + sum(delay)
    longer = np.zeros((total + p, total + len(delay)))
    rows = np.r_[:n, total : total + p]
    longer[rows, :n] = system[:, :n]
    state = n
    for index, samples in enumerate(delay):
        source = total + index
        for _ in range(samples):
            longer[state, source] = 1.0
            source, state = state, state + 1
        longer[rows, source] = system[:, n + index]
    return unpack(longer, np.pad(K, ((0, total - n), (0, 0))))


def remove_delay(system: Array, K: Array) -> tuple[Matrices, tuple[int, ...]]:
    """Return the matrices without their registers, and each input's delay. One state always remains."""
    n = len(K)
    used = system != 0
    copies = (used[:n].sum(axis=1) == 1) & ~K.any(axis=1)
    kept, sources, delay = list(range(n)), [], []
    for source in range(n, system.shape[1]):
        before = len(kept)
        while len(kept) > 1 and len(targets := np.flatnonzero(used[:, source])) == 1:
            state = int(targets[0])
            if state >= n or not copies[state] or system[state, source] != 1.0:
                break
            kept.remove(state)
            source = state
        sources.append(source)
        delay.append(before - len(kept))
    core = system[np.ix_([*kept, *range(n, len(system))], kept + sources)]
    return unpack(core, K[kept]), tuple(delay)
