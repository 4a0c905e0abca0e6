"""The problem that the estimator sets up, its result, and the public function."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._threads import single_threaded
from parsid.solvers._nuclear._admm import MAX_ITERATIONS, STIFFEST, NuclearAdmm
from parsid.solvers._nuclear._denoise._interior import interior_point
from parsid.solvers._nuclear._denoise._normal import HankelMap
from parsid.solvers._nuclear._denoise._updates import DIRECTIONS, STEP_RULES, LineSearch, linearised
from parsid.solvers._nuclear._hankel_runs import HankelRuns, LowRankResult
from parsid.solvers._result import warn_unless_converged

METHODS = (
    "lhv",
    "primal",
    *(f"{direction}-{rule}" for direction in DIRECTIONS for rule in STEP_RULES),
    "interior-point",
)

_MOST_DENSE_UNKNOWNS = {"bfgs": 8000, "interior": 3000}
"""These methods hold square matrices with a row for each sample of each output."""


@dataclass(frozen=True, kw_only=True, eq=False)
class NuclearResult(LowRankResult):
    """The denoised outputs, with the matrix whose nuclear norm was minimised.

    Attributes
    ----------
    outputs : tuple of (samples, outputs) arrays
        The denoised and completed outputs, one array a run.
    inner_iterations : tuple of int
        For Iterative ADMM, the line searches made in each iteration; otherwise empty.
    """

    outputs: tuple[Array, ...] = field(repr=False)
    inner_iterations: tuple[int, ...] = field(repr=False)


class NuclearProblem:
    """min gamma |left_weight Hankel(y) R|_* + |y - measured|^2 / 2 for runs (u, measured), set up once.

    R projects on the null space of the input's Hankel matrix, unless a thin ``right_factor``
    (columns, k) is given, which then stands in for the inputs. ``left_weight`` is (any, block_rows outputs).
    The Hankel matrices hold the runs side by side, with rows ``lag * outputs + output``. NaN in ``measured``
    leaves a sample out of the fit. Each ``solve`` starts from the one before.
    """

    @single_threaded()
    def __init__(
        self,
        runs: Sequence[tuple[Any, Any]],
        block_rows: int,
        *,
        left_weight: Array | None = None,
        right_factor: Array | None = None,
        method: str = "lhv",
    ) -> None:
        family, _, rule = _checks.choice(method, "method", METHODS).partition("-")
        self._runs = HankelRuns(runs, block_rows)
        if self._runs.y.size > _MOST_DENSE_UNKNOWNS.get(family, np.inf):
            raise ParsidError(
                f"method={method!r} holds dense matrices and takes at most {_MOST_DENSE_UNKNOWNS[family]} "
                f"samples times outputs, not {self._runs.y.size}. Use method='lhv', whose memory is linear."
            )
        if family == "interior" and not (left_weight is None and right_factor is None):
            raise ParsidError(
                "method='interior-point' takes no left_weight or right_factor. Use method='lhv'."
            )
        self._map = linear = HankelMap(self._runs, left_weight, right_factor)
        self._search = LineSearch(linear, family, rule) if family in DIRECTIONS else None
        self._admm = None
        if family == "primal":
            self._admm = NuclearAdmm(linear, linearised(linear), accelerated=False)
        elif family != "interior":
            self._admm = NuclearAdmm(linear, self._search)

    @single_threaded()
    def largest_gamma(self) -> float:
        """Return a gamma that makes the matrix vanish: the norm of the least-squares multiplier there.

        The smallest such gamma is itself a semidefinite program, and is a little lower.
        """
        linear, penalty = self._map, STIFFEST / self._map.norm_bound
        solve, image = linear.factorise(linear.weights / penalty), np.empty(linear.shape)
        step = np.zeros_like(linear.base)
        linear.apply(linear.base, image)
        for _ in range(3):  # refinement removes the factorisation's ridge
            gradient = linear.weights / penalty * step
            linear.add_adjoint(image, gradient)
            step -= solve(gradient)
            linear.apply(linear.base + step, image)
        return float(
            penalty * np.linalg.eigvalsh(image @ image.T)[-1] ** 0.5 * self._runs.scale / linear.gain
        )

    @single_threaded()
    def solve(
        self, gamma: float, *, tol: float = 1e-4, max_iterations: int = MAX_ITERATIONS
    ) -> NuclearResult:
        """Solve for one gamma. The caller must look at ``converged``: nothing warns."""
        scale, gain = self._runs.scale, self._map.gain
        gamma = _checks.number(gamma, "gamma", above=0) * gain / scale
        if self._admm is None:
            found = interior_point(self._map, gamma, tol, max_iterations)
        else:
            found = self._admm.solve(gamma, tol, max_iterations)
        return NuclearResult(
            objective=found.objective * scale * scale,
            iterations=found.iterations,
            status=found.status,
            gap=found.gap * scale * scale,
            rank=found.rank,
            outputs=self._runs.split(found.x),
            inner_iterations=tuple(self._search.counts[-found.iterations :]) if self._search else (),
            _map=self._map,
            _x=found.x * (scale * gain),
        )


def nuclear_denoise(
    u: Any,
    y: Any,
    *,
    gamma: float,
    block_rows: int = 30,
    tol: float = 1e-4,
    method: str = "lhv",
    max_iterations: int = MAX_ITERATIONS,
) -> NuclearResult:
    """Minimise gamma |Hankel(x) N|_* + |x - y|^2 / 2, where N spans the null space of Hankel(u).

    This is the bare problem of nuclear-norm identification: the data is neither centred nor scaled.

    Parameters
    ----------
    u : (samples, inputs) array, or None for output-only data
    y : (samples, outputs) array
        NaN leaves a sample out of the fit term.
    gamma : float
        The weight of the nuclear norm. A larger one gives a lower rank.
    block_rows : int
        Block rows of the Hankel matrices.
    tol : float
        Bound on the objective's relative error, proved by a duality gap.
    method : str
        ``"lhv"``, the exact-update ADMM, is the fastest, and linear in the number of samples. The others are
        ``"primal"``, ``"interior-point"``, and Iterative ADMM as ``"direction-step"``, with a direction
        ``gradient``, ``bfgs`` or ``newton`` and a step ``armijo``, ``wolfe`` or ``bb`` (Barzilai-Borwein).
    max_iterations : int
        Reaching it gives a ``ParsidWarning`` and ``converged == False``.

    Returns
    -------
    NuclearResult
        ``objective``, ``iterations``, ``converged``, ``gap``, ``outputs``, ``inner_iterations``, and the
        low-rank ``matrix()`` with its ``rank``, ``singular_values`` and ``left``.

    Examples
    --------
    >>> import numpy as np
    >>> u, noise = np.random.default_rng(0).standard_normal((2, 200))
    >>> y = np.convolve(u, 0.8 ** np.arange(200))[:200] + 0.05 * noise
    >>> result = nuclear_denoise(u, y, block_rows=10, gamma=0.5)
    >>> result.converged, result.rank, result.outputs[0].shape
    (True, 1, (200, 1))
    """
    problem = NuclearProblem([(u, y)], block_rows, method=method)
    result = problem.solve(gamma, tol=tol, max_iterations=max_iterations)
    warn_unless_converged(result, "nuclear_denoise")
    return result
