"""The solver's entry point and its result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._threads import single_threaded
from parsid.solvers._atomic._methods import ActiveSet, AtomicSolution, choose_misfit, corrective, randomised
from parsid.solvers._atomic._oracles import FixedNet, Oracle, PeakSearch, RandomDraw
from parsid.solvers._atomic._problem import AtomicProblem
from parsid.solvers._atomic._region import PoleRegion, Sector, sector
from parsid.solvers._result import SolverResult, warn_unless_converged

METHODS = ("corrective", "frank-wolfe", "dast")
_CORRECTIVE_ITERATIONS = 300
_RANDOMISED_ITERATIONS = 5000


@dataclass(frozen=True, kw_only=True, eq=False)
class AtomicResult(SolverResult):
    """The transfer function  feedthrough + sum over i of Re(residues[i] / (z - poles[i])).

    The real part is taken of the impulse response, so each complex pole stands for a conjugate pair.
    """

    poles: Array  # (atoms,), none below the real axis
    weights: Array  # (atoms,), each atom's share of the atomic norm
    residues: Array  # (atoms, outputs, inputs)
    feedthrough: Array  # (outputs, inputs)
    offset: Array  # (outputs,)
    fitted: Array  # (samples, outputs), the runs one under another, missing samples included
    bound: float
    gap: float  # the objective is at most this far above the optimum
    history: Array  # (iterations + 1,), the objective at the start and after each iteration

    def impulse(self, n: int) -> Array:
        """Return the (n, outputs, inputs) impulse response; entry 0 is the feedthrough."""
        response = np.empty((_checks.integer(n, "n"), *self.feedthrough.shape))
        response[0], residues = self.feedthrough, self.residues
        for k in range(1, n):
            response[k] = residues.real.sum(axis=0)
            residues = residues * self.poles[:, None, None]
        return response


@single_threaded()
def atomic_least_squares(
    u: Any,
    y: Any,
    *,
    bound: float | None = None,
    noise: float | None = None,
    region: PoleRegion | None = None,
    method: str = "corrective",
    lengths: Any = None,
    initial_state: bool = False,
    offset: bool = False,
    poles_per_iteration: int | None = None,
    tol: float = 1e-3,
    max_iterations: int | None = None,
    seed: int = 0,
) -> AtomicResult:
    """Minimise |y - g * u - initial responses|^2 / 2 over the known samples, with |g|_atomic <= bound.

    Parameters
    ----------
    u, y : (samples, inputs) and (samples, outputs) arrays
        Used as given, without scaling. NaN in ``y`` is a missing sample.
    bound, noise : float, optional
        The size of the ball; or the root mean square of the residual, for which the smallest ball is found.
        With neither, that level is chosen by an information criterion.
    region : PoleRegion, optional
        In the time unit of one sample. By default every stable pole is allowed.
    method : {"corrective", "frank-wolfe", "dast"}
        Fully corrective steps with a local search for poles; the published randomised algorithm; or soft
        thresholding on a fixed grid, which has its own scaling of the atoms and so its own norm.
    lengths : sequence of int, optional
        The lengths of the runs that ``u`` and ``y`` list one under another.
    initial_state, offset : bool
        Whether each run has an unknown initial state, and each output an unknown constant.
    poles_per_iteration : int, optional
        The poles that "frank-wolfe" draws at each step; 64 by default.
    tol : float
        Bounds the objective's relative error. The objective counts as at least 1e-4 of its value at g = 0.
    max_iterations : int, optional
        By default 300, or 5000 for "frank-wolfe".

    Returns
    -------
    AtomicResult
        With ``impulse(n)``, ``poles`` and ``weights`` (atoms,), ``residues`` (atoms, outputs, inputs),
        ``feedthrough``, ``offset``, ``fitted`` (samples, outputs), ``bound``, ``gap``, ``objective`` and
        its ``history`` (iterations + 1,).

    Examples
    --------
    >>> import numpy as np
    >>> result = atomic_least_squares(np.eye(30)[0], np.r_[0, 0.5 ** np.arange(29)], bound=4 / 3)
    >>> result.converged, result.impulse(4)[1:, 0, 0].round(2)
    (True, array([1.  , 0.5 , 0.25]))
    """
    u, y = _checks.signal(u, "u"), _checks.signal(y, "y", gaps=True)
    if len(u) != len(y) or u.size == 0 or y.size == 0:
        raise ParsidError(
            f"u and y must have the same number of samples, not shapes {u.shape} and {y.shape}."
        )
    if (empty := np.flatnonzero(np.isnan(y).all(axis=0))).size:
        raise ParsidError(f"Column {empty[0]} of y is empty: every sample is missing. Leave it out.")
    runs = [len(y)] if lengths is None else [_checks.integer(n, "each of lengths") for n in np.ravel(lengths)]
    if sum(runs) != len(y):
        raise ParsidError(f"lengths must add up to the {len(y)} samples, not to {sum(runs)}.")
    problem = AtomicProblem(
        u, y, np.cumsum([0, *runs]), initial_state=bool(initial_state), offset=bool(offset)
    )
    settings = Settings.checked(method, bound, noise, tol, max_iterations, seed, poles_per_iteration)
    result = solve(problem, sector(region, 1.0), settings)
    warn_unless_converged(result, "atomic_least_squares")
    return result


@dataclass(frozen=True)
class Settings:
    """The options of ``atomic_least_squares`` that choose the ball and the algorithm."""

    method: str
    bound: float | None
    noise: float | None
    tol: float
    max_iterations: int
    seed: int
    poles_per_iteration: int

    @classmethod
    def checked(
        cls, method: Any, bound: Any, noise: Any, tol: Any, max_iterations: Any, seed: Any, draws: Any = None
    ) -> "Settings":
        """Return the user's options, checked and with their defaults filled in."""
        method = _checks.choice(method, "method", METHODS)
        if bound is not None and noise is not None:
            raise ParsidError("Give bound or noise, not both: the noise level sets the bound.")
        if draws is not None and method != "frank-wolfe":
            raise ParsidError('poles_per_iteration applies only to method="frank-wolfe". Leave it out.')
        if max_iterations is None:
            max_iterations = _RANDOMISED_ITERATIONS if method == "frank-wolfe" else _CORRECTIVE_ITERATIONS
        return cls(
            method,
            None if bound is None else _checks.number(bound, "bound", above=0),
            None if noise is None else _checks.number(noise, "noise", above=0),
            _checks.number(tol, "tol", above=0),
            _checks.integer(max_iterations, "max_iterations"),
            _checks.integer(seed, "seed", least=0),
            64 if draws is None else _checks.integer(draws, "poles_per_iteration"),
        )


