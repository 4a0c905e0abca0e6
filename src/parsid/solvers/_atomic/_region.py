"""Where poles may lie: as a user states it, and as limits on a discrete-time pole."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.solvers._atomic import _atoms

STABLE = 1 - 1e-6
"""The largest modulus of any pole."""

_MARGIN = 1e-12  # keeps a pole on the edge inside after the rounding of an eigenvalue routine


@dataclass(frozen=True, kw_only=True)
class PoleRegion:
    """Prior knowledge of a plant's poles. Each must meet every limit that is given, and be stable.

    With s = log(p) / dt for a pole p, the time constant is -1 / Re s, the frequency is |Im s| and the damping
    ratio is -Re s / |s|. A range is a pair (low, high) in which None is an open end; one number is its top.

    Parameters
    ----------
    radius : float or pair
        Range of |p|, at most 1.
    time_constant : float or pair
        Range in the data's time unit.
    frequency : float or pair
        Range in radians per time unit. A lower end above zero rules out positive real poles.
    damping : float
        Least damping ratio; 1 allows only real poles that are not negative.

    Examples
    --------
    >>> region = PoleRegion(time_constant=(0.5, 20), damping=0.7)
    >>> region.contains([0.95, 0.5, 0.9 + 0.3j], dt=0.1)
    array([ True, False, False])
    """

    radius: float | tuple[float | None, float | None] | None = None
    time_constant: float | tuple[float | None, float | None] | None = None
    frequency: float | tuple[float | None, float | None] | None = None
    damping: float | None = None

    def __post_init__(self) -> None:
        _span(self.radius, "radius", 1.0)
        _span(self.time_constant, "time_constant")
        _span(self.frequency, "frequency")
        if self.damping is not None:
            _checks.number(self.damping, "damping", least=0, most=1)

    def __repr__(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in fields(self))
        return f"PoleRegion({', '.join(f'{name}={value!r}' for name, value in given if value is not None)})"

    def contains(self, poles: Any, dt: float = 1.0) -> Array:
        """Return, for each discrete-time pole of a model with sample time ``dt``, whether it is allowed.

        Examples
        --------
        >>> PoleRegion(radius=0.9).contains([0.9, -0.95])
        array([ True, False])
        """
        limits = sector(self, _checks.number(dt, "dt", above=0)).limits
        points = np.asarray(poles, dtype=complex).ravel()
        return np.array([abs(_atoms.nearest(pole, limits) - pole) <= 1e-9 for pole in points], dtype=bool)


@dataclass(frozen=True, eq=False)
class Sector:
    """A region as the kernels take it, and the intervals of the real axis that lie in it."""

    limits: Array
    intervals: tuple[tuple[float, float], ...]

    @property
    def has_pairs(self) -> bool:
        """Whether the region holds any pole off the real axis."""
        return bool(self.limits[3] > 0 and self.limits[2] < math.pi)

    def nearest(self, pole: complex) -> complex:
        """Return the allowed pole nearest to ``pole``."""
        return _atoms.nearest(complex(pole), self.limits)

    def nearest_real(self, pole: float) -> float:
        """Return the allowed real pole nearest to ``pole``; there must be one."""
        return min((min(max(pole, low), high) for low, high in self.intervals), key=lambda x: abs(x - pole))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` poles drawn evenly over the upper half of the region."""
        inner, outer, low, high, slope = self.limits
        drawn = np.empty(0, dtype=complex)
        while len(drawn) < count:
            angle = rng.uniform(low, high, count)
            reach = np.minimum(outer, np.exp(-slope * angle))
            modulus = np.sqrt(rng.uniform(inner**2, min(outer, math.exp(-slope * low)) ** 2, count))
            drawn = np.concatenate([drawn, (modulus * np.exp(1j * angle))[modulus <= reach + _MARGIN]])
        return drawn[:count]


def sector(region: PoleRegion | None, dt: float) -> Sector:
    """Return the limits that ``region`` puts on the poles of a model with sample time ``dt``."""
    region = PoleRegion() if region is None else region
    if not isinstance(region, PoleRegion):
        raise ParsidError(f"region must be a PoleRegion, as in PoleRegion(radius=0.95), not {region!r}.")
    inner, outer = _span(region.radius, "radius", 1.0)
    fast, slow = (math.exp(-dt / end) if end else 0.0 for end in _span(region.time_constant, "time_constant"))
    inner, outer = max(inner, fast), min(outer, slow, STABLE)
    low, high = (end * dt for end in _span(region.frequency, "frequency"))
    damping = float(region.damping or 0.0)
    slope = damping / math.sqrt(1 - damping**2) * (1 + _MARGIN) if damping < 1 else 0.0
    high = min(high, math.pi if damping < 1 else 0.0)
    if slope:
        high = min(high, -math.log(max(inner, 1e-12)) / slope)
    if inner > outer or low > high or outer == 0:
        raise ParsidError(
            f"No stable pole lies in {region} at sample time {dt:g}, where the highest frequency is "
            f"{math.pi / dt:.4g} radians per time unit. Widen the region."
        )
    inner, outer = _shrunk(inner, outer)
    low, high = _shrunk(low, high) if high < math.pi else (min(low * (1 + _MARGIN), high), high)
    intervals = [(inner, outer)] if low == 0 else []
    if high == math.pi:
        intervals.append((-min(outer, math.exp(-slope * math.pi)), -inner))
    return Sector(np.array([inner, outer, low, high, slope]), tuple(intervals))


def _shrunk(low: float, high: float) -> tuple[float, float]:
    inside = low * (1 + _MARGIN), high * (1 - _MARGIN)
    return inside if inside[0] <= inside[1] else (low, high)


def _span(value: Any, name: str, most: float | None = None) -> tuple[float, float]:
    ends = (None, value) if np.ndim(value) == 0 else tuple(value)
    if len(ends) != 2:
        raise ParsidError(f"{name} must be one number or a pair (low, high), not {value!r}.")
    low = 0.0 if ends[0] is None else _checks.number(ends[0], name, least=0, most=most)
    unlimited = ends[1] is None or (isinstance(ends[1], float) and ends[1] == math.inf)
    high = math.inf if unlimited else _checks.number(ends[1], name, least=0, most=most)
    if low > high:
        raise ParsidError(f"{name} must be (low, high) with low <= high, not {value!r}.")
    return low, high
