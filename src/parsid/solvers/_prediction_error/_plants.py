"""The two ways in which parameters make a plant: as free entries of its matrices, or through a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack, null_space

from parsid._types import Array
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._stability import pull_inside, with_integrator
from parsid.solvers._prediction_error._fit import Fit, Taps

_LONGEST_STRIDE = np.log(10)  # a parameter that keeps its sign changes at most tenfold in one step


class Coordinates(NamedTuple):
    """How a step moves the entries (rows, columns) of ``Fit.system``. The constants come last."""

    rows: Array
    columns: Array
    constants: int
    chain: Array | None = None  # (entries, parameters); None if each entry is a parameter
    alike: Array | None = None  # the parameters that share a unit

    @property
    def size(self) -> int:
        return len(self.rows) if self.chain is None else self.chain.shape[1]


class StepLimits(NamedTuple):
    """slopes @ step <= room."""

    slopes: Array
    room: Array

    @classmethod
    def box(cls, below: Array, above: Array) -> "StepLimits":
        """Return the limits  -below <= step <= above,  without those that are infinite."""
        room, identity = np.concatenate([above, below]), np.eye(len(above))
        return cls(np.concatenate([identity, -identity])[room < np.inf], room[room < np.inf])


@dataclass(frozen=True, kw_only=True)
class FreePlant:
    """Every entry is a parameter, except for those that only choose the state coordinates."""

    dynamics: bool = True  # A, B, C, D
    gain: bool = False  # K
    offsets: bool = True
    radius: float | None = None  # the largest modulus allowed to a pole of A
    sparse: bool = False  # whether entries that are zero stay so, as those between separate paths must
    integrator: bool = False  # whether the pole nearest 1 is held there

    lasts: ClassVar[int] = 8  # steps for which the coordinates stay good

    def coordinates(self, fit: Fit) -> Coordinates:
        (n, m), system = fit.B.shape, fit.system()
        free = np.zeros(system.shape, dtype=bool)
        free[:n, n + m + 1 :] = self.gain
        if self.dynamics:
            free[:, : n + m] = system[:, : n + m] != 0 if self.sparse else True
            free[n:, n : n + m] = fit.D != 0
            # A change of coordinates I + T moves the matrices by T M - M T and the predictions not at all.
            # Holding the entries that it moves most independently leaves a minimal parametrisation.
            rows, columns = np.nonzero(free)
            tangent = _tangent(system, n, rows, columns)
            if self.sparse:
                zero = np.nonzero(system[:, : n + m] == 0)
                tangent = null_space(_tangent(system, n, zero[0], zero[1]).T, rcond=1e-10).T @ tangent
            held = _independent(tangent)
            free[rows[held], columns[held]] = False
        rows, columns = np.nonzero(free)
        return _with_constants(fit, rows, columns, self.offsets)

    def limits(self, fit: Fit, at: Coordinates) -> StepLimits | None:
        """A pole that a step would carry over the radius stops on it, to first order."""
        radius = self.radius or np.inf
        if not self.dynamics or (
            not self.integrator and (radius == np.inf or spectral_radius(fit.A) <= 0.999 * radius)
        ):
            return None
        poles, right = np.linalg.eig(fit.A)
        held = [int(np.abs(poles - 1).argmin())] * self.integrator
        near = np.union1d(np.flatnonzero((np.abs(poles) > 0.999 * radius) & (poles.imag >= 0)), held).astype(
            int
        )
        inside = np.flatnonzero((at.rows < fit.order) & (at.columns < fit.order))
        left = np.linalg.pinv(right)[near] * np.exp(-1j * np.angle(poles[near]))[:, None]
        slopes = np.zeros((len(near), at.size))  # of the moduli
        slopes[:, inside] = (left[:, at.rows[inside]] * right[at.columns[inside]][:, near].T).real
        fixed = np.isin(near, held)  # limited from both sides
        room = np.where(fixed, 0.0, radius - np.abs(poles[near]))
        return StepLimits(np.vstack([slopes, -slopes[fixed]]), np.concatenate([room, room[fixed]]))

    def moved(self, fit: Fit, at: Coordinates, step: Array) -> Fit | None:
        """Return the fit after ``step``, or None if its predictor is unstable."""
        n, system = fit.order, fit.system()
        system[at.rows, at.columns] += step
        if self.integrator:
            system[:n, :n] = with_integrator(system[:n, :n])
        if self.radius is not None and self.dynamics and spectral_radius(system[:n, :n]) > self.radius:
            system[:n, :n] = pull_inside(system[:n, :n], self.radius)
        new = Fit.of(system, fit.starts, fit.noise, fit.taps, None if self.dynamics else fit.theta)
        grows = self.gain and (radius := spectral_radius(new.A - new.K @ new.C)) > 1
        return None if grows and radius > spectral_radius(fit.A - fit.K @ fit.C) else new


@dataclass(frozen=True, kw_only=True, eq=False)
class StructuredPlant:
    """The matrices and the dead times are a function of the parameters theta."""

    realise: Callable[[Array], tuple[Array, Taps]]
    """From theta to ``Fit.system`` and the taps. It may refuse theta with a ValueError or ArithmeticError."""
    derivatives: Callable[[Array], Array]
    """From theta to the system's derivative by each parameter, the taps staying as they are."""
    lower: Array
    upper: Array
    least: Array
    """The least modulus of each parameter. Where it is positive, the parameter keeps its sign and moves by
    factors, so that its unit and size do not matter."""
    offsets: bool = False
    """Whether the constants are fitted, in place of those that ``realise`` gives."""

    lasts: ClassVar[int] = 1

    @property
    def signed(self) -> Array:
        return self.least > 0

    def at(self, theta: Array, starts: Array, like: Fit | None = None) -> Fit | None:
        """Return the fit for theta, with the filter and fitted constants of ``like``; None if refused."""
        try:
            with np.errstate(all="ignore"):
                system, taps = self.realise(theta)
        except (ValueError, ArithmeticError):
            return None
        fit = Fit.of(system, starts, like.noise if like else None, taps, theta)
        if self.offsets and like is not None:
            fit.drift[:], fit.offset[:] = like.drift, like.offset
        return fit if np.isfinite(system).all() else None

    def coordinates(self, fit: Fit) -> Coordinates:
        assert fit.theta is not None
        derivatives = self.derivatives(fit.theta) * np.where(self.signed, fit.theta, 1.0)[:, None, None]
        if self.offsets:
            derivatives[:, :, sum(fit.B.shape)] = 0.0
        rows, columns = np.nonzero(derivatives.any(axis=0))
        at = _with_constants(fit, rows, columns, self.offsets)
        chain = np.eye(len(at.rows), len(fit.theta) + at.constants, len(fit.theta) - len(rows))
        chain[: len(rows), : len(fit.theta)] = derivatives[:, rows, columns].T
        return at._replace(chain=chain, alike=np.flatnonzero(self.signed))

    def limits(self, fit: Fit, at: Coordinates) -> StepLimits:
        assert fit.theta is not None
        sides = np.array([self.lower, self.upper])
        with np.errstate(all="ignore"):
            factors = np.sort(np.log(np.maximum(sides / fit.theta, self.least / np.abs(fit.theta))), axis=0)
        reach = np.where(self.signed, np.clip(factors, -_LONGEST_STRIDE, _LONGEST_STRIDE), sides - fit.theta)
        open_ended = np.full(at.constants, np.inf)
        return StepLimits.box(np.concatenate([-reach[0], open_ended]), np.concatenate([reach[1], open_ended]))

    def moved(self, fit: Fit, at: Coordinates, step: Array) -> Fit | None:
        assert fit.theta is not None
        change, shift = step[: len(fit.theta)], step[len(fit.theta) :]
        factors = np.exp(np.clip(change, -_LONGEST_STRIDE, _LONGEST_STRIDE))
        theta = np.where(self.signed, fit.theta * factors, fit.theta + change)
        new = self.at(np.clip(theta, self.lower, self.upper), fit.starts, fit)
        if new is not None and at.constants:
            constants = np.concatenate([new.drift, new.offset])
            constants[at.rows[-at.constants :]] += shift
            new.drift[:], new.offset[:] = constants[: fit.order], constants[fit.order :]
        return new


