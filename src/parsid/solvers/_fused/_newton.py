"""A primal-dual interior-point method for a chain of K segments with norm penalties on its steps."""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._admm import within_tolerance
from parsid.numerics._jit import kernel
from parsid.solvers._fused._block_chain import INNER, factor_chain, solve_chain
from parsid.solvers._fused._link_cones import Cones, correct_aim, dual_direction, longest_step, scale_cones
from parsid.solvers._fused._loss import log_det_derivatives

_TO_BOUNDARY = 0.99
_DIKIN_RADIUS = 0.8  # a step shorter than 1 in the norm of log det's Hessian keeps a matrix definite
_FLOOR = 0.2  # gaps are steered to this share of their tolerance, not to zero, where digits run out
_MOST_CAUTION = 0.7  # one stubborn segment among thousands must not hold every gap open
_START_INSIDE = 0.9
_CLEAR_JUMP = 10.0


class SegmentChain(NamedTuple):
    """Segments ``bounds[k]:bounds[k + 1]`` with their pooled loss, levels z, and room for a Newton step."""

    side: int
    bounds: Array
    sums: Array
    z: Array
    inverses: Array
    gradient: Array
    dz: Array
    hessians: Array
    links: Array
    couplings: Array


@kernel()
def start_inside(chain: SegmentChain, cones: Cones, gap: float) -> None:
    """Move the given levels and duals well inside the cones; no gap is much below ``gap``."""
    z, r, v = chain.z, cones.r, cones.v
    for k in range(z.shape[0] - 1):
        for g in range(cones.weights.size):
            step = dual = 0.0
            for i in range(cones.edges[g], cones.edges[g + 1]):
                r[k, i] = z[k + 1, i] - z[k, i]
                step += r[k, i] ** 2
                dual += v[k, i] ** 2
            shrink = min(1.0, _START_INSIDE * cones.weights[g] / dual**0.5)
            for i in range(cones.edges[g], cones.edges[g + 1]):
                v[k, i] *= shrink
            cones.t[k, g] = step**0.5 / _START_INSIDE + gap / cones.weights[g]


@kernel(**INNER)
def _gradient(chain: SegmentChain, v: Array) -> None:
    """Set the gradient of the Lagrangian with respect to the levels."""
    count, size = chain.z.shape
    for k in range(count):
        for i in range(size):
            entry = v[k, i] - (v[k - 1, i] if k else 0.0) - chain.sums[k, i]
            if chain.side:
                entry += chain.inverses[k, i] * (chain.bounds[k + 1] - chain.bounds[k])
            else:
                for j in range(size):
                    entry += chain.hessians[k, i, j] * chain.z[k, j]
            chain.gradient[k, i] = entry


@kernel(**INNER)
def _gaps(cones: Cones, worth: Array, tol: float, floors: Array) -> tuple[bool, float]:
    """Say whether every cone's gap is small beside its own penalty; also give the mean gap left to close."""
    closed, excess = True, 0.0
    for k in range(floors.shape[0] - 1):
        for g in range(floors.shape[1]):
            scale = cones.weights[g] * cones.t[k, g] + worth[g]
            closed &= within_tolerance(cones.gap[k, g], scale, tol)
            floors[k, g] = _FLOOR * tol * scale
            excess += max(cones.gap[k, g] - 2.0 * floors[k, g], 0.0)
    return closed, excess / floors.size


@kernel(**INNER)
def _direction(chain: SegmentChain, cones: Cones) -> tuple[float, float]:
    """Solve the Newton system; return the longest step in the cones and the largest change of a Z."""
    cones.dr.fill(0.0)
    dual_direction(cones)
    solve_chain(chain.links, chain.couplings, chain.gradient, cones.dv, chain.dz, cones.dr)
    dual_direction(cones)
    change = 0.0
    for k in range(chain.z.shape[0] if chain.side else 0):
        square = 0.0
        for i in range(chain.z.shape[1]):
            for j in range(chain.z.shape[1]):
                square += chain.dz[k, i] * chain.hessians[k, i, j] * chain.dz[k, j]
        change = max(change, square / (chain.bounds[k + 1] - chain.bounds[k]))
    return longest_step(cones), change**0.5


@kernel(**INNER)
def _advance(point: Array, direction: Array, step: float) -> None:
    for k in range(point.shape[0]):
        for i in range(point.shape[1]):
            point[k, i] += step * direction[k, i]


@kernel(allocates=True)
def interior_point(
    chain: SegmentChain, cones: Cones, worth: Array, infeasibility: float, tol: float, max_iterations: int
) -> tuple[int, bool]:
    """Improve ``chain.z`` and ``cones.v`` in place; return the iterations and whether ``tol`` was met.

    ``worth`` is the cost of a small step in each group. ``infeasibility`` bounds the relative gradient: 1
    at a new start, else the ``tol`` last met. It is tracked because the gradient itself has a rounding floor.
    """
    floors, change = np.zeros(cones.t.shape), 0.0
    for iteration in range(max_iterations + 1):
        if chain.side:
            log_det_derivatives(chain.z, chain.side, chain.bounds, chain.inverses, chain.hessians)
        scale_cones(cones, chain.links)
        closed, gap = _gaps(cones, worth, tol, floors)
        if closed and infeasibility <= tol:
            return iteration, True
        if iteration == max_iterations:
            break
        _gradient(chain, cones.v)
        factor_chain(chain.hessians, chain.links, chain.couplings)
        longest, predicted_change = _direction(chain, cones)
        trust = min(1.0, longest, _DIKIN_RADIUS / predicted_change)
        # Gaps that close while a Z is still far off leave the point jammed against the cones.
        correct_aim(cones, max(min(1.0 - trust, _MOST_CAUTION), min(change, 1.0)) ** 2 * gap, floors, trust)
        longest, change = _direction(chain, cones)
        step = min(1.0, _TO_BOUNDARY * longest, _DIKIN_RADIUS / change)
        if not (step > 0.0 and np.isfinite(gap + chain.dz[0, 0])):
            return iteration, False
        _advance(chain.z, chain.dz, step)
        _advance(cones.t, cones.dt, step)
        _advance(cones.r, cones.dr, step)
        _advance(cones.v, cones.dv, step)
        infeasibility = (1.0 - step) * infeasibility + (step * change) ** 2
    return max_iterations, False


@kernel()
def close_links(chain: SegmentChain, cones: Cones) -> None:
    """Make the steps that the optimum does not take exactly zero.

    Of a step and its dual's distance from the bound, one tends to zero. The curvature puts them in one unit.
    """
    z, hessians = chain.z, chain.hessians
    for k in range(z.shape[0] - 1):
        for g in range(cones.weights.size):
            step, curvature = 0.0, np.inf
            for i in range(cones.edges[g], cones.edges[g + 1]):
                step += cones.r[k, i] ** 2
            for m in range(k, k + 2):
                largest = 0.0
                for i in range(cones.edges[g], cones.edges[g + 1]):
                    largest = max(largest, hessians[m, i, i])
                if largest > 0.0:
                    curvature = min(curvature, largest)
            if step**0.5 * curvature * cones.weights[g] < _CLEAR_JUMP * cones.dual_room[k, g]:
                for i in range(cones.edges[g], cones.edges[g + 1]):
                    z[k + 1, i] = z[k, i]
