"""Fitting one equation of given orders: by least squares for ARX, and otherwise by the fitting engine."""

from dataclasses import dataclass, replace

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.estimators._polynomial._equation import Equation, Orders
from parsid.estimators._polynomial._starts import own_poles, shared_poles
from parsid.numerics._least_squares import absorb, solve
from parsid.numerics._signals import autoregression
from parsid.solvers._prediction_error._arma import Arma
from parsid.solvers._prediction_error._covariance import accuracy
from parsid.solvers._prediction_error._disturbance import best_filter, information_criterion
from parsid.solvers._prediction_error._fit import NEARLY_EXACT, Fit, Run, Taps, mean_square
from parsid.solvers._prediction_error._plants import StructuredPlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem, PredictionErrorResult

_SHARPEST_C = 1 - 1e-4  # the limit of C's reflection coefficients; at 1 the predictor never forgets
_ROUGH_GAIN, _ROUGH_ITERATIONS = 0.3, 15  # of the objective: enough to compare starts and orders
_LEAST_COMPLETE = 0.1  # with a smaller share of gapless rows, ARX predicts across the gaps instead
_NOISE_LAGS = 10
_UNSEEN = 1e-7  # directions that a regression cannot see count as this faint, so their variance is large


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted equation in scaled units."""

    orders: Orders
    coefficients: Array  # of A, B and F
    root: Array | None  # R'R is their covariance
    c: Array
    d: Array
    drift: Array  # on each state; for an equation with A, only the sum matters
    offset: float
    errors: Array  # one for each sample of the data, NaN where there is none
    result: PredictionErrorResult | None = None


def regression_root(factor: Array, variance: float) -> Array:
    """Return R such that R'R is the covariance of a regression whose Gram matrix is factor'factor."""
    scale = np.linalg.norm(factor, axis=0)
    scale[scale == 0] = 1.0
    _, values, right = np.linalg.svd(factor / scale)
    return np.sqrt(variance) * right / np.maximum(values, _UNSEEN)[:, None] / scale


def least_squares(equation: Equation, orders: Orders) -> Solution | None:
    """Return the ARX fit to the rows without gaps, or None if they are too few."""
    skip = equation.unseen(orders.reach)
    blocks = equation.regressions(orders, skip, gaps=True)
    rows = np.concatenate(blocks)
    complete = rows[~np.isnan(rows).any(axis=1)]
    spare = len(complete) - orders.size - equation.offsets
    if spare < 1 or len(complete) < _LEAST_COMPLETE * len(rows):
        return None
    factor = absorb(None, complete)
    values = solve(factor[:-1, :-1], factor[:-1, -1])
    errors = _aligned(equation, [block[:, -1] - block[:, :-1] @ values for block in blocks])
    root = regression_root(factor[:-1, :-1], np.nansum(errors**2) / spare)[:, :-1]
    return Solution(orders, values[:-1], root, np.ones(1), np.ones(1), values[-1:], 0.0, errors)


def _aligned(equation: Equation, errors: list[Array]) -> Array:
    """Return the errors of each run's last samples, with NaN for those before."""
    pairs = zip(equation.runs, errors, strict=True)
    return np.concatenate([np.r_[np.full(len(run.y) - len(part), np.nan), part] for run, part in pairs])


def score(equation: Equation, orders: Orders, skip: int) -> float:
    """Return the Bayesian information criterion of a rough fit to the samples from ``skip`` on."""
    if equation.filtered or orders.nc or equation.has_gaps:
        result = EquationDescent(equation, orders, skip).rough(resting=equation.rests is not None)
        variance, count = (part[0] for part in mean_square(result.point.innovations))
        if equation.filtered and not orders.nc + orders.nd and variance > NEARLY_EXACT:
            # Slow noise that has no filter would pay for plant poles that only mimic it.
            variance *= autoregression(result.point.innovations[:, 0], _NOISE_LAGS)[1]
    else:
        rows = np.concatenate(equation.regressions(orders, skip))
        factor, count = absorb(None, rows), len(rows)
        errors = factor[:, -1] - factor[:, :-1] @ solve(factor[:, :-1], factor[:, -1])
        variance = errors @ errors / count
    return float(count * np.log(variance + NEARLY_EXACT) + orders.size * np.log(count))


def fitted(equation: Equation, orders: Orders, tol: float, max_iterations: int) -> Solution:
    """Return the best fit of these orders."""
    if not (equation.filtered or orders.nc) and (solution := least_squares(equation, orders)):
        return solution
    late = max((nk - 1 for nk, nb in zip(orders.nk, orders.nb, strict=True) if nb), default=0)
    descent = EquationDescent(equation, orders, equation.unseen(max(late, 0)))
    rough = [descent.rough(resting=resting) for resting in (False, True)[: 1 + (equation.rests is not None)]]
    start = min(rough, key=information_criterion).fit
    return descent.solution(descent.problem.solve(start, tol=tol, max_iterations=max_iterations))


