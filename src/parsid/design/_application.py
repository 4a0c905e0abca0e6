"""What the model is for: the set of parameters whose application cost is at most 1 / gamma."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array, Progress
from parsid.design._experiment import Experiment
from parsid.design._requirement import Requirement
from parsid.models._model import Model
from parsid.structures._structure import Structure

Cost = Callable[[Any], Any]

_LONGEST_RESPONSE = 20_000
_STEP = 1e-4


@dataclass(frozen=True)
class Setting:
    """What an application needs to know of the design that asks for its requirement."""

    experiment: Experiment
    probability: float
    seed: int
    jobs: int | None
    scheduler: str | None
    progress: Progress | None

    @property
    def quantile(self) -> float:
        """The chi-squared quantile that bounds the confidence ellipsoid (B.2.7)."""
        return float(special.chdtri(self.experiment.size, 1 - self.probability))


class Application(ABC):
    """Something that turns into constraints on the information matrix."""

    @abstractmethod
    def _requirement(self, setting: Setting) -> Requirement:
        """Return the constraints that put the confidence ellipsoid inside the application set."""


class Ellipsoid(Application):
    """The application set to second order:  (theta - theta0)' hessian (theta - theta0) / 2 <= 1 / gamma.

    Parameters
    ----------
    hessian : (n, n) array, or callable
        The Hessian of the application cost, or the cost itself. The cost is called with the (n,) parameters,
        or with a ``Model`` if the design is for one, and is zero at the present estimate. It returns a
        number, or an array of errors whose squares add up to the cost, which needs far fewer calls.
    gamma : float
        The reciprocal of the largest acceptable cost.

    Examples
    --------
    >>> from parsid.design import FIR, design_input
    >>> gain_error = Ellipsoid(lambda b: (b.sum() - 1) ** 2, gamma=100)
    >>> round(design_input(FIR([3, -2], noise_variance=1), gain_error, samples=100).power, 3)
    5.991
    """

    def __init__(self, hessian: Any, gamma: float) -> None:
        self.hessian = hessian if callable(hessian) else _checks.matrix(hessian, "hessian")
        self.gamma = _checks.number(gamma, "gamma", above=0)

    def _requirement(self, setting: Setting) -> Requirement:
        experiment = setting.experiment
        if callable(self.hessian):
            hessian = _curvature(self.hessian, experiment)
        else:
            _check_hessian(self.hessian, experiment.structure)
            hessian = experiment.to_parameters.T @ self.hessian @ experiment.to_parameters
        if not self.gamma * float(np.abs(hessian).max()) < 1e200:
            raise ParsidError(
                "gamma times the cost is out of all proportion to the noise. Check their units."
            )
        return Requirement.of_matrix(setting.quantile * self.gamma * (hessian + hessian.T) / 4)  # (B.2.11)


class StepAccuracy(Application):
    """The step response must be right to a relative root-mean-square error of ``tolerance``.

    Each output is judged against its own responses, and each input is stepped by the amount that moves the
    outputs equally far beside their noise, so no unit matters.

    Parameters
    ----------
    tolerance : float
    horizon : int, optional
        Samples of the response that count; by default until it has settled.

    Examples
    --------
    >>> import parsid
    >>> model = parsid.Model(0.9, 1, 0.1, 0, noise_covariance=0.01)
    >>> plan = parsid.design.design_input(model, StepAccuracy(0.05), samples=500)
    >>> plan.power < plan.white_power
    True
    """

    def __init__(self, tolerance: float = 0.05, *, horizon: int | None = None) -> None:
        self.tolerance = _checks.number(tolerance, "tolerance", least=1e-12, most=1e12)
        self.horizon = None if horizon is None else _checks.integer(horizon, "horizon", least=2, most=10**6)

    def _requirement(self, setting: Setting) -> Requirement:
        return self._ellipsoid(setting.experiment)._requirement(setting)

    def _ellipsoid(self, experiment: Experiment) -> Ellipsoid:
        structure, loop = experiment.structure, experiment.loop
        model = structure.model()
        horizon = self.horizon or settling_time(model)
        nominal = model.step(horizon)
        steps = _reciprocal(np.linalg.norm(loop.whitener @ nominal, axis=(0, 1)))
        weights = np.outer(_reciprocal(np.linalg.norm(nominal * steps, axis=(0, 2))), steps)

        def errors(candidate: Array | Model) -> Array:
            other = candidate if isinstance(candidate, Model) else structure.model(candidate)
            return (other.step(horizon) - nominal) * weights / np.sqrt(model.n_outputs)

        return Ellipsoid(errors, self.tolerance**-2)


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def settling_time(model: Model) -> int:
    """Return the samples after which every step response stays within 2% of its peak from its end."""
    radius = float(np.abs(model.without_delay().poles()[0]))
    if radius >= 1:
        raise ParsidError(f"The model has a pole of modulus {radius:.6g} and never settles. Set the horizon.")
    steps = model.step(min(model.order + 2 + int(-8 / np.log(max(radius, 1e-3))), _LONGEST_RESPONSE))
    moving = (np.abs(steps - steps[-1]) > 0.02 * np.abs(steps).max(axis=0)).any(axis=(1, 2))
    return max(int(np.flatnonzero(moving).max(initial=0)) + 2, model.order + 1)


def _check_hessian(hessian: Array, structure: Structure) -> None:
    n = len(structure.names)
    if hessian.shape != (n, n):
        raise ParsidError(
            f"The Hessian has shape {hessian.shape}, but there are {n} parameters: "
            f"{', '.join(structure.names)}."
        )
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale[scale == 0] = max(1e-6 * scale.max(), 1e-100)
    scaled = hessian / np.outer(scale, scale)
    # Room is left for entries that were rounded to three digits.
    if np.abs(scaled - scaled.T).max() > 0.02 or np.linalg.eigvalsh(scaled)[0] < -0.02:
        raise ParsidError(
            "The Hessian must be symmetric and positive semidefinite, as at the minimum of a cost. Evaluate "
            "it at the present estimate."
        )


def evaluate(cost: Cost, structure: Structure, parameters: Array) -> Array:
    """Return the user's number or errors as a flat array."""
    result = cost(structure._argument(parameters))
    try:
        values = np.asarray(result, dtype=complex)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if result is None or values.size == 0:
        raise ParsidError(f"The cost must return a number or an array of errors, not {result!r}.")
    return values.real if values.ndim == 0 else np.concatenate([values.real.ravel(), values.imag.ravel()])


