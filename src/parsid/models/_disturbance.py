"""The disturbance on each output, as white noise through a filter with poles of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._delay import Core, Matrices
from parsid.numerics._arma import filter_matrices, with_filter_states


class Disturbance:
    """v = c(q) / d(q) e on each output, where e is white and q^-1 is a delay of one sample.

    Parameters
    ----------
    c, d : (terms,) or (outputs, terms) arrays
        Coefficients of 1, q^-1, q^-2 and so on. The first is 1. A root of d at 1 makes the disturbance
        integrate, as a drift does.

    Examples
    --------
    >>> Disturbance(c=[1, -0.5], d=[1, -1]).d
    array([[ 1., -1.]])
    """

    def __init__(self, c: Any = 1.0, d: Any = 1.0) -> None:
        given = [np.atleast_2d(_checks.floats(value, name)) for name, value in (("c", c), ("d", d))]
        outputs = max(len(part) for part in given)
        for name, part in zip("cd", given, strict=True):
            if part.ndim != 2 or part.size == 0 or len(part) not in (1, outputs) or (part[:, 0] != 1).any():
                raise ParsidError(
                    f"The disturbance's {name} must have a row for each output, starting with 1, as in "
                    "[1, -0.9]."
                )
        self.c, self.d = (np.array(np.broadcast_to(part, (outputs, part.shape[1]))) for part in given)

    def _matrices(self) -> tuple[Array, Array, Array]:
        """Return A, K and C of  z+ = A z + K e,  v = C z + e,  with no state that the filters do not need."""
        return filter_matrices(self.c, self.d)

    def _behind(self, A: Array, B: Array, C: Array, D: Array, K: Array) -> Matrices:
        """Return a model's matrices with this filter's states after its own, so that white e drives all."""
        A, B, C, K = with_filter_states(A, B, C, K, self.c, self.d)
        return A, B, C, D, K

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Disturbance) and all(
            map(np.array_equal, (self.c, self.d), (other.c, other.d))
        )

    def __repr__(self) -> str:
        return f"Disturbance(c={self.c.tolist()}, d={self.d.tolist()})"


def check_disturbance(value: object, outputs: int) -> Disturbance | None:
    """Return a copy with a row for each output. A model file gives ``value`` as a dict of c and d."""
    if value is None:
        return None
    if isinstance(value, Mapping) and value.keys() == {"c", "d"}:
        value = Disturbance(**value)
    if not isinstance(value, Disturbance):
        raise ParsidError(
            f"disturbance must be a parsid.Disturbance(c, d) or None, not {type(value).__name__}."
        )
    own = Disturbance(value.c, value.d)
    if len(own.c) not in (1, outputs):
        raise ParsidError(
            f"The disturbance must have one row, or one per output ({outputs}), not {len(own.c)}."
        )
    return Disturbance(np.broadcast_to(own.c, (outputs, own.c.shape[1])), own.d)


def with_filter(core: Core, disturbance: Disturbance | None) -> Core:
    """Return the core that predicts: with the disturbance's states, if there are any, after its own."""
    if disturbance is None:
        return core
    A, B, C, D, K = disturbance._behind(*core.matrices)
    return Core(np.block([[A, B], [C, D]]), K, core.taps)