class EquationDescent:
    """The engine's problem. F and C are held as reflection coefficients, whose bounds keep them stable."""

    def __init__(self, equation: Equation, orders: Orders, skip: int) -> None:
        self.equation, self.orders = equation, orders
        self._form = form = orders.form(with_c=not equation.filtered)
        self._stable = [term for term in form.terms if term.letter in "CF"]
        limits = np.full(form.size, np.inf)
        for term in self._stable:
            limits[term.span] = _SHARPEST_C if term.letter == "C" else 1.0
        self._plant = StructuredPlant(
            realise=self._realise,
            derivatives=self._derivatives,
            lower=-limits,
            upper=limits,
            least=np.zeros(form.size),
            offsets=equation.offsets,
        )
        self._kept = [not np.isnan(run.y[skip:]).all() for run in equation.runs]
        runs = [Run(run.u, run.y[skip:]) for run, kept in zip(equation.runs, self._kept, strict=True) if kept]
        if not form.taps:  # only taps let u start before y
            runs = [Run(run.u[skip:], run.y) for run in runs]
        self._samples = sum(int((~np.isnan(run.y)).sum()) for run in runs)
        if self._samples <= (unknowns := orders.size + 1 + form.order * len(runs)):
            raise ParsidError(
                f"After the dead time there are {self._samples} output samples, too few for {unknowns} "
                "coefficients and initial states. Record more, or lower the orders or nk."
            )
        self.problem = PredictionErrorProblem(runs=runs, plant=self._plant)

    def _coefficients(self, theta: Array) -> Array:
        """Turn the reflection coefficients in (..., size) parameters into polynomials' coefficients."""
        values = theta.copy()
        for term in self._stable:
            tail = values[..., term.span]
            for last in range(1, term.size):
                tail[..., :last] += tail[..., last, None] * tail[..., last - 1 :: -1]
        return values

    def _parameters(self, coefficients: Array) -> Array:
        """Undo ``_coefficients``."""
        theta = coefficients.copy()
        for term in self._stable:
            tail = theta[term.span]
            for last in range(term.size - 1, 0, -1):
                k = np.clip(tail[last], -_SHARPEST_C, _SHARPEST_C)
                tail[:last] = (tail[:last] - k * tail[last - 1 :: -1]) / (1 - k * k)
        return np.clip(theta, self._plant.lower, self._plant.upper)

    def _realise(self, theta: Array) -> tuple[Array, Taps]:
        return self._form.system(self._coefficients(theta)), self._form.taps

    def _derivatives(self, theta: Array) -> Array:
        """The system is linear in each parameter alone, so a difference of 1 is exact."""
        systems = self._realise(theta + np.eye(len(theta) + 1, len(theta)))[0]
        return systems[:-1] - systems[-1]

    def rough(self, *, resting: bool) -> PredictionErrorResult:
        """Return the best of short descents from each start; from the zero state if ``resting``."""
        problem, results = self.problem.bridged(), []
        states = np.full((len(problem.runs), self._form.order), 0.0 if resting else 1e-9)  # zeros stay fixed
        for values, attainable in (own_poles if self.equation.filtered else shared_poles)(
            self.equation, self.orders
        ):
            if (fit := self._plant.at(self._parameters(values), states)) is None:
                continue
            fit = self._with_noise(problem, fit)
            results.append(
                problem.solve(fit, tol=_ROUGH_GAIN / self._samples, max_iterations=_ROUGH_ITERATIONS)
            )
            if results[-1].converged and results[-1].point.covariance()[0, 0] <= attainable:
                break
        return min(results, key=lambda result: result.objective)

    def _with_noise(self, problem: PredictionErrorProblem, fit: Fit) -> Fit:
        zeros, poles = self.orders.nc, self.orders.nd
        if not (self.equation.filtered and zeros + poles):
            return fit
        settled = problem.settled(fit, max_iterations=1)
        noise = best_filter(settled.point, orders=[(zeros, poles)]) or Arma(np.array([[0.2, 0.1]]), 1)
        return replace(settled.fit, noise=noise.resized(zeros, poles))

    def solution(self, result: PredictionErrorResult) -> Solution:
        fit, point, plant = result.fit, result.point, self._form.plant_size
        assert fit.theta is not None
        values, doubt = self._coefficients(fit.theta), accuracy(result) if plant else None
        slopes = (self._coefficients(fit.theta + np.eye(len(values))) - values)[:, :plant]
        c, d = (
            (part[0] for part in fit.noise.polynomials())
            if fit.noise
            else (np.r_[1, values[plant:]], np.ones(1))
        )
        ends = np.cumsum([len(run.y) for run in self.problem.runs])
        parts = iter(np.split((point.innovations / point.factor)[:, 0], ends[:-1]))
        errors = _aligned(self.equation, [next(parts) if kept else np.zeros(0) for kept in self._kept])
        root = None if doubt is None else doubt.parameters @ slopes
        return Solution(self.orders, values[:plant], root, c, d, fit.drift, fit.offset[0], errors, result)