Plant = FreePlant | StructuredPlant


def _tangent(system: Array, n: int, rows: Array, columns: Array) -> Array:
    """Return how each entry of T moves the entries (rows, columns) of the system, as (n * n, entries)."""
    tangent = np.zeros((n, n, len(rows)))
    state_rows, state_columns = np.flatnonzero(rows < n), np.flatnonzero(columns < n)
    tangent[rows[state_rows], :, state_rows] += system[:n, columns[state_rows]].T
    tangent[:, columns[state_columns], state_columns] -= system[rows[state_columns], :n].T
    return tangent.reshape(n * n, -1)


def _with_constants(fit: Fit, rows: Array, columns: Array, offsets: bool) -> Coordinates:
    """Return these entries and, with ``offsets``, as many of the drift and offset as the data can tell."""
    (n, m), free = fit.B.shape, np.full(fit.order + len(fit.C), offsets)
    if offsets:
        # A shift of the state trades the drift against the offset and the initial states.
        free[_independent(np.vstack([fit.A - np.eye(n), fit.C]).T) if fit.starts.any() else slice(n)] = False
    extra = np.flatnonzero(free)
    return Coordinates(np.append(rows, extra), np.append(columns, np.full(len(extra), n + m)), len(extra))


def _independent(matrix: Array) -> Array:
    """Return the indices of a well-conditioned basis among the columns."""
    factor, pivots = lapack.dgeqp3(matrix)[:2]
    return pivots[: len(matrix)][np.abs(np.diag(factor)) > 1e-10 * abs(factor[0, 0])] - 1