def solve(problem: AtomicProblem, allowed: Sector, settings: Settings) -> AtomicResult:
    """Solve a checked problem, and leave it to the caller to warn about the status."""
    rng, tol = np.random.default_rng(settings.seed), settings.tol
    if settings.method == "dast":
        oracle: Oracle = FixedNet(problem, allowed)
    else:
        oracle = PeakSearch(problem, allowed, rng, precision=0.05 * math.sqrt(tol))
    if settings.noise is not None:
        active = ActiveSet(problem, misfit=settings.noise**2 * int(problem.counts.sum()))
    elif settings.bound is not None:
        active = ActiveSet(problem, bound=settings.bound)
    else:
        active = choose_misfit(problem, oracle)
    if settings.method != "frank-wolfe":
        return _result(problem, corrective(active, oracle, tol, settings.max_iterations))
    # The corrective solution supplies the bound and the stopping rule, but none of the atoms.
    guide = corrective(active, oracle, tol / 10, _CORRECTIVE_ITERATIONS)
    draw = RandomDraw(problem, allowed, rng, settings.poles_per_iteration)
    return _result(problem, randomised(problem, draw, guide.bound, guide.floor, tol, settings.max_iterations))


def _result(problem: AtomicProblem, solution: AtomicSolution) -> AtomicResult:
    fitted, feedthrough = np.zeros(problem.seen.shape), np.zeros(problem.shape)
    poles, weights, residues = [], [], []
    for atom, weight in zip(solution.atoms, solution.weights, strict=True):
        fitted += weight * problem.responses([atom])[0]
        residue = weight * atom.residue[: problem.gains].reshape(problem.shape)
        if atom.pole is None:
            feedthrough += residue.real
        elif weight > 0:
            poles.append(complex(atom.pole.real, abs(atom.pole.imag)))
            weights.append(weight)
            residues.append(residue.conj() if atom.pole.imag < 0 else residue)
    offset = problem.offset * np.nansum(problem.y - fitted, axis=0) / np.maximum(problem.counts, 1)
    return AtomicResult(
        objective=solution.history[-1],
        iterations=len(solution.history) - 1,
        status=solution.status,
        poles=np.array(poles, dtype=complex),
        weights=np.array(weights),
        residues=np.array(residues, dtype=complex).reshape(len(poles), *problem.shape),
        feedthrough=feedthrough,
        offset=offset,
        fitted=fitted + offset,
        bound=solution.bound,
        gap=max(solution.history[-1] - solution.floor, 0.0),
        history=np.array(solution.history),
    )
