"""The two ways to plan behind one interface, and the choice between them."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from parsid.solvers._mpc import _active_set as dual
from parsid.solvers._mpc._condense import Condensed, condense, dense_size
from parsid.solvers._mpc._dense import (
    COMPLETE,
    COST,
    PLAN,
    STEEPEST,
    STEP,
    TOLERANCE,
    dense_control,
    dense_loop,
)
from parsid.solvers._mpc._loop import NO_LOOP, LinearLoop
from parsid.solvers._mpc._riccati import COLD, EXACT, SOLVED, ControlProblem
from parsid.solvers._mpc._sample import Controller
from parsid.solvers._mpc._staged import Prediction, staged_control

# Dense steps take time quadratic in these sizes, and beyond them the recursion is faster.
_MOST_UNKNOWNS, _MOST_TERMS = 240, 1500
_MOST_ENTRIES = 1e7  # of the predictions that condensing forms
_ITERATIONS_PER_TERM = 10  # a cap below this suits ADMM better, which improves all terms at once
_LEAST_TOLERANCE = 1e-13

Call = Callable[[int, int], int]
"""Takes the numbers of rows of the reference and of the forecast, and returns a status."""


def _compiled(function: Any) -> Any:
    """Return a kernel without its wrapper, which would add a tenth to a small problem's step."""
    return function.compiled


class StagedPlanner:
    """Plans with the states as unknowns."""

    method = "polish"

    def __init__(self, problem: ControlProblem, prediction: Prediction) -> None:
        self.problem, self.prediction = problem, prediction

    def bind(self, controller: Controller, observed: bool) -> Call:
        """Return the call that takes a step if ``observed``, and else plans from the given start."""
        arrays = self.problem[:], controller[:], self.prediction[:], NO_LOOP
        return partial(_compiled(staged_control), *arrays, observed)

    def run(self, controller: Controller, loop: LinearLoop, shown: int) -> int:
        """Run a closed loop, and return its last status."""
        return staged_control(self.problem[:], controller[:], self.prediction[:], loop[:], True, shown, shown)

    @property
    def iterations(self) -> int:
        """Of the latest solve."""
        return self.problem.state["iterations"].item()

    def complete(self, controller: Controller, status: int, stepped: bool) -> float:
        """Fill in the latest plan, and return its cost."""
        return self.problem.state["objective"].item()

    def forget(self) -> None:
        """Drop the warm start."""
        self.problem.state["warm"] = COLD

    def inherit(self, other: object) -> None:
        """Take the warm start of a planner for the same model and horizon."""
        if isinstance(other, StagedPlanner) and other.problem.state["warm"][0] == EXACT:
            terms, old = self.problem.terms, other.problem.terms
            new, before = _matches(terms, old)
            terms["split"], terms["multiplier"] = np.clip(0.0, terms["lower"], terms["upper"]), 0.0
            split, slope = old["split"][before], terms["slope"][new]
            for limit in ("lower", "upper"):  # a term that rested on a limit follows it
                follows = (old["split"][before] == old[limit][before]) & np.isfinite(terms[limit][new])
                split = np.where(follows, terms[limit][new], split)
            terms["split"][new], terms["multiplier"][new] = (
                split,
                old["multiplier"][before].clip(-slope, slope),
            )
            self.problem.path[:] = other.problem.path
            self.problem.path[:, -len(self.problem.free) :] *= (
                np.arange(len(self.problem.path))[:, None] < self.problem.free
            )
            self.problem.state["warm"] = EXACT

    def copy(self) -> "StagedPlanner":
        """Return a planner that goes on from here by itself."""
        return StagedPlanner(
            ControlProblem(*map(np.copy, self.problem)), Prediction(*map(np.copy, self.prediction))
        )


