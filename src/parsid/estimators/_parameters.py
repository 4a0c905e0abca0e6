"""The prediction-error estimate of a structure's parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data
from parsid.models._model import Model
from parsid.numerics._least_squares import solve, spectral_radius
from parsid.numerics._signals import spread
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._identifiability import Directions
from parsid.solvers._prediction_error._predictor import (
    delayed,
    noise_whitener,
    prediction_errors,
    prediction_slopes,
)
from parsid.solvers._result import SolverResult, Status, summary, warn_unless_converged
from parsid.structures._structure import Structure

_ROUNDS = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class ParameterFit(SolverResult):
    """The result of ``fit_parameters``; ``objective`` is the log determinant of the errors' covariance.

    Attributes
    ----------
    structure : Structure
        At the estimate, with the estimated noise covariance: ready for ``design_input``.
    model : Model
    covariance : (n, n) array
        Infinite for parameters that the data cannot tell apart.
    at_bounds : tuple of str
        Parameters that ended on a bound. The covariance treats them as free.

    Examples
    --------
    >>> import parsid
    >>> from parsid.design import FIR, prbs
    >>> u = prbs(50)
    >>> fit = fit_parameters(FIR([0, 0]), parsid.Data(u, FIR([2, 1]).model().simulate(u)))
    >>> fit.names, fit.parameters.round(6), fit.converged
    (('b1', 'b2'), array([2., 1.]), True)
    """

    structure: Structure
    model: Model
    covariance: Array
    at_bounds: tuple[str, ...]

    @property
    def parameters(self) -> Array:
        """(n,) estimate."""
        return self.structure.parameters

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return self.structure.names

    @property
    def standard_errors(self) -> Array:
        """(n,) standard deviation of each estimate."""
        return np.sqrt(np.diag(self.covariance))


@single_threaded()
def fit_parameters(
    structure: Structure,
    data: Data,
    *,
    bounds: Any = None,
    from_rest: bool = False,
    tol: float = 1e-10,
    max_iterations: int = 200,
) -> ParameterFit:
    """Estimate a structure's parameters by minimising its one-step prediction errors.

    The search is local and starts from ``structure.parameters``. The noise covariance is estimated with them.

    Parameters
    ----------
    structure : Structure
    data : Data
        One or several runs. Outputs may have gaps.
    bounds : (lower, upper), or dict from names to (lower, upper), optional
        Each side is a number or (n,) array; None or infinity leaves it open.
    from_rest : bool
        Whether every run is known to start at the operating point. Otherwise initial states are estimated.
    tol, max_iterations
        Relative change at which the search stops, and its limit of steps.

    Examples
    --------
    >>> import parsid
    >>> from parsid.design import OutputError, prbs
    >>> u = prbs(300, hold=5)
    >>> noise = 0.01 * np.random.default_rng(0).standard_normal((300, 1))
    >>> data = parsid.Data(u, OutputError([0.1], [-0.9]).model().simulate(u) + noise)
    >>> fit_parameters(OutputError([1], [-0.5]), data, bounds={"f1": (-1, 0)}).parameters.round(2)
    array([ 0.1, -0.9])
    """
    if not isinstance(structure, Structure):
        raise ParsidError(
            f"Expected a structure such as design.GreyBox, not {type(structure).__name__}. To improve a "
            "black-box Model use parsid.refine."
        )
    tol = _checks.number(tol, "tol", least=1e-15, below=1)
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    data = structure._nominal._matching(data)
    errors = _Errors(structure, data, check_bounds(bounds, structure), from_rest)
    parameters, iterations = structure.parameters, 0
    for _ in range(_ROUNDS):
        parameters, steps, status = errors.minimise(parameters, tol, max_iterations - iterations)
        iterations += steps
        if errors.reweight(parameters) < 1e-3 or iterations >= max_iterations:
            break
    directions = Directions.of(errors.jacobian(parameters), structure._precision)
    if complaint := directions.complaint(structure.names):
        warn(f"{complaint} A richer input may also help. Their estimates are arbitrary.")
    fitted = structure.at(parameters, noise_variance=errors.noise)
    result = ParameterFit(
        objective=float(np.linalg.slogdet(errors.noise)[1]),
        iterations=iterations,
        status=status,
        structure=fitted,
        model=fitted.model().replace(input_names=data.input_names, output_names=data.output_names),
        covariance=directions.mark_unknown(directions.whitening @ directions.whitening.T),
        at_bounds=errors.at_bounds(parameters),
    )
    result.model.info.update(method="fit_parameters", solver=summary(result))
    result.model.info["parameters"] = dict(zip(structure.names, parameters.tolist(), strict=True))
    warn_unless_converged(result, "fit_parameters")
    return result


def check_bounds(bounds: Any, structure: Structure) -> tuple[Array, Array]:
    """Return the (n,) lower and upper bounds."""
    names = structure.names
    sides = np.array([[-np.inf], [np.inf]]).repeat(len(names), axis=1)
    places: dict[Any, Any] = {name: index for index, name in enumerate(names)}
    pairs = bounds.items() if isinstance(bounds, dict) else [] if bounds is None else [(None, bounds)]
    for name, pair in pairs:
        if name is not None and name not in places:
            raise ParsidError(
                f"bounds names {name!r}, which is not a parameter.{_checks.suggestion(name, names)}"
            )
        try:
            for side, value in zip(sides, pair, strict=True):
                if value is not None:
                    side[places.get(name, slice(None))] = value
        except (TypeError, ValueError):
            raise ParsidError(
                f"bounds must be (lower, upper), each a number or {len(names)} numbers, or a dict of "
                "such pairs."
            ) from None
    for name, low, value, high in zip(names, sides[0], structure.parameters, sides[1], strict=True):
        if not (low <= value <= high and low < high):
            raise ParsidError(
                f"{name} starts at {value:g}, and its bounds are {low:g} and {high:g}. The lower must be "
                "below the upper, and the start between them."
            )
    return sides[0], sides[1]


class _Errors:
    """Whitened prediction errors as a function of the parameters alone: initial states are projected out."""

    def __init__(
        self, structure: Structure, data: Data, bounds: tuple[Array, Array], from_rest: bool
    ) -> None:
        if np.isnan(data.u).any():
            raise ParsidError("The inputs have missing samples. Fill them with parsid.fill(data) first.")
        self._structure, self._bounds, self._from_rest = structure, bounds, from_rest
        nominal, self._order = structure._nominal, structure._nominal.order
        self._runs = [
            (delayed(run.u - nominal.u_offset, structure._delay), run.y - nominal.y_offset)
            for run in data.runs
        ]
        if not from_rest:  # what the dead time held at the start is unknown
            for _, y in self._runs:
                y[: max(structure._delay, default=0)] = np.nan
        self._known = ~np.isnan(np.concatenate([y for _, y in self._runs]))
        unknowns = len(structure.parameters) + (0 if from_rest else self._order * len(self._runs))
        self._spare = 1 - unknowns / max(self._known.sum(), 1)
        if self._spare <= 0 or not self._known.any(axis=0).all():
            raise ParsidError(
                f"{self._known.sum(axis=0).tolist()} usable samples of the outputs are too few for "
                f"{unknowns} unknowns. Record more."
            )
        self._spread = spread(data.y)
        self.noise = np.diag(self._spread**2)
        self._whitener = noise_whitener(self.noise)

    def _run(self, system: Array, u: Array, y: Array) -> tuple[Array, Array]:
        """Return the run's errors, zero in gaps, and its best initial state."""
        x0 = np.zeros(self._order)
        errors = np.nan_to_num(prediction_errors(system, u, y, x0))
        if self._from_rest or np.abs(errors).max() >= 1e99:
            return errors, x0
        slopes = prediction_slopes(system, np.zeros((0, *system.shape)), u, y, x0)
        if not np.isfinite(slopes).all():
            return errors, x0
        x0 = solve((self._whitener @ slopes).reshape(-1, self._order), (errors @ self._whitener.T).ravel())
        return errors - slopes @ x0, x0

    def _errors(self, parameters: Array) -> Array:
        system = self._structure._system(parameters)
        return np.concatenate([self._run(system, u, y)[0] for u, y in self._runs])

    def residuals(self, parameters: Array) -> Array:
        try:
            return np.clip(self._errors(parameters) @ self._whitener.T, -1e100, 1e100).ravel()
        except (ValueError, ArithmeticError):  # values that the user's function refuses: the step shrinks
            return np.full(self._known.size, np.inf)

    def jacobian(self, parameters: Array) -> Array:
        system, derivatives = (
            self._structure._system(parameters),
            self._structure._derivatives(parameters, self._bounds),
        )
        blocks = []
        for u, y in self._runs:
            slopes = self._whitener @ prediction_slopes(system, derivatives, u, y, self._run(system, u, y)[1])
            own, initial = np.split(slopes.reshape(y.size, -1), [len(parameters)], axis=1)
            blocks.append(own if self._from_rest else own - initial @ solve(initial, own))
        return -np.vstack(blocks)

    def minimise(self, start: Array, tol: float, max_iterations: int) -> tuple[Array, int, Status]:
        from scipy.optimize import least_squares

        if not np.abs(self.residuals(start)).max() < 1e30:
            model = self._structure._nominal
            raise ParsidError(
                f"The predictions diverge at the starting values (A - K C has a pole of modulus "
                f"{spectral_radius(model.A - model.K @ model.C):.4g}). Start from a stable predictor."
            )
        # SciPy's step and bound tolerances are absolute, so the parameters are given without their units.
        scale = linalg.norm(self.jacobian(start), axis=0)
        scale = np.where(scale > 0, scale / np.sqrt(self._known.sum()), 1.0)
        scale = np.where(start == 0, scale, np.maximum(scale, 1e-3 / np.abs(start + (start == 0))))
        lower, upper = self._bounds
        result = least_squares(
            lambda x: self.residuals(np.clip(x / scale, lower, upper)),
            start * scale,
            lambda x: self.jacobian(np.clip(x / scale, lower, upper)) / scale,
            bounds=(lower * scale, upper * scale),
            ftol=tol,
            xtol=tol,
            gtol=1e-15,
            max_nfev=max_iterations + 1,
        )
        status = Status.SOLVED if result.status > 0 else Status.ITERATION_LIMIT
        return np.clip(result.x / scale, lower, upper), int(result.nfev) - 1, status

    def reweight(self, parameters: Array) -> float:
        """Estimate the noise covariance again, and return how much the outputs' relative weights changed."""
        errors, known = self._errors(parameters), self._known
        together = (known == known[:, :1]).all()
        products = errors.T @ errors if together else np.diag((errors**2).sum(axis=0))
        noise = products / known.sum(axis=0) / self._spare
        self.noise = noise + np.diag(1e-12 * np.diag(noise) + (1e-13 * self._spread) ** 2)  # exact data
        ratios = np.linalg.eigvalsh(self._whitener @ self.noise @ self._whitener.T)
        self._whitener = noise_whitener(self.noise)
        return float(1 - ratios[0] / ratios[-1])

    def at_bounds(self, parameters: Array) -> tuple[str, ...]:
        size = np.maximum(np.abs(parameters), np.abs(self._structure.parameters))
        near = (np.abs(np.array(self._bounds) - parameters) <= 1e-6 * size).any(axis=0)
        return tuple(name for name, held in zip(self._structure.names, near, strict=True) if held)
