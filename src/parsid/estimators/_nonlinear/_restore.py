"""From the fitted plant to a ``NonlinearModel`` that is easy to read, in the user's units."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.estimators._leftover_noise import noise_model
from parsid.estimators._prepare import Prepared
from parsid.models._curve import Curve
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model
from parsid.models._nonlinear import NonlinearModel
from parsid.numerics._curves import Spline, Trajectory, advance, steady_state, tangent
from parsid.numerics._least_squares import solve, spectral_radius
from parsid.numerics._stability import kalman_gain
from parsid.solvers._curves._plant import CurvePlant, Site
from parsid.solvers._curves._problem import CurveProblem, CurveResult

_INPUT_FREEDOM = 1e-3  # the operating point keeps the mean input unless the plant integrates
_TURNS = (0.0, 0.25, 0.5, 0.75, 1.0)  # of the way from a curve's end slopes to safe ones
_SLOPES_TRIED = 100
_PROCESS_NOISES = 10.0 ** np.arange(-8, 5, 2)  # over the measurement noise, for states of unit variance


def without_curves(linear: Model, info: Mapping[str, Any]) -> NonlinearModel:
    """Return the linear model, unchanged, as one with no curve."""
    core = linear.without_delay()
    names = "dt input_names output_names u_offset y_offset noise_covariance disturbance"
    shared = {name: getattr(linear, name) for name in names.split()}
    return NonlinearModel(*core._matrices, delay=linear.delay, info=info, **shared)


def restored(
    problem: CurveProblem, point: CurveResult, prepared: Prepared, settles: bool, info: Mapping[str, Any]
) -> NonlinearModel:
    """Return the model of a normalised plant that was fitted to ``problem``."""
    plant, (n, m, p, r) = _readable(point), point.plant.sizes
    gain, disturbance, covariance = _noise(problem, point, settles)
    trace, rest = problem.trace(plant), _operating_point(plant)
    results = advance(plant.system, plant.curves, rest[None])[0]
    z_rest = results[n + p :]
    w_rest = np.array([curve(z) for curve, z in zip(plant.curves, z_rest, strict=True)])
    # Whatever keeps that point from being at rest is the same in every sample, so the states can absorb it.
    balance = plant.system[:n, : n + m] - np.eye(n, n + m)
    freedom = np.r_[np.ones(n), np.full(m, _INPUT_FREEDOM)]
    rest = rest - freedom * np.linalg.lstsq(balance * freedom, results[:n] - rest[:n], rcond=1e-14)[0]
    offsets = plant.system @ np.r_[rest, 1.0, w_rest]

    z_scale, z_centre, w_scale = np.ones(r), np.zeros(r), np.ones(r)
    for i, (site, channel) in enumerate(plant.places):
        if site is not Site.INTERNAL:
            centres, scales = (
                (prepared.u_centre, prepared.u_scale)
                if site is Site.INPUT
                else (prepared.y_centre, prepared.y_scale)
            )
            z_centre[i], z_scale[i], w_scale[i] = centres[channel], scales[channel], scales[channel]
    rows, columns = (
        np.r_[np.ones(n), prepared.y_scale, z_scale],
        np.r_[np.ones(n), prepared.u_scale, 1.0, w_scale],
    )
    system = plant.system * rows[:, None] / columns
    curves = []
    for i, (curve, z, tails) in enumerate(zip(plant.curves, trace.z.T, _tails(plant, trace), strict=True)):
        # Knots on the straight continuation change nothing, and put the tails beyond the data.
        span, knots = np.array([z.min(), z.max()]), curve.knots
        beyond = np.abs(span - np.clip(span, *knots[[0, -1]])) > 1e-6 * np.ptp(knots)
        knots = np.union1d(knots, span[beyond & (tails is not None)])
        values, knots, span = (
            curve(knots) - w_rest[i],
            *(z_centre[i] + z_scale[i] * each for each in (knots, span)),
        )
        curves.append(Curve(knots, w_scale[i] * values, curve.smooth, span, tails))
    (A, B, _, Bw), (C, D, _, Dw), (Cz, Dz, _, _) = (
        np.split(part, [n, n + m, n + m + 1], axis=1) for part in np.split(system, [n, n + p])
    )
    data = prepared.data
    return NonlinearModel(
        *(A, B, C, D, gain / prepared.y_scale),
        curves=curves,
        Bw=Bw,
        Dw=Dw,
        Cz=Cz,
        Dz=Dz,
        delay=plant.delay,
        dt=data.dt,
        u_offset=prepared.u_centre + prepared.u_scale * rest[n:],
        y_offset=prepared.y_centre + prepared.y_scale * offsets[n : n + p],
        z_offset=z_centre + z_scale * offsets[n + p :],
        input_names=data.input_names,
        output_names=data.output_names,
        noise_covariance=covariance * np.outer(prepared.y_scale, prepared.y_scale),
        disturbance=disturbance,
        state_spread=np.sqrt(np.mean((trace.signals[:, :n] - rest[:n]) ** 2, axis=0)) + 1e-12,
        info=info,
    )


def _readable(point: CurveResult) -> CurvePlant:
    """Return the same plant with the freedom in each curve used up.

    A plain curve rises with an average slope of 1, if it rises at all. An internal curve is level where its z
    spends most time, so that it shows what the linear part cannot do.
    """
    plant, (n, m, p, _) = point.plant, point.plant.sizes
    system, curves = plant.system.copy(), list(plant.curves)
    for i, (curve, (site, _), z) in enumerate(zip(plant.curves, plant.places, point.trace.z.T, strict=True)):
        row, column, knots, values = n + p + i, n + m + 1 + i, curve.knots, curve.values
        slope = solve(np.column_stack([z, np.ones(len(z))]), curve(z))[0]
        size = np.copysign(max(abs(slope), 0.5 * curve(z).std() / (z.std() or 1.0), 1e-12), slope)
        if site is Site.INPUT:
            system[:, column], values = system[:, column] * size, values / size
        elif site is Site.OUTPUT:
            system[row], knots = system[row] * size, knots * size
            system[row, n + m], knots = system[row, n + m] - size * z.mean(), knots - size * z.mean()
        else:
            usual = np.median(curve.slope(z))
            system[: n + p] += usual * np.outer(system[: n + p, column], system[row])
            values = values - usual * knots
        order = np.argsort(knots)
        curves[i] = Spline(knots[order], values[order], curve.smooth)
    return replace(plant, system=system, curves=tuple(curves))


def _tails(plant: CurvePlant, trace: Trajectory) -> list[Array | None]:
    """Return slopes for the ends of the internal curves, where their own would make the model run away.

    The data cannot show a curve beyond its range. The ends turn towards slopes that the plant is stable with.
    """
    inside = np.array([place.site is Site.INTERNAL for place in plant.places])
    ends = np.array([curve.pieces[[0, -1], 1] for curve in plant.curves])

    def radius(slopes: Any) -> float:
        return spectral_radius(tangent(plant.system, np.array(slopes))[: plant.order, : plant.order])

    usual = trace.slopes.mean(axis=0)
    if radius(usual) >= 1:
        usual = min(trace.slopes[:: len(trace.z) // _SLOPES_TRIED + 1], key=radius)
    limit = max(radius(usual), 1.0) + 1 / len(trace.z)
    for turn in _TURNS:
        tails = ends + turn * (usual[:, None] - ends)
        choices = (
            [middle, *own] if free else [middle]
            for middle, own, free in zip(usual, tails, inside, strict=True)
        )
        if max(map(radius, islice(product(*choices), _SLOPES_TRIED**2))) < limit:
            break
    return [own if free and turn else None for own, free in zip(tails, inside, strict=True)]


def _operating_point(plant: CurvePlant) -> Array:
    """Return a steady state [x, u] near the middle of the data, or failing that the middle itself."""
    n, m, p, _ = plant.sizes
    middle, unknown = np.zeros(n + m), np.full(p, np.nan)
    for freedom in (0.0, _INPUT_FREEDOM, 1.0):
        found = steady_state(
            plant.system, plant.curves, middle, np.r_[np.ones(n), np.full(m, freedom)], unknown
        )
        if found is not None and np.abs(found).max() < 3:
            return found
    return middle


def _noise(
    problem: CurveProblem, point: CurveResult, settles: bool
) -> tuple[Array, Disturbance | None, Array]:
    """Return the gain and the filter that predict best, and the covariance of what they leave."""
    plant, (n, _, p, _) = point.plant, point.plant.sizes
    errors, gain = point.errors, plant.gain
    if not settles:
        linear = tangent(plant.system, np.median(point.trace.slopes, axis=0))
        noises = (np.diag(np.r_[np.full(n, size), np.ones(p)]) for size in _PROCESS_NOISES)
        gains = (kalman_gain(linear[:n, :n], linear[n:, :n], noise) for noise in noises)
        best = min((problem.at(replace(plant, gain=each)) for each in gains), key=lambda each: each.objective)
        errors, gain = best.errors, best.plant.gain
    return gain, *noise_model(np.split(errors, problem.bounds[1:-1]))
