"""The second-order cones that bound the steps of a chain, with Nesterov-Todd scaling.

Link k has one cone for each group g of coordinates ``edges[g]:edges[g + 1]``. Its primal point is (t, r) with
|r| <= t, and its dual point (weights[g], v) with |v| <= weights[g]. The scaling is eta times the hyperbolic
rotation whose first column is the unit vector (p0, p). Numbers per cone are (K, groups), vectors (K, d), and
the last of the K rows is unused.
"""

from math import sqrt
from typing import NamedTuple

from parsid._types import Array
from parsid.numerics._jit import kernel
from parsid.solvers._fused._block_chain import INNER


class Cones(NamedTuple):
    """A point in the cones, its scaling, and a direction (dt, dr, dv) that aims for (aim_t, aim_r)."""

    edges: Array
    weights: Array
    t: Array
    r: Array
    v: Array
    gap: Array
    primal_room: Array  # t^2 - |r|^2
    dual_room: Array  # weight^2 - |v|^2
    eta2: Array
    p0: Array
    p: Array
    aim_t: Array
    aim_r: Array
    dt: Array
    dr: Array
    dv: Array


@kernel(**INNER)
def scale_cones(cones: Cones, links: Array) -> None:
    """Find the gaps and the scaling, aim for zero gaps, and write each link's stiffness into ``links``."""
    edges, t, r, v, p = cones.edges, cones.t, cones.r, cones.v, cones.p
    links.fill(0.0)
    for k in range(t.shape[0] - 1):
        for g in range(t.shape[1]):
            weight = cones.weights[g]
            primal, dual, gap = t[k, g] ** 2, weight**2, t[k, g] * weight
            for i in range(edges[g], edges[g + 1]):
                primal -= r[k, i] ** 2
                dual -= v[k, i] ** 2
                gap += r[k, i] * v[k, i]
            eta2 = sqrt(primal / dual)
            normaliser = 1.0 / sqrt(2.0 * (primal + gap * eta2))
            p0 = (t[k, g] + eta2 * weight) * normaliser
            stiffness, relief = 1.0 / eta2, 2.0 / (2.0 * p0**2 - 1.0)
            for i in range(edges[g], edges[g + 1]):
                p[k, i] = (r[k, i] - eta2 * v[k, i]) * normaliser
                cones.aim_r[k, i] = -r[k, i]
                for j in range(edges[g], i + 1):
                    links[k, i, j] = stiffness * ((i == j) - relief * p[k, i] * p[k, j])
            cones.primal_room[k, g], cones.dual_room[k, g], cones.gap[k, g] = primal, dual, gap
            cones.eta2[k, g], cones.p0[k, g], cones.aim_t[k, g] = eta2, p0, -t[k, g]


@kernel(**INNER)
def dual_direction(cones: Cones) -> None:
    """Set ``dv`` to the stiffness times ``aim_r - dr``."""
    edges, p, aim_r, dr = cones.edges, cones.p, cones.aim_r, cones.dr
    for k in range(cones.t.shape[0] - 1):
        for g in range(cones.t.shape[1]):
            along = 0.0
            for i in range(edges[g], edges[g + 1]):
                along += p[k, i] * (aim_r[k, i] - dr[k, i])
            along *= 2.0 / (2.0 * cones.p0[k, g] ** 2 - 1.0)
            for i in range(edges[g], edges[g + 1]):
                cones.dv[k, i] = (aim_r[k, i] - dr[k, i] - along * p[k, i]) / cones.eta2[k, g]


@kernel(**INNER)
def longest_step(cones: Cones) -> float:
    """Complete the direction with ``dt``; return the longest step, at most 2, that stays in every cone."""
    edges, t, r, v, dr, dv = cones.edges, cones.t, cones.r, cones.v, cones.dr, cones.dv
    inverse = 0.5
    for k in range(t.shape[0] - 1):
        for g in range(t.shape[1]):
            along = r_dr = dr_dr = v_dv = dv_dv = 0.0
            for i in range(edges[g], edges[g + 1]):
                along += cones.p[k, i] * (cones.aim_r[k, i] - dr[k, i])
                r_dr += r[k, i] * dr[k, i]
                dr_dr += dr[k, i] ** 2
                v_dv += v[k, i] * dv[k, i]
                dv_dv += dv[k, i] ** 2
            p0 = cones.p0[k, g]  # dt is also a multiple of p' dv, but that product has lost its digits
            dt = cones.aim_t[k, g] - 2.0 * p0 * along / (2.0 * p0**2 - 1.0)
            cones.dt[k, g] = dt
            primal, dual, slope = cones.primal_room[k, g], cones.dual_room[k, g], r_dr - t[k, g] * dt
            inverse = max(inverse, (slope + sqrt(abs(slope**2 - primal * (dt**2 - dr_dr)))) / primal)
            inverse = max(inverse, (v_dv + sqrt(v_dv**2 + dual * dv_dv)) / dual)
    return 1.0 / inverse


@kernel(**INNER)
def correct_aim(cones: Cones, target: float, floors: Array, trust: float) -> None:
    """Aim for gaps of ``target + floors``, with ``trust`` times Mehrotra's second-order correction.

    With S the rotation, l = S (weight, v) and a = S (0, dv), the correction is eta^2 S (a + l \\ (a o a)) in
    the cone's Jordan algebra. Every vector on the way is a combination of dv, v and p.
    """
    edges, v, p, dv = cones.edges, cones.v, cones.p, cones.dv
    for k in range(cones.t.shape[0] - 1):
        for g in range(cones.t.shape[1]):
            weight, p0, dual = cones.weights[g], cones.p0[k, g], cones.dual_room[k, g]
            a0 = p_v = 0.0
            for i in range(edges[g], edges[g + 1]):
                a0 += p[k, i] * dv[k, i]
                p_v += p[k, i] * v[k, i]
            fold = 1.0 / (1.0 + p0)
            l0, l_of_p, a_of_p = p0 * weight + p_v, weight + p_v * fold, a0 * fold
            a_a, l_a = a0**2, 0.0
            for i in range(edges[g], edges[g + 1]):
                a = dv[k, i] + a_of_p * p[k, i]
                a_a += a**2
                l_a += a * (v[k, i] + l_of_p * p[k, i])
            quotient = (l0 * a_a - 2.0 * a0 * l_a) / dual
            h0, h_of_a, h_of_l = a0 + quotient, 1.0 + 2.0 * a0 / l0, -quotient / l0
            p_h = h_of_a * a0 * p0 + h_of_l * (l0 * p0 - weight)
            moving = max(
                0.0, 1.0 - 3.0 * floors[k, g] / cones.gap[k, g]
            )  # a gap at its floor will stay there
            gain, centring = trust * moving * cones.eta2[k, g], (target + floors[k, g]) / dual
            of_p = h_of_a * a_of_p + h_of_l * l_of_p + h0 + p_h * fold
            cones.aim_t[k, g] += centring * weight + gain * (p0 * h0 + p_h)
            for i in range(edges[g], edges[g + 1]):
                correction = h_of_a * dv[k, i] + h_of_l * v[k, i] + of_p * p[k, i]
                cones.aim_r[k, i] += gain * correction - centring * v[k, i]
