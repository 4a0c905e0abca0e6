"""Design for a model that will be used by ``MPC``: the cost (B.4.1) and Algorithm B.4.1."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, ParsidWarning
from parsid._types import Array
from parsid.control import MPC, simulate_closed_loop
from parsid.data._data import Data
from parsid.design._application import Application, Ellipsoid, Setting
from parsid.design._design import design_input
from parsid.design._experiment import Experiment
from parsid.design._limits import positive
from parsid.design._plan import Plan
from parsid.design._requirement import Requirement
from parsid.design._scenarios import Scenarios
from parsid.estimators._parameters import ParameterFit, fit_parameters
from parsid.models._model import Model, require_linear
from parsid.structures._structure import Structure


class ControlPerformance(Application):
    """An MPC built on the estimate must track nearly as well as one built on the true model.

    The present estimate plays the plant. The cost is the mean squared difference between the outputs under
    the two controllers, limits included, and may be ``tolerance`` times the mean squared tracking error of
    the controller that knows the plant.

    Parameters
    ----------
    reference : (samples, outputs) array
        The set points to track, starting from rest at the operating point.
    mpc : dict, or function from a ``Model`` to an ``MPC``, optional
        A dict holds the keyword arguments of ``MPC``.
    tolerance : float
    scenarios : int, optional
        Closed loops to simulate for the scenario approach. The default is the ellipsoid, which takes two for
        each parameter but sees only the limits that are active at the present estimate.
    weight : (outputs,) array, optional
        Of each output's squares.

    Examples
    --------
    >>> from parsid.design import OutputError
    >>> tracking = ControlPerformance(np.ones(50), mpc={"move_weight": 0.1, "u_bounds": (-2, 2)})
    >>> plan = design_input(OutputError([0.1], [-0.9], noise_variance=0.01), tracking, samples=500)
    >>> plan.power < plan.white_power
    True
    """

    def __init__(
        self,
        reference: Any,
        *,
        mpc: Mapping[str, Any] | Callable[[Model], MPC] | None = None,
        tolerance: float = 0.01,
        scenarios: int | None = None,
        weight: Any = 1.0,
    ) -> None:
        self.reference = _checks.signal(reference, "reference")
        self.tolerance = _checks.number(tolerance, "tolerance", least=1e-12, most=1e12)
        self.scenarios = None if scenarios is None else _checks.integer(scenarios, "scenarios")
        self._scale = np.sqrt(positive(weight, "weight", self.reference.shape[1]))
        if mpc is None or isinstance(mpc, Mapping):
            known = list(inspect.signature(MPC).parameters)[1:]
            for option in mpc or {}:
                _checks.choice(option, "An option in mpc", known)
            mpc = partial(MPC, **(mpc or {}))
        if not callable(mpc):
            raise ParsidError("mpc must be a dict of MPC's options, or a function from a Model to an MPC.")
        self._mpc: Callable[[Model], MPC] = mpc

    def _outputs(self, model: Model, plant: Any) -> Array:
        _checks.signal(self.reference, "reference", channels=model.n_outputs)
        return simulate_closed_loop(self._mpc(model), plant, self.reference).y

    def _nominal(self, model: Model, plant: Any) -> tuple[Array, Array]:
        """Return the outputs under the right controller, and the weights that make its error's norm one."""
        outputs = self._outputs(model, plant)
        size = np.linalg.norm((outputs - self.reference) * self._scale)
        if size <= 1e-12 * np.linalg.norm(self.reference * self._scale):
            raise ParsidError(
                "The reference is tracked without error. Give one that leaves the operating point."
            )
        return outputs, self._scale / size

    def loss(self, model: Model, estimate: Model, *, plant: Any = None) -> float:
        """Return the cost of controlling with ``estimate`` instead of ``model``; ``tolerance`` is the limit.

        ``plant``, by default ``model``, is anything that ``simulate_closed_loop`` takes.

        Examples
        --------
        >>> tracking = ControlPerformance(np.ones(50), mpc={"move_weight": 0.1})
        >>> model = Model(0.9, 1, 0.1, 0)
        >>> tracking.loss(model, model), tracking.loss(model, model.replace(B=2)) > tracking.tolerance
        (0.0, True)
        """
        plant = model if plant is None else plant
        outputs, weights = self._nominal(require_linear(model), plant)
        return float((((self._outputs(require_linear(estimate), plant) - outputs) * weights) ** 2).sum())

    def _errors(
        self, structure: Structure, plant: Model, outputs: Array, weights: Array, candidate: Any
    ) -> Array:
        model = candidate if isinstance(candidate, Model) else structure.model(candidate)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ParsidWarning)  # a wrong model's troubles are part of its cost
            other = self._outputs(model.replace(u_offset=plant.u_offset, y_offset=plant.y_offset), plant)
        return (other - outputs) * weights

    def _ellipsoid(self, experiment: Experiment) -> Ellipsoid:
        plant = experiment.structure.model()
        cost = partial(self._errors, experiment.structure, plant, *self._nominal(plant, plant))
        return Ellipsoid(cost, 1 / self.tolerance)

    def _requirement(self, setting: Setting) -> Requirement:
        goal = self._ellipsoid(setting.experiment)
        if self.scenarios is None:
            return goal._requirement(setting)
        return Scenarios(goal.hessian, goal.gamma, count=self.scenarios)._requirement(setting)