class DensePlanner:
    """Plans with the states eliminated. A plan that it cannot finish is STALLED, and left to the other."""

    method = "active-set"

    def __init__(self, condensed: Condensed, tol: float) -> None:
        self.condensed, self.problem, self.figures = condensed, condensed.problem, np.zeros(4)
        slopes = self.problem.columns[dual.SLOPE]
        self.figures[TOLERANCE] = max(tol / dual.LENIENCE, _LEAST_TOLERANCE)
        self.figures[STEEPEST] = slopes.max(where=slopes < np.inf, initial=0.0)

    def bind(self, controller: Controller, observed: bool) -> Call:
        """Return the call that takes a step if ``observed``, and else plans from the given start."""
        task = STEP if observed else PLAN
        return partial(_compiled(dense_control), self.problem[:], controller[:], self.figures, task)

    def run(self, controller: Controller, loop: LinearLoop, shown: int) -> int:
        """Run a closed loop, and return its last status. It ends at a sample that stalls."""
        return dense_loop(self.problem[:], controller[:], self.figures, loop[:], shown)

    @property
    def iterations(self) -> int:
        """Of the latest solve; finding that no term changes sides counts as one."""
        return max(self.problem.counts.item(dual.SPENT), 1)

    def complete(self, controller: Controller, status: int, stepped: bool) -> float:
        """Fill in the latest plan, and return its cost."""
        if stepped and status == SOLVED:
            first = controller.plan[0, : controller.inputs.shape[1]].copy()
            dense_control(self.problem[:], controller[:], self.figures, COMPLETE, 0, 0)
            controller.plan[0, : len(first)] = first  # as it was applied, to the last digit
        return self.figures.item(COST)

    def forget(self) -> None:
        """Drop the warm start."""
        self.problem.columns[[dual.SIDE, dual.FORCE, dual.PARAMETER]] = 0.0
        self.problem.counts[[dual.HELD, dual.LISTED]] = 0

    def inherit(self, other: object) -> None:
        """Take the warm start of a planner for the same model and horizon."""
        if not isinstance(other, DensePlanner):
            return
        new, before = _matches(self.condensed.terms, other.condensed.terms)
        now, old = self.problem.columns[:, new], other.problem.columns[:, before]
        limit = np.where(old[dual.SIDE] > 0, now[dual.UPPER], now[dual.LOWER])
        side = old[dual.SIDE] * (
            np.isfinite(limit) & (np.count_nonzero(old[dual.SIDE]) < len(self.problem.active))
        )
        force = old[dual.FORCE] / old[dual.SCALE] * now[dual.SCALE] * (side != 0)
        limit = np.where(old[dual.FORCE] > 0, now[dual.UPPER], now[dual.LOWER])
        full = (
            (old[dual.SIDE] == 0) & np.isfinite(limit) & np.isfinite(now[dual.SLOPE]) & (now[dual.SLOPE] > 0)
        )
        force[full] = np.sign(old[dual.FORCE, full]) * now[dual.SLOPE, full]
        self.problem.columns[dual.SIDE, new], self.problem.columns[dual.FORCE, new] = side, force
        self.problem.counts[dual.LISTED] = count = np.count_nonzero(side)
        self.problem.active[:count] = new[side != 0]

    def copy(self) -> Self:
        """Return a planner that goes on from here by itself."""
        twin = copy.copy(self)
        twin.problem = dual.DenseProblem(self.problem.table, *map(np.copy, self.problem[1:]))
        twin.figures = self.figures.copy()
        return twin


def _matches(terms: Any, old: Any) -> tuple[Any, Any]:
    """Return the places in each of the kinks and limits that both have."""
    keys = [np.where(t["squared"], -1, t["stage"].astype(np.int64) << 32 | t["row"]) for t in (terms, old)]
    common, new, before = np.intersect1d(keys[0], keys[1], return_indices=True)
    return new[common >= 0], before[common >= 0]


def fits_dense(problem: ControlProblem, controller: Controller, slack: float = 1.0) -> bool:
    """Say whether the problem is within ``slack`` times the size up to which the dense form is the faster."""
    unknowns, terms, parameters = dense_size(problem, controller)
    small = unknowns <= slack * _MOST_UNKNOWNS and terms <= slack * _MOST_TERMS
    return small and problem.path.size * (parameters + unknowns) <= slack * _MOST_ENTRIES


def settles(condensed: Condensed) -> bool:
    """Say whether there are no centres, or l1 costs decide the moves that the squares leave open."""
    problem, terms = condensed.problem, condensed.terms
    priced = np.count_nonzero(terms["row"] < terms["row"][0])  # the first term is the first limit of a move
    return not problem.counts[dual.CENTRES] or priced == len(problem.active) - 1


def choose_planner(
    problem: ControlProblem, controller: Controller, prediction: Prediction, automatic: bool
) -> DensePlanner | StagedPlanner:
    """Return the planner that suits the problem's shape, or unless ``automatic`` the staged one."""
    state, terms = problem.state[0], problem.terms
    kinks = terms[terms["squared"] == 0]
    if (
        automatic
        and fits_dense(problem, controller)
        and state["max_iterations"] >= _ITERATIONS_PER_TERM * len(kinks)
        and (condensed := condense(problem, controller, prediction)) is not None
        and settles(condensed)
    ):
        return DensePlanner(condensed, float(state["tol"]))
    return StagedPlanner(problem, prediction)
