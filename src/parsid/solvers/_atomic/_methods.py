"""Frank-Wolfe iterations for  min |y - response|^2 / 2  over a ball of the atomic norm."""

import copy
import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.solvers._atomic._active_set import reweigh
from parsid.solvers._atomic._oracles import Oracle
from parsid.solvers._atomic._problem import Atom, AtomicProblem
from parsid.solvers._result import Status

_EXACT = 1e-4  # below this share of the outputs' energy the tolerance on the objective is absolute
_PATIENCE = 2  # halvings of the penalty past the best criterion


class AtomicSolution(NamedTuple):
    """The estimate as the sum of ``weights`` times ``atoms``, and how it was reached."""

    atoms: list[Atom]
    weights: Array
    bound: float
    history: list[float]  # the objective at the start and after each iteration
    floor: float  # a lower limit on the optimum
    status: Status


class ActiveSet:
    """The atoms in use, with non-negative weights that are optimal among them.

    The weights add up to at most ``bound``, and to no more than brings the sum of squares to ``misfit``.
    ``multiplier`` is the l1 penalty that has the same effect.
    """

    def __init__(self, problem: AtomicProblem, *, bound: float = math.inf, misfit: float = 0.0) -> None:
        self.problem, self.bound, self.misfit = problem, bound, misfit
        self.atoms: list[Atom] = []
        self.weights, self._columns = np.empty(0), np.empty((0, len(problem.target)))
        self.multiplier = math.inf if problem.energy <= misfit else 0.0

    def residual(self) -> Array:
        """Return the flat residual."""
        return self.problem.target - self.weights @ self._columns

    def correct(self, atoms: list[Atom], least: float) -> None:
        """Add ``atoms`` and find the best weights of all, under a penalty of at least ``least``."""
        problem = self.problem
        columns = np.concatenate([self._columns, problem.columns(atoms)])
        weights = np.concatenate([self.weights, np.zeros(len(atoms))])
        sizes = np.array([problem.energy, self.bound, self.misfit, least])
        self.multiplier = reweigh(columns @ columns.T, columns @ problem.target, weights, sizes)
        self.atoms = list(compress(self.atoms + atoms, weights))
        self.weights, self._columns = weights[weights > 0], columns[weights > 0]


def choose_misfit(problem: AtomicProblem, oracle: Oracle) -> ActiveSet:
    """Grow the ball by halving the l1 penalty; return the atoms and the misfit with the best corrected BIC.

    As for any lasso, the degrees of freedom are the number of atoms in use.
    """
    active, samples = ActiveSet(problem), int(problem.counts.sum())
    best, lowest, penalty, worse = active, math.inf, math.inf, 0
    residual = problem.target
    while worse < _PATIENCE and not _within(problem, residual @ residual / 2, 0.0, _EXACT):
        atoms = oracle(residual)
        penalty = min(penalty, atoms[0].score) / 2
        active.correct([atom for atom in atoms if atom.score > penalty], penalty)
        residual, used = active.residual(), len(active.atoms)
        price = math.log(samples) * samples / max(samples - used - 1, 0.1)
        value = samples * math.log(residual @ residual + 1e-300) + price * used
        worse += 1
        if value < lowest - 1:
            best, lowest, worse = copy.copy(active), value, 0
    residual = best.residual()
    best.misfit = float(residual @ residual)
    return best


def corrective(active: ActiveSet, oracle: Oracle, tol: float, max_iterations: int) -> AtomicSolution:
    """Add the oracle's atoms, then reweigh every atom in use; repeat."""
    problem, fixed, least, floor, history = active.problem, active.bound < math.inf, math.inf, 0.0, []
    while True:
        residual = active.residual()
        atoms, objective = oracle(residual), float(residual @ residual) / 2
        history.append(objective)
        bound = active.bound if fixed else float(active.weights.sum())
        # A lower limit on the objective holds only for the ball at which it was found.
        floor = max(floor if fixed else 0.0, _dual_value(problem, residual, atoms[0].score, bound))
        sized = fixed or active.multiplier >= least
        solved = atoms[0].score <= active.multiplier or (sized and _within(problem, objective, floor, tol))
        if solved or len(history) > max_iterations:
            status = Status.SOLVED if solved else Status.ITERATION_LIMIT
            return AtomicSolution(active.atoms, active.weights, bound, history, floor, status)
        # Lowering the penalty by steps keeps the first, badly placed atoms from taking huge weights.
        least = min(least, atoms[0].score / 4)
        active.correct([atom for atom in atoms if atom.score > max(active.multiplier, least)], least)


def randomised(
    problem: AtomicProblem, draw: Oracle, bound: float, floor: float, tol: float, max_iterations: int
) -> AtomicSolution:
    """Algorithm 1 of Yilmaz et al. It has no stopping rule, so ``floor`` gives a limit on the optimum."""
    atoms, steps = draw(problem.target)[:1], [1.0]
    residual = problem.target - bound * problem.columns(atoms)[0]
    history = [float(residual @ residual) / 2]
    while not (solved := _within(problem, history[-1], floor, tol)) and len(history) <= max_iterations:
        atom = draw(residual)[0]
        direction = bound * problem.columns([atom])[0] - problem.target + residual
        if (descent := residual @ direction) > 0:
            atoms.append(atom)
            steps.append(min(descent / (direction @ direction), 1.0))  # (9)
            residual -= steps[-1] * direction
        history.append(float(residual @ residual) / 2)
    # Each step scales down all the weights before it.
    survival = np.append(np.cumprod(1 - np.array(steps[:0:-1]))[::-1], 1.0)
    status = Status.SOLVED if solved else Status.ITERATION_LIMIT
    return AtomicSolution(atoms, bound * survival * steps, bound, history, floor, status)


def _dual_value(problem: AtomicProblem, residual: Array, score: float, bound: float) -> float:
    """Return the lower limit on the objective that the best multiple of ``residual`` proves."""
    slack = float(residual @ problem.target) - bound * score
    return slack**2 / (2 * float(residual @ residual)) if slack > 0 else 0.0


def _within(problem: AtomicProblem, objective: float, floor: float, tol: float) -> bool:
    return bool(objective - floor <= tol * max(floor, _EXACT * problem.energy / 2))
