"""Over-relaxed Douglas-Rachford steps with Anderson acceleration."""

import numpy as np

from parsid._types import Array, Matrix, Vector
from parsid.numerics._jit import REORDER, kernel

_BLOCK = 1024
_RELAXATION = 1.5


@kernel(fastmath=REORDER)
def _record_step(
    point: Vector,
    reflection: Vector,
    image: Vector,
    slot: int,
    used: int,
    residuals: Matrix,
    successors: Matrix,
    products: Matrix,
) -> float:
    """Store the residual at ``point`` and the plain step from it in row ``slot``; return its squared norm.

    ``products`` holds the inner products of the first ``used`` residuals, and is brought up to date.
    """
    for other in range(used):
        products[slot, other] = 0.0
    for first in range(0, point.size, _BLOCK):
        residual, successor = residuals[slot, first : first + _BLOCK], successors[slot, first:]
        here, reflected, target = point[first:], reflection[first:], image[first:]
        for k in range(residual.size):
            residual[k] = target[k] - 0.5 * (here[k] + reflected[k])
        for k in range(residual.size):
            successor[k] = here[k] + _RELAXATION * residual[k]
        for other in range(used):
            earlier, total = residuals[other, first:], 0.0
            for k in range(residual.size):
                total += residual[k] * earlier[k]
            products[slot, other] += total
    for other in range(used):
        products[other, slot] = products[slot, other]
    return float(products[slot, slot])


@kernel(fastmath=REORDER)
def _extrapolate(
    successors: Matrix, products: Matrix, slot: int, used: int, work: Matrix, point: Vector
) -> None:
    """Set ``point`` to the affine combination of ``successors`` whose residuals combine to the least.

    ``work`` is scratch with one more column than ``products``.
    """
    # Least squares in the differences from the newest residual, so that the ridge pulls to a plain step.
    newest = products[slot, slot]
    for i in range(used):
        work[i, used] = newest - products[i, slot]
        for j in range(used):
            work[i, j] = products[i, j] - products[slot, j] + work[i, used]
        work[i, i] += 1e-10 * (products[i, i] + newest) + 1e-300
    for i in range(used):
        for other in range(used):
            ratio = 0.0 if other == i else work[other, i] / work[i, i]
            for j in range(i, used + 1):
                work[other, j] -= ratio * work[i, j]
    for first in range(0, point.size, _BLOCK):
        part, plain = point[first : first + _BLOCK], successors[slot, first:]
        for k in range(part.size):
            part[k] = plain[k]
        for other in range(used):
            if other != slot:
                share, earlier = work[other, used] / work[other, other], successors[other, first:]
                for k in range(part.size):
                    part[k] += share * (earlier[k] - plain[k])


class Anderson:
    """The last ``memory`` steps of the iteration that moves ``point`` by image - (point + reflection) / 2.

    The three matrices are the caller's and are updated in place. A memory of 1 gives plain steps.
    """

    def __init__(self, point: Array, reflection: Array, image: Array, memory: int) -> None:
        self._matrices = point.reshape(-1), reflection.reshape(-1), image.reshape(-1)
        self._residuals, self._successors = np.empty((2, memory, point.size))
        self._products, self._work = np.empty((memory, memory)), np.empty((memory, memory + 1))
        self._memory, self._steps = memory, 0
        self._norm, self._norm_before = np.inf, np.inf

    def forget(self) -> None:
        """Start afresh, because the map has changed."""
        self._steps = 0

    def record(self) -> float:
        """Remember the step from the present point, and return the norm of its residual."""
        slot, used = self._steps % self._memory, min(self._steps + 1, self._memory)
        history = self._residuals, self._successors, self._products
        self._norm_before = self._norm
        self._norm = _record_step(*self._matrices, slot, used, *history) ** 0.5
        return self._norm

    def advance(self) -> None:
        """Overwrite the point with the next one."""
        slot, used = self._steps % self._memory, min(self._steps + 1, self._memory)
        # A plain step never raises the residual, so an extrapolation that doubled it is replaced by one.
        if self._steps > 1 and self._norm > 2 * self._norm_before:
            self._matrices[0][:] = self._successors[slot - 1]
            self._steps = 0
        else:
            _extrapolate(self._successors, self._products, slot, used, self._work, self._matrices[0])
            self._steps += 1