@dataclass(frozen=True, eq=False)
class MPCDesign:
    """The result of ``design_for_mpc``.

    Attributes
    ----------
    plan : Plan
    signal : (samples, inputs) array
    performance : ControlPerformance
    initial, final : ParameterFit or None
        The estimates from ``data`` and from ``experiment``.

    Examples
    --------
    >>> from parsid.design import OutputError
    >>> plant = OutputError([0.1], [-0.9], noise_variance=0.01)
    >>> design_for_mpc(plant, np.ones(50), mpc={"move_weight": 0.1}, samples=200).signal.shape
    (200, 1)
    """

    plan: Plan
    signal: Array
    performance: ControlPerformance
    initial: ParameterFit | None
    final: ParameterFit | None


def design_for_mpc(
    model: Any,
    reference: Any,
    *,
    mpc: Mapping[str, Any] | Callable[[Model], MPC] | None = None,
    tolerance: float = 0.01,
    scenarios: int | None = None,
    data: Data | None = None,
    experiment: Callable[[Array], Any] | None = None,
    bounds: Any = None,
    from_rest: bool = False,
    amplitude: Any = None,
    seed: int = 0,
    **options: Any,
) -> MPCDesign:
    """Estimate, simulate the MPC on the estimate, design the next experiment, and run it (Algorithm B.4.1).

    Parameters
    ----------
    model : Structure or Model
        A ``Model`` is taken as it is, without ``data`` or ``experiment``.
    reference, mpc, tolerance, scenarios
        As for ``ControlPerformance``.
    data : Data, optional
        A first experiment. Without it the structure's own values are the initial estimate.
    experiment : callable, optional
        Applies the (samples, inputs) signal to the plant and returns the outputs or a ``Data``. Under a
        feedback ``controller`` it must return ``Data`` with the plant's actual inputs.
    bounds, from_rest
        For ``fit_parameters``.
    amplitude : number or (inputs,) array, optional
        Limit on the signal, as for ``Plan.signal``.
    seed, **options
        For ``design_input``: ``samples``, ``probability``, ``spectrum``, limits, ``jobs`` and so on.

    Examples
    --------
    >>> from parsid.design import OutputError, prbs
    >>> truth, rng = OutputError([0.1], [-0.9]).model(), np.random.default_rng(0)
    >>> def run(u):
    ...     return truth.simulate(u) + 0.1 * rng.standard_normal(u.shape)
    >>> first = Data(prbs(200), run(prbs(200)))
    >>> guess, options = OutputError([1], [-0.5]), {"move_weight": 0.1}
    >>> result = design_for_mpc(guess, np.ones(50), mpc=options, data=first, experiment=run, samples=500)
    >>> result.performance.loss(truth, result.final.model) < 0.01
    True
    """
    performance = ControlPerformance(reference, mpc=mpc, tolerance=tolerance, scenarios=scenarios)
    for option in options:
        _checks.choice(option, "An option", list(inspect.signature(design_input).parameters)[2:])
    if data is None and experiment is None and (bounds is not None or from_rest):
        raise ParsidError("bounds and from_rest are for fitting. Give data or experiment, or leave them out.")
    if experiment is not None and not (callable(experiment) and isinstance(model, Structure)):
        raise ParsidError("experiment must be a function of the signal, and needs a structure to fit.")
    fit = partial(fit_parameters, bounds=bounds, from_rest=from_rest)
    initial = None if data is None else fit(model, data)
    plan = design_input(model if initial is None else initial.structure, performance, seed=seed, **options)
    signal, final = plan.signal(amplitude=amplitude, seed=seed), None
    if experiment is not None:
        measured = experiment(signal.copy())
        if not isinstance(measured, Data):
            if options.get("controller") is not None:
                raise ParsidError(
                    "Under feedback, experiment must return Data with the plant's actual inputs."
                )
            measured = Data(signal, measured, plan.structure._nominal.dt)
        final = fit(plan.structure, measured)
    return MPCDesign(plan, signal, performance, initial, final)
