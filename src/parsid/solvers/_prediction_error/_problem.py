"""Minimise  sum_outputs samples * log(mean loss of the prediction errors)  by Levenberg-Marquardt steps.

This is maximum likelihood for independent outputs of unknown noise levels, so no output's unit matters.
With K = 0 the errors are simulation errors.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from parsid._types import Array
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._recursions import dense
from parsid.numerics._signals import autoregression, huber_mean
from parsid.numerics._stability import pull_inside
from parsid.solvers._prediction_error._fit import Fit, Run, errors, mean_square, with_constant
from parsid.solvers._prediction_error._sensitivity import colour, predictor_jacobian
from parsid.solvers._result import SolverResult, Status

EXACT = 1e-22
"""A mean squared error, on outputs of unit variance, that is only rounding."""

Entries = tuple[Array, Array]  # the parameters' rows and columns in the system matrix
Block = tuple[slice, Array, Array]  # a part of the Jacobian: its samples, its columns' parameters, its values

_BLOCK_ENTRIES = 2**17
_KEPT_ENTRIES = 2**20
_HUBER = 1.345  # in standard deviations; 95% efficient for normal noise
_NOISE_LAGS = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class PredictionErrorResult(SolverResult):
    fit: Fit


@dataclass(frozen=True, kw_only=True)
class PredictionErrorProblem:
    """The data and what is fitted. Inputs have no gaps; outputs may."""

    runs: Sequence[Run]
    dynamics: bool = True  # A, B, C, D and the offset
    noise_model: bool = True  # K
    radius: float | None = None  # the largest modulus allowed to a pole of A
    robust: bool = False

    def solve(self, fit: Fit, *, tol: float, max_iterations: int) -> PredictionErrorResult:
        """Improve ``fit`` until a step would lower the mean log loss by less than ``tol``."""
        damping, status, iterations = 1e-5, Status.ITERATION_LIMIT, 0
        residuals = errors(fit, self.runs, simulate=False)
        enough = tol * int((~np.isnan(residuals)).sum())
        while iterations < max_iterations and status is Status.ITERATION_LIMIT:
            if iterations % 8 == 0:
                entries = self._free_entries(fit)
            iterations += 1
            fit, residuals, damping, status = self._iterate(fit, entries, residuals, damping, enough)
            if mean_square(residuals)[0].max() < EXACT:
                status = Status.SOLVED
        objective = _cost(residuals, self._cap(residuals))
        return PredictionErrorResult(objective=objective, iterations=iterations, status=status, fit=fit)

    def _iterate(
        self, fit: Fit, entries: Entries, residuals: Array, damping: float, enough: float
    ) -> tuple[Fit, Array, float, Status]:
        """Raise the damping until a step helps; return the fit, its errors, the damping and the status."""
        cap = self._cap(residuals)
        cost, root = _cost(residuals, cap), np.sqrt(_weights(residuals, cap))
        # A short record's Jacobian is kept for the second solve below; a long one's is formed again.
        fits = residuals.size * (len(entries[0]) + fit.order) <= _KEPT_ENTRIES
        kept = list(self._jacobians(fit, entries, root)) if fits else []
        size = _unknowns(fit, entries)
        hessian, gradient = _normal_equations(
            kept or self._jacobians(fit, entries, root), size, residuals * root
        )

        def attempt(step: Array) -> tuple[float, Fit, Array]:
            if (trial := self._moved(fit, entries, step)) is None:
                return -np.inf, fit, residuals
            found = errors(trial, self.runs, simulate=False)
            return cost - _cost(found, cap), trial, found

        while damping < 1e8 and np.isfinite(hessian).all():
            step = self._step(fit, entries, hessian, gradient, damping)
            promised = step @ (2 * gradient - hessian @ step)
            gain, trial, found = attempt(step)
            if -np.inf < gain < 0.5 * promised and promised > enough:
                # Valleys are curved here. Solving again for what the linear model missed follows the bend.
                blocks = kept or self._jacobians(fit, entries, root)
                missed = _normal_equations(blocks, size, found * root, curvature=False)[1]
                bent = attempt(self._step(fit, entries, hessian, missed + hessian @ step, damping))
                gain, trial, found = bent if bent[0] > gain else (gain, trial, found)
            status = Status.SOLVED if max(promised, gain) < enough else Status.ITERATION_LIMIT
            if gain > 0:
                return trial, found, max(damping * (0.1 if gain > 0.5 * promised else 0.7), 1e-13), status
            if status is Status.SOLVED:
                return fit, residuals, damping, status
            damping *= 8
        return fit, residuals, damping, Status.STALLED

    def covariance(self, fit: Fit) -> Array:
        """Return the covariance of the entries of [[A, B], [C, D]], row by row.

        It is the sandwich H^-1 M H^-1, where M allows for errors that are correlated in time (by an
        autoregression) and between outputs. Entries that only fix the state coordinates have variance zero.
        """
        entries, residuals = self._free_entries(fit), errors(fit, self.runs, simulate=False)
        cap = self._cap(residuals)
        known, scale = (
            ~np.isnan(residuals),
            1 / np.sqrt(mean_square(np.clip(residuals, -cap, cap))[0] + EXACT),
        )
        # Outliers count at the cap in the errors' spread, and not at all in the curvature.
        scores = np.clip(residuals, -cap, cap) * scale
        inliers = self._jacobians(fit, entries, (np.abs(residuals) <= cap) * scale)
        hessian, _ = _normal_equations(inliers, _unknowns(fit, entries), scores)
        models = [autoregression(channel, _NOISE_LAGS) for channel in scores.T]
        coefficients, left = (
            np.array([model[0] for model in models]),
            np.array([model[1] for model in models]),
        )
        white = np.where(known, scores, 0.0)
        white = np.column_stack(
            [np.convolve(e, np.r_[1, -a]) for e, a in zip(white.T, coefficients, strict=True)]
        )
        power = np.sqrt((white**2).sum(axis=0) + EXACT)
        values, vectors = np.linalg.eigh(white.T @ white / np.outer(power, power))
        mixing = (vectors * np.sqrt(np.maximum(values, 0.0))).T * (np.sqrt(left) * scale)
        meat, past, previous = np.zeros(hessian.shape), None, None
        for _, where, jacobian in self._jacobians(fit, entries):
            if where is not previous or past is None:
                past, previous = np.zeros((_NOISE_LAGS, *jacobian.shape[1:])), where
            block = np.concatenate([past, jacobian])
            colour(coefficients, block)
            past = block[-_NOISE_LAGS:]
            mixed = (mixing @ block[_NOISE_LAGS:]).reshape(-1, len(where))
            meat[np.ix_(where, where)] += mixed.T @ mixed
        size = np.sqrt(np.diag(hessian)) + 1e-8
        # The ridge keeps directions that the data cannot see large instead of dropping them.
        ridge = 1e-13 * np.eye(len(size))
        inverse = np.linalg.inv(hessian / np.outer(size, size) + ridge)
        free = inverse @ (meat / np.outer(size, size) + ridge) @ inverse / np.outer(size, size)
        free *= known.sum() / max(known.sum() - len(size), 1)
        (n, m), (rows, columns) = fit.B.shape, entries
        chosen = np.flatnonzero(columns < n + m)
        place = (rows * (n + m) + columns)[chosen]
        covariance = np.zeros(((n + len(fit.C)) * (n + m),) * 2)
        covariance[np.ix_(place, place)] = ((free + free.T) / 2)[np.ix_(chosen, chosen)]
        return covariance

    def _cap(self, residuals: Array) -> Array:
        """Return the size beyond which each output's errors count linearly."""
        if not self.robust:
            return np.full(residuals.shape[1], np.inf)
        return _HUBER * 1.4826 * np.nanmedian(np.abs(residuals), axis=0) + EXACT**0.5

    def _free_entries(self, fit: Fit) -> Entries:
        """Return the rows and columns of the parameters in [[A, B, drift, K], [C, D, offset, 0]]."""
        (n, m), system = fit.B.shape, _system(fit)
        free = np.zeros(system.shape, dtype=bool)
        free[:n, n + m + 1 :] = self.noise_model
        if self.dynamics:
            free[:, : n + m] = True
            free[n:, n : n + m] = fit.D != 0
            # A change of coordinates I + T moves the matrices by T M - M T and the predictions not at all.
            # Holding the entries that it moves most independently leaves a minimal parametrisation.
            rows, columns = np.nonzero(free)
            tangent = np.zeros((n, n, len(rows)))
            state_rows, state_columns = np.flatnonzero(rows < n), np.flatnonzero(columns < n)
            tangent[rows[state_rows], :, state_rows] += system[:n, columns[state_rows]].T
            tangent[:, columns[state_columns], state_columns] -= system[rows[state_columns], :n].T
            held = _independent(tangent.reshape(n * n, -1))
            free[rows[held], columns[held]] = False
            # So does a shift of the state, which trades the drift against the offset and the initial states.
            free[:, n + m] = True
            free[
                _independent(np.vstack([fit.A - np.eye(n), fit.C]).T) if fit.starts.any() else slice(n), n + m
            ] = False
        rows, columns = np.nonzero(free)
        return rows.copy(), columns.copy()

    def _jacobians(self, fit: Fit, entries: Entries, factors: Array | None = None) -> Iterator[Block]:
        """Yield the Jacobian in blocks, with each error's row multiplied by its entry of ``factors``."""
        shared, own = len(entries[0]), fit.order if fit.starts.any() else 0
        system, done = _system(fit), 0
        length = max(64, _BLOCK_ENTRIES // ((shared + own) * len(fit.C)))
        for index, (run, start) in enumerate(zip(self.runs, fit.starts, strict=True)):
            where = np.concatenate([np.arange(shared), shared + index * own + np.arange(own)])
            x, slopes = start.copy(), np.eye(fit.order, shared + own, shared)
            for first in range(0, len(run.y), length):
                u, y = with_constant(run.u[first : first + length]), dense(run.y[first : first + length])
                jacobian = np.empty((*y.shape, shared + own))
                predictor_jacobian(system, dense(u), y, *entries, x, slopes, jacobian)
                samples = slice(done, done + len(y))
                if factors is not None:
                    with np.errstate(over="ignore", invalid="ignore"):  # the caller checks for divergence
                        jacobian *= factors[samples, :, None]
                yield samples, where, jacobian
                done += len(y)

    def _step(self, fit: Fit, entries: Entries, hessian: Array, gradient: Array, damping: float) -> Array:
        """Return the damped step; a pole that it would carry over the limit stops on it, to first order."""
        diagonal = np.diag(hessian)
        factor, failed = lapack.dpotrf(
            hessian + np.diag(damping * (diagonal + 1e-9 * diagonal.max()) + 1e-300)
        )
        if failed:
            return self._step(fit, entries, hessian, gradient, 10 * damping)
        step = lapack.dpotrs(factor, gradient)[0]
        if self.radius is None or not self.dynamics or spectral_radius(fit.A) <= 0.999 * self.radius:
            return step
        poles, right = np.linalg.eig(fit.A)
        near = np.flatnonzero((np.abs(poles) > 0.999 * self.radius) & (poles.imag >= 0))
        rows, columns = entries
        inside = np.flatnonzero((rows < fit.order) & (columns < fit.order))
        left = np.linalg.pinv(right)[near] * np.exp(-1j * np.angle(poles[near]))[:, None]
        slopes = np.zeros((len(near), len(step)))  # of the moduli
        slopes[:, inside] = (left[:, rows[inside]] * right[columns[inside]][:, near].T).real
        excess = np.abs(poles[near]) + slopes @ step - self.radius
        slopes, excess = slopes[excess > 0], excess[excess > 0]
        if excess.size == 0:
            return step
        response = lapack.dpotrs(factor, slopes.T)[0]
        return step - response @ linalg.lstsq(slopes @ response, excess)[0]

    def _moved(self, fit: Fit, entries: Entries, step: Array) -> Fit | None:
        """Return the fit after ``step``, or None if its predictor is unstable."""
        (n, m), system, shared = fit.B.shape, _system(fit), len(entries[0])
        system[entries] += step[:shared]
        if not np.isfinite(step).all():
            return None
        A, C, K = system[:n, :n], system[n:, :n], system[:n, n + m + 1 :]
        if self.radius is not None and self.dynamics and spectral_radius(A) > self.radius:
            A = pull_inside(A, self.radius)
        if self.noise_model and spectral_radius(A - K @ C) > max(1.0, spectral_radius(fit.A - fit.K @ fit.C)):
            return None
        starts = fit.starts + step[shared:].reshape(fit.starts.shape) if len(step) > shared else fit.starts
        inputs, constant = system[:, n : n + m], system[:, n + m]
        return Fit(A, inputs[:n], C, inputs[n:], K, constant[:n], constant[n:], starts)


def _independent(matrix: Array) -> Array:
    """Return the indices of a well-conditioned basis among the columns."""
    factor, pivots = lapack.dgeqp3(matrix)[:2]
    return pivots[: len(matrix)][np.abs(np.diag(factor)) > 1e-10 * abs(factor[0, 0])] - 1


def _system(fit: Fit) -> Array:
    (n, m), p = fit.B.shape, len(fit.C)
    system = np.zeros((n + p, n + m + 1 + p))
    system[:n, :n], system[:n, n : n + m + 1], system[n:, :n], system[n:, n : n + m + 1] = fit.affine()
    system[:n, n + m + 1 :] = fit.K
    return system


def _unknowns(fit: Fit, entries: Entries) -> int:
    return len(entries[0]) + (fit.starts.size if fit.starts.any() else 0)


def _normal_equations(
    blocks: Iterable[Block], size: int, residuals: Array, curvature: bool = True
) -> tuple[Array, Array]:
    """Return J'J, or zero without ``curvature``, and J' residuals."""
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    residuals = np.where(np.isnan(residuals), 0.0, residuals)
    with np.errstate(over="ignore", invalid="ignore"):
        for samples, where, jacobian in blocks:
            flat = jacobian.reshape(-1, len(where))
            if curvature:
                hessian[where[:, None], where] += flat.T @ flat
            gradient[where] += residuals[samples].ravel() @ flat
    return hessian, gradient


def _cost(residuals: Array, cap: Array) -> float:
    """Return the objective under Huber's loss."""
    loss, counts = huber_mean(residuals, cap)
    return float(counts @ np.log(loss + EXACT))


def _weights(residuals: Array, cap: Array) -> Array:
    """Return the least-squares weights that share the objective's gradient."""
    # fmax passes over the NaN of a missing sample.
    share = np.minimum(1.0, cap / np.fmax(np.abs(residuals), 1e-150))
    return share / (huber_mean(residuals, cap)[0] + EXACT)
