"""Maximise ki  subject to  |1 + P C| >= floor + weight |C|  at every frequency, for each of some limits.

C = basis @ (kp, ki, kd) is linear in the gains, which are not negative. The left side is convex, so replacing
it by its tangent gives a cone programme all of whose solutions meet the limits and are as stable as the point
of the tangent. Repeating that is the convex-concave procedure of Hast, Åström, Bernhardsson and Boyd (2013).
"""

from dataclasses import dataclass

import numpy as np

from parsid._types import Array
from parsid.solvers._conic import ConicProgramme
from parsid.solvers._result import SolverResult, Status

_TOL, _MAX_ITERATIONS = 1e-5, 100
_STRIDE = 4.0  # the most that ki changes in a step, as a factor
_CUTS, _ROUNDS, _SLIP = 4, 30, 1e-7  # frequencies added at once; how often; the violation that is left
_SPARE = 1e-3  # how far inside the limits the search for a first admissible point aims


@dataclass(frozen=True, kw_only=True, eq=False)
class PIDResult(SolverResult):
    """The objective is ki. An infeasible result holds the gains that came nearest to the limits."""

    gains: Array


class PIDProgramme(ConicProgramme):
    """A programme with second-order cones."""

    def within(self, constant: Array, indices: Array, coefficients: Array) -> None:
        """Require the first row to be at least the length of the others."""
        self._add("SecondOrderConeT", (len(constant),), constant, (indices, coefficients))


@dataclass(frozen=True, eq=False)
class PIDProblem:
    """The plant, the controller's terms and the limits, on a grid that stands for all frequencies."""

    plant: Array  # (frequencies,)
    basis: Array  # (frequencies, 2 or 3)
    floors: Array  # (limits,)
    weights: Array  # (limits, frequencies)
    real_zeros: bool = False  # whether also kp^2 >= 4 ki kd

    def room(self, gains: Array) -> Array:
        """Return the least ratio of the two sides for (..., terms) gains: 1 or more if admissible."""
        control = gains @ self.basis.T
        distance, size = np.abs(1 + self.plant * control), np.abs(control)
        pairs = zip(self.floors, self.weights, strict=True)
        return 1 / np.max(
            [((floor + weight * size) / distance).max(axis=-1) for floor, weight in pairs], axis=0
        )

    def solve(self, gains: Array) -> PIDResult:
        """Improve stabilising ``gains``: first until they are admissible, then until ki stops rising."""
        watched, status, iterations = set[tuple[int, int]](), Status.ITERATION_LIMIT, 0
        room = float(self.room(gains))
        while iterations < _MAX_ITERATIONS and status is Status.ITERATION_LIMIT:
            admissible, iterations = room > 1 - 10 * _TOL, iterations + 1
            if (found := self._step(gains, admissible, watched)) is None:
                status = Status.STALLED
                break
            before, room = room, float(self.room(found))
            if admissible and found[1] < gains[1] * (1 + _TOL) and before > 1 - _TOL:
                status = Status.SOLVED
            elif not admissible and room < min(before * (1 + 10 * _TOL), 1 - 10 * _TOL):
                status = Status.INFEASIBLE
            gains = found
        status = status if room > 1 - 10 * _TOL else Status.INFEASIBLE
        return PIDResult(objective=gains[1], iterations=iterations, status=status, gains=gains)

    def _step(self, gains: Array, admissible: bool, watched: set[tuple[int, int]]) -> Array | None:
        """Solve one convex problem, adding to ``watched`` the few (limit, frequency) pairs that bind.

        The unknowns are the gains in ``units``, and the share by which the limits are eased.
        """
        control = self.basis @ gains
        distance = 1 + self.plant * control
        crossing = np.argmin(np.abs(distance) + np.abs(np.log(np.abs(distance - 1) + 1e-300)))
        units = np.maximum(gains, np.abs(control[crossing] / self.basis[crossing]))
        units[1] = gains[1]
        # Each row is divided by the present distance, so the tangent is 1 at the present gains.
        terms = self.basis * units / np.abs(distance)[:, None]
        constant, slopes = (1 / distance).real, ((self.plant / distance)[:, None] * self.basis * units).real
        floors = self.floors[:, None] / np.abs(distance)
        needed = floors + self.weights * np.abs(control / distance)
        watched |= _worst(needed, 0.0)
        for _ in range(_ROUNDS):
            programme = PIDProgramme()
            x = programme.variables(len(gains) + 1)
            self._bound(programme, x, gains, units, admissible)
            for limit, k in sorted(watched):
                scaled = self.weights[limit, k] * np.r_[terms[k], 0.0]
                rows = np.array([np.r_[slopes[k], needed[limit, k]], scaled.real, scaled.imag])
                programme.within(np.array([constant[k] - floors[limit, k], 0.0, 0.0]), x, rows)
            cost = (x[1:2], -1.0) if admissible else (x[-1:], 1.0)
            if not (result := programme.minimise(cost, tol=1e-9, max_iterations=100)).converged:
                return None
            point, eased = result.x[:-1], result.x[-1]
            excess = (
                floors + self.weights * np.abs(terms @ point) - eased * needed - constant - slopes @ point
            )
            if not (violated := _worst(excess, _SLIP) - watched):
                return np.where((point > 1e-7), point, 0.0) * units
            watched |= violated
        return None

    def _bound(self, programme: PIDProgramme, x: Array, gains: Array, units: Array, admissible: bool) -> None:
        lower, upper = np.zeros(len(x)), np.full(len(x), _STRIDE)
        lower[1], lower[-1], upper[-1] = 1 / _STRIDE, -_SPARE * (not admissible), 0.0 if admissible else 1e6
        identity = np.eye(len(x))
        if admissible:
            programme.zero(np.zeros(1), (x[-1:], np.ones((1, 1))))
        count = len(gains) + (not admissible)
        programme.nonnegative(-lower[:count], (x, identity[:count]))
        programme.nonnegative(upper[: len(gains)], (x, -identity[: len(gains)]))
        if self.real_zeros and len(gains) == 3:
            # kp >= ki t + kd / t implies real zeros for any t, and holds at the present gains for this one.
            t = max(gains[0], 1e-6 * units[0]) / (2 * gains[1])
            programme.nonnegative(np.zeros(1), (x[:3], (np.array([1, -t, -1 / t]) * units / units[0])[None]))


def _worst(values: Array, above: float) -> set[tuple[int, int]]:
    """Return the places of each row's highest few peaks that are ``above`` a level."""
    padded, places = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf), set()
    for limit, (row, around) in enumerate(zip(values, padded, strict=True)):
        peaks = np.flatnonzero((row > above) & (row >= around[:-2]) & (row > around[2:]))
        places |= {(limit, int(k)) for k in peaks[np.argsort(-row[peaks])[:_CUTS]]}
    return places
