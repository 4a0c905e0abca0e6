"""The application set through a sample of parameter values, (B.2.15)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._parallel import parallel_map
from parsid._types import Array
from parsid.design._application import Application, Cost, Ellipsoid, Setting, evaluate
from parsid.design._requirement import Requirement
from parsid.numerics._threads import single_threaded
from parsid.structures._structure import Structure

_CHUNK = 25
_FAR = 4.0  # times the acceptable cost


def scenario_count(variables: int, *, violation: float = 0.05, probability: float = 0.999) -> int:
    """Return how many scenarios a convex problem in ``variables`` unknowns needs (Campi and Garatti's bound).

    With that many, the solution breaks at most the share ``violation`` of all the constraints that could
    have been drawn, with the given ``probability``.

    Examples
    --------
    >>> scenario_count(10, violation=0.1, probability=0.99)
    183
    """
    variables = _checks.integer(variables, "variables")
    violation = _checks.number(violation, "violation", least=1e-8, below=1)
    risk = 1 - _checks.number(probability, "probability", above=0, below=1)
    low, high = variables - 1, int(2 / violation * (np.log(1 / risk) + variables)) + 1
    while high - low > 1:
        middle = (low + high) // 2
        enough = special.betaincc(variables, middle - variables + 1, violation) <= risk
        low, high = (low, middle) if enough else (middle, high)
    return high


class Scenarios(Application):
    """The application set as a list of parameter values with their costs; it need not be an ellipsoid.

    Parameters
    ----------
    cost : callable, or (count,) array
        The application cost, as for ``Ellipsoid``; or its values at ``parameters``.
    gamma : float
        The reciprocal of the largest acceptable cost.
    count : int, optional
        Scenarios to draw. The default is ``scenario_count`` for the entries of the information matrix.
    sampler : callable, optional
        ``sampler(rng, count)`` returns (count, n) parameter values. The default draws them near the edge of
        the application set, and for a smooth cost adds the ellipsoid, which stands for those close to the
        estimate.
    parameters : (count, n) array, optional
        Fixed scenarios, in place of ``count`` and ``sampler``.

    Examples
    --------
    >>> from parsid.design import FIR, design_input
    >>> second_tap = Scenarios(lambda b: (b[1] + 2) ** 2, gamma=100, count=200)
    >>> round(design_input(FIR([3, -2], noise_variance=1), second_tap, samples=100, jobs=1).power, 1)
    6.0
    """

    def __init__(
        self,
        cost: Any,
        gamma: float,
        *,
        count: int | None = None,
        sampler: Callable[[np.random.Generator, int], Any] | None = None,
        parameters: Any = None,
    ) -> None:
        if parameters is not None and (count is not None or sampler is not None):
            raise ParsidError("parameters fixes the scenarios, so leave out count and sampler.")
        if parameters is None and not callable(cost):
            raise ParsidError("cost is not a function, so give the parameters that its values belong to.")
        if not (sampler is None or callable(sampler)):
            raise ParsidError("sampler must be a function of (rng, count).")
        self.cost, self.sampler, self.parameters = cost, sampler, parameters
        self.gamma = _checks.number(gamma, "gamma", above=0)
        self.count = None if count is None else _checks.integer(count, "count")

    def _requirement(self, setting: Setting) -> Requirement:
        experiment, structure = setting.experiment, setting.experiment.structure
        count = self.count or scenario_count(experiment.size * (experiment.size + 1) // 2 + 1)
        automatic = self.parameters is None and self.sampler is None
        if automatic:
            points, close = _near_the_edge(self.cost, self.gamma, setting, count)
        else:
            rng = np.random.default_rng(setting.seed)
            given = self.parameters if self.sampler is None else self.sampler(rng, count)
            points, close = _checks.matrix(given, "the scenarios", columns=len(structure.names)), []
        if callable(self.cost):
            points, costs = _costs(self.cost, points, _FAR / self.gamma if automatic else None, setting)
        else:
            costs = _checks.vector(self.cost, "cost", len(points))
        moves = (points - structure.parameters) @ experiment.from_parameters.T
        bounds = setting.quantile * _settled(self.gamma * costs)
        used = moves.any(axis=1)
        return Requirement.joined([*close, Requirement.of_scenarios(moves[used], bounds[used])])


def _near_the_edge(cost: Cost, gamma: float, setting: Setting, count: int) -> tuple[Array, list[Requirement]]:
    """Return parameter values on ellipsoids like the confidence regions that a design may have.

    Each is the application set to second order, cut off in the directions that hardly matter at 3 to 100
    times its shortest axis. With several parameters no sample covers every direction, and the optimum slips
    through the gaps; so a smooth cost also gets (B.2.11), the limit of scenarios close to the estimate.
    """
    experiment, structure = setting.experiment, setting.experiment.structure
    close = Ellipsoid(cost, gamma)._requirement(setting)
    values, vectors = np.linalg.eigh(close.matrices[0] / setting.quantile)
    if values[-1] <= 0:
        raise ParsidError(
            "The cost is flat near the present estimate. Give a sampler that says how far to look."
        )
    axes, smooth = experiment.to_parameters @ vectors / np.sqrt(values[-1]), True
    for _ in range(20):  # a cost with a kink reaches its limit much further out than its curvature says
        if (
            not total_cost(cost, structure, structure.parameters + 2 * axes[:, -1], forgiving=True) * gamma
            < 1
        ):
            break
        axes, smooth = 2 * axes, False
    rng = np.random.default_rng(setting.seed)
    points = rng.standard_normal((count, len(values)))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points /= np.sqrt(np.maximum(values / values[-1], 10 ** rng.uniform(-4, -1, (count, 1))))
    return structure.parameters + points @ axes.T, [close] if smooth else []


def _costs(cost: Cost, points: Array, far: float | None, setting: Setting) -> tuple[Array, Array]:
    chunks = [points[start : start + _CHUNK] for start in range(0, len(points), _CHUNK)]
    work = partial(_chunk_costs, cost, setting.experiment.structure, far)
    results: list[tuple[Array, float]] = []
    for part in parallel_map(work, chunks, jobs=setting.jobs, scheduler=setting.scheduler):
        results += part
        if setting.progress is not None:
            setting.progress("Scenarios", len(results), len(points))
    return np.array([point for point, _ in results]), np.array([value for _, value in results])


@single_threaded()
def _chunk_costs(
    cost: Cost, structure: Structure, far: float | None, points: Array
) -> list[tuple[Array, float]]:
    """Return each point with its cost. A point that costs over ``far`` is first drawn in towards the edge."""
    results = []
    for point in points:
        value = total_cost(cost, structure, point, forgiving=far is not None)
        for _ in range(20):
            if far is None or value <= far:
                break
            point = (point + structure.parameters) / 2
            value = total_cost(cost, structure, point, forgiving=True)
        results.append((point, value))
    return results


def total_cost(cost: Cost, structure: Structure, point: Array, *, forgiving: bool) -> float:
    """Return the cost at these parameters; if ``forgiving``, infinity where it cannot be evaluated."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            values = evaluate(cost, structure, point)
            return float(values @ values if values.ndim else values)
    except (ValueError, ArithmeticError):
        if forgiving:  # the default sampler cannot know which values are physical
            return np.inf
        raise


def _settled(ratios: Array) -> Array:
    """Return the costs as shares of the acceptable one, with a finite value for each."""
    finite = np.isfinite(ratios)
    if not finite.any():
        raise ParsidError("The cost is not finite in any scenario. Draw them closer to the present estimate.")
    if ratios[finite].min() < -0.01:
        raise ParsidError("The cost is negative in some scenarios. It must be zero at best.")
    if not finite.all():
        warn(f"The cost is not finite in {(~finite).sum()} scenarios; they count as the worst of the others.")
    return np.where(finite, ratios, max(ratios[finite].max(), 1.0))
