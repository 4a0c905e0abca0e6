"""The l1 filters that have no direct solution: (A.2.7), (A.2.8) and (A.2.9) for several channels.

    minimise  sum_n A(z[n]) - statistics[n]' z[n]  +  sum_n sum_g weights[g] |z[n+1, g] - z[n, g]|_2

The optimum has few steps, so the samples are pooled into segments and an interior-point method solves the
short chain that is left. One pass over the samples then checks the optimality conditions of the whole problem
and splits the segments where they fail.
"""

from dataclasses import dataclass, replace

import numpy as np

from parsid._types import Array
from parsid.solvers._fused._link_cones import Cones
from parsid.solvers._fused._loss import log_det_derivatives, mark_violations, pool
from parsid.solvers._fused._newton import SegmentChain, close_links, interior_point, start_inside
from parsid.solvers._fused._taut_string import taut_string
from parsid.solvers._result import Status

_ROUGH_TOL = 1e-3  # enough to tell where to split next
_ITERATIONS_PER_ROUND = 200
_TIGHTENING = 3e-4  # the checks in between find late splits before much accuracy is thrown away
_TYPICAL_STEP = 0.3  # of the standard deviation of the data
_IDLE = 0.5  # a bound whose duals leave this share of the squared weight unused is dropped
_DROPPING_ROUNDS = 30  # afterwards the set of bounds only grows, so the search ends


@dataclass(frozen=True)
class FusedProblem:
    """A loss as ``numerics._fused_loss`` defines it, and groups ``edges[g]:edges[g + 1]`` with weights > 0.

    Coordinates beyond the last edge are not penalised. For the log det loss, ``precisions`` is one identity.
    """

    statistics: Array  # (N, d)
    precisions: Array  # (patterns, d, d)
    pattern: Array  # (N,)
    side: int
    edges: Array
    weights: Array


@dataclass(frozen=True)
class FusedSolution:
    """``levels[k]`` holds for samples ``bounds[k]:bounds[k + 1]``; neighbours may be equal."""

    bounds: Array
    levels: Array
    iterations: int
    status: Status


def solve_fused(problem: FusedProblem, constant: Array, tol: float, max_iterations: int) -> FusedSolution:
    """Solve the problem, starting from ``constant`` (d,), its best solution without steps."""
    samples = len(problem.statistics)
    problem = replace(problem, edges=problem.edges.astype(np.uint32))  # unsigned indices make faster loops
    chain, cones = _pooled(problem, np.array([0, samples]), constant[None])
    worth, least_gap = _scales(problem, chain.hessians[0].diagonal())
    iterations, rounds, accuracy, solved = 0, 0, tol, True
    while solved:
        marks = _violations(problem, chain, cones, tol)
        if marks is not None:
            if rounds == 0:
                _mark_likely_steps(problem, marks)
            rounds += 1
            chain, cones = _split(problem, chain, cones, marks, drop=rounds <= _DROPPING_ROUNDS)
            start_inside(chain, cones, max(worth.max() * len(chain.z), least_gap))
            reached, accuracy = 1.0, max(tol, _ROUGH_TOL)
        elif accuracy > tol:
            reached, accuracy = accuracy, max(tol, accuracy * _TIGHTENING)
        else:
            close_links(chain, cones)
            return FusedSolution(chain.bounds, chain.z, iterations, Status.SOLVED)
        allowed = min(_ITERATIONS_PER_ROUND, max_iterations - iterations)
        spent, solved = interior_point(chain, cones, worth, reached, accuracy, allowed)
        iterations += spent
    status = Status.ITERATION_LIMIT if iterations == max_iterations else Status.STALLED
    return FusedSolution(chain.bounds, chain.z, iterations, status)


def _scales(problem: FusedProblem, curvature: Array) -> tuple[Array, float]:
    """Return the cost of a small step in each group, and that of a typical one, where the gaps should start.

    A small step is the penalty's pull on the whole record. A weight far above its group's needs pulls no
    further, so that cost is capped by the size of the loss. For log det a typical step costs 1 at any weight.
    """
    statistics = problem.statistics
    loss = len(statistics) if problem.side else np.vdot(statistics / curvature, statistics)
    largest = np.maximum.reduceat(curvature[: problem.edges[-1]], problem.edges[:-1])
    worth = np.minimum(problem.weights, np.sqrt(loss * largest)) ** 2 / largest
    return worth, 1.0 if problem.side else _TYPICAL_STEP * float(np.sqrt(worth.max() * loss))


def _violations(problem: FusedProblem, chain: SegmentChain, cones: Cones, tol: float) -> Array | None:
    """Return an (N + 1,) mask of the samples that should also start a segment, or None if none should."""
    marks = np.zeros(len(problem.statistics) + 1, dtype=bool)
    loss = problem.statistics, problem.precisions, problem.pattern
    levels, limits = chain.inverses if problem.side else chain.z, problem.weights * (1 + tol)
    found = mark_violations(*loss, chain.bounds, levels, cones.v, problem.edges, limits, marks)
    return marks if found else None


def _split(
    problem: FusedProblem, chain: SegmentChain, cones: Cones, marks: Array, drop: bool
) -> tuple[SegmentChain, Cones]:
    """Return the chain with new bounds at ``marks``, and with ``drop`` without the idle ones."""
    marks[chain.bounds] = True
    if drop:
        idle = (cones.dual_room[:-1] > _IDLE * problem.weights**2).all(axis=1)
        marks[chain.bounds[1:-1][idle]] = False
    bounds = marks.nonzero()[0]
    return _pooled(problem, bounds, chain.z[chain.bounds.searchsorted(bounds[:-1], side="right") - 1])


def _mark_likely_steps(problem: FusedProblem, marks: Array) -> None:
    """Mark the steps of each coordinate filtered alone, which is cheap and saves most of the rounds."""
    for first, stop, weight in zip(problem.edges, problem.edges[1:], problem.weights, strict=False):
        for column in problem.statistics.T[first:stop]:
            level = taut_string(np.ascontiguousarray(column), weight / (stop - first) ** 0.25)
            marks[1:-1] |= level[1:] != level[:-1]


def _pooled(problem: FusedProblem, bounds: Array, z: Array) -> tuple[SegmentChain, Cones]:
    """Return the chain of segments at the levels ``z``, with the duals that those levels imply."""
    count, size = z.shape
    sums, inverses, gradient, dz, r, v, p, aim_r, dr, dv = np.zeros((10, count, size))
    t, gap, primal_room, dual_room, eta2, p0, aim_t, dt = np.zeros((8, count, len(problem.weights)))
    hessians, links, couplings = np.zeros((3, count, size, size))
    pool(problem.statistics, problem.precisions, problem.pattern, bounds, sums, hessians)
    if problem.side:
        log_det_derivatives(z, problem.side, bounds, inverses, hessians)
        expected = inverses * (bounds[1:] - bounds[:-1])[:, None]
    else:
        expected = (hessians @ z[:, :, None])[:, :, 0]
    penalised = problem.edges[-1]
    v[:-1, :penalised] = (sums - expected)[:-1, :penalised].cumsum(axis=0)
    return (
        SegmentChain(
            problem.side, bounds, sums, z.copy(), inverses, gradient, dz, hessians, links, couplings
        ),
        Cones(
            problem.edges,
            problem.weights,
            t,
            r,
            v,
            gap,
            primal_room,
            dual_room,
            eta2,
            p0,
            p,
            aim_t,
            aim_r,
            dt,
            dr,
            dv,
        ),
    )