def _curvature(cost: Cost, experiment: Experiment) -> Array:
    """Return the cost's Hessian in the experiment's coordinates, by central differences.

    The steps run along the principal directions of the information, each of the size at which one parameter
    alone would change the outputs by the share ``_STEP``.
    """
    structure, directions = experiment.structure, experiment.directions
    moves = (_STEP * directions.visible / directions.scale[:, None]).T

    def at(move: Array) -> Array:
        values = evaluate(cost, structure, structure.parameters + move)
        if not np.isfinite(values).all():
            raise ParsidError("The cost is not finite near the present estimate, so it has no Hessian there.")
        return values

    centre = at(np.zeros(len(structure.parameters)))
    sides = np.array([[at(move), at(-move)] for move in moves])
    if centre.ndim:
        slopes = (sides[:, 0] - sides[:, 1]) / 2
        hessian, lowest = 2 * slopes @ slopes.T, centre @ centre <= 1e4 * (slopes**2).sum()
    else:
        along = sides.sum(axis=1) - 2 * centre
        hessian, lowest = np.diag(along), np.abs(sides[:, 0] - sides[:, 1]).max() <= 100 * along.max()
        for i, j in itertools.combinations(range(len(moves)), 2):
            both = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * centre
            hessian[i, j] = hessian[j, i] = (both - along[i] - along[j]) / 2
    if not lowest:
        raise ParsidError(
            "The cost is not least at the present estimate. It must measure the loss against that estimate."
        )
    back = np.linalg.inv(experiment.from_parameters @ moves.T)
    return back.T @ hessian @ back
