"""An interior-point reference, through the semidefinite form of the nuclear norm.

    |X|_*  =  min (tr U + tr V) / 2   subject to   [[U, X], [X', V]] positive semidefinite

With the barrier -mu/2 log det, the best U and V are known: they share the singular vectors of X, and have the
eigenvalue u = mu + sqrt(mu^2 + sigma^2) for each singular value. What is left is a smooth function of the
signal alone, so Newton's method follows the central path with systems of that size, as in the method of Liu
and Vandenberghe.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from parsid import _checks
from parsid._types import Array
from parsid.solvers._nuclear._bounds import Certifier, NuclearSolution
from parsid.solvers._nuclear._denoise._normal import HankelMap
from parsid.solvers._nuclear._hankel_maps import column_starts
from parsid.solvers._nuclear._singular import left_svd
from parsid.solvers._result import Status

_MOST_STEPS = 100


class _Barrier:
    """The barrier function and its derivatives at one ``step``."""

    def __init__(self, linear: HankelMap, gamma: float, step: Array) -> None:
        self._map, self._gamma, self.step = linear, gamma, step
        self.image = np.empty(linear.shape)
        linear.apply(linear.base + step, self.image)
        # Rounding leaves a trace outside the projector's range, which 1 / mu would magnify.
        self.image -= self.image @ linear.right.T @ linear.right
        self._left, self.sigma = left_svd(self.image)
        # A tall matrix has singular values that are always zero, and left vectors to go with them.
        self._left = np.hstack([self._left, np.linalg.qr(self._left, "complete")[0][:, self.sigma.size :]])
        self.sigma = np.pad(self.sigma, (0, len(self._left) - self.sigma.size))

    def value(self, mu: float) -> float:
        u = mu + np.hypot(mu, self.sigma)
        return float(self._gamma * np.sum(u - mu * np.log(u)) + self._map.weights @ self.step**2 / 2)

    def dual(self, mu: float, towards: float) -> Array:
        """Return the barrier's gradient in X, of norm under 1, to first order in the change of mu."""
        root = np.hypot(mu, self.sigma)
        return (self._left * ((1 + (mu - towards) / root) / (mu + root))) @ self._left.T @ self.image

    def gradient(self, mu: float, towards: float) -> Array:
        result = self._map.weights * self.step
        self._map.add_adjoint(self._gamma * self.dual(mu, towards), result)
        return result

    def _divided_differences(self, mu: float) -> Array:
        """Return minus those of h, between each pair of eigenvalues of X X'."""
        root = np.hypot(mu, self.sigma)
        return 1 / (np.outer(mu + root, mu + root) * np.add.outer(root, root))

    def dual_after(self, mu: float, move: Array) -> Array:
        """Return ``dual`` to first order in ``move``. For a Newton step it meets the dual equations."""
        change = np.empty_like(self.image)
        self._map.apply(move, change)
        rotated, change = self._left.T @ self.image, self._left.T @ change
        gram_change = change @ rotated.T + rotated @ change.T
        u = mu + np.hypot(mu, self.sigma)
        return self._left @ (
            (rotated + change) / u[:, None] - self._divided_differences(mu) * gram_change @ rotated
        )

    def hessian(self, mu: float) -> Array:
        """The gradient is h(X X') X with h = 1 / u. Its derivative has a term from X and one from h."""
        from scipy.signal import fftconvolve

        linear, runs = self._map, self._map.runs
        (outputs, samples), lags = runs.y.shape, runs.block_rows
        starts = column_starts(runs.bounds, lags)
        u = mu + np.hypot(mu, self.sigma)

        projector = np.zeros((samples - lags + 1,) * 2)
        projector[np.ix_(starts, starts)] = np.eye(len(starts)) - linear.right.T @ linear.right
        h = ((self._left / u) @ self._left.T).reshape(lags, outputs, lags, outputs)
        hessian = fftconvolve(h, projector[:, None, :, None], axes=(0, 2)).transpose(1, 0, 3, 2)
        hessian = hessian.reshape(outputs * samples, -1)

        # delayed[j, lag, t] is the entry of row j of left' X that sample t meets in block row lag.
        delayed, rotated = np.zeros((len(u), lags, samples)), self._left.T @ self.image
        for lag in range(lags):
            delayed[:, lag, starts + lag] = rotated
        vectors = self._left.T.reshape(-1, lags, outputs).transpose(0, 2, 1)
        roots = np.sqrt(self._divided_differences(mu) / (1 + np.eye(len(u))))
        for i in range(len(u)):
            gram_change = vectors[i] @ delayed[: i + 1] + vectors[: i + 1] @ delayed[i]
            rows = gram_change.reshape(i + 1, -1) * roots[i, : i + 1, None]
            hessian -= rows.T @ rows
        hessian *= self._gamma
        hessian.flat[:: len(hessian) + 1] += linear.weights
        return hessian


def _cholesky(hessian: Array) -> tuple[Array, bool] | None:
    """Factorise with the least ridge that outweighs rounding: the Hessian's two terms nearly cancel."""
    for ridge in hessian.diagonal().max() * np.geomspace(1e-16, 1e-10, 4):
        with suppress(LinAlgError):
            return cho_factor(hessian + ridge * np.eye(len(hessian)), check_finite=False)
    return None


def interior_point(linear: HankelMap, gamma: float, tol: float, max_iterations: int) -> NuclearSolution:
    """Solve the problem of an unweighted map; an iteration is one Newton system."""
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    certifier, scratch = Certifier(linear), np.empty(linear.shape)
    certifier.begin(gamma, tol)
    here = _Barrier(linear, gamma, np.zeros_like(linear.base))
    mu, iteration, status = max(float(here.sigma.mean()), 1e-12), 0, Status.STALLED
    certifier.check(here.step, here.image, here.dual(mu, mu), 1.0, scratch)
    while not certifier.solved and iteration < _MOST_STEPS:
        if iteration == max_iterations:
            status = Status.ITERATION_LIMIT
            break
        iteration += 1
        if (factor := _cholesky(here.hessian(mu))) is None:
            break
        gradient = here.gradient(mu, mu)
        move = -cho_solve(factor, gradient)
        dual = here.dual_after(mu, move)
        if -gradient @ move < gamma * mu:  # near the central path: follow its tangent to a smaller mu
            towards = mu / 10
            move, mu = -cho_solve(factor, here.gradient(mu, towards)), towards
        for length in 0.5 ** np.arange(30):
            there = _Barrier(linear, gamma, here.step + length * move)
            if there.value(mu) <= here.value(mu):
                here = there
                break
        certifier.check(here.step, here.image, dual, max(float(np.linalg.norm(dual, 2)), 1.0), scratch)
    # On the central path a singular value that will vanish is of order mu.
    rank = np.count_nonzero(here.sigma > (mu * max(here.sigma[0], mu)) ** 0.5)
    return certifier.solution(iteration, int(rank), status)
