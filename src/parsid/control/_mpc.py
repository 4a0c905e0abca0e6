"""The model predictive controller."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.control._formulation import Specification, bounds, formulate, open_ended, warn_of_blind_inputs
from parsid.control._observer import design_observer
from parsid.models._model import Model, require_linear
from parsid.numerics._threads import single_threaded
from parsid.solvers._mpc._layout import MAX_ITERATIONS, STATUSES, settings, weight_root, weights
from parsid.solvers._mpc._loop import NO_LOOP, NO_OBSERVER, Observer, control
from parsid.solvers._mpc._plan import APPLIED, HIGHEST, LOWEST, PREVIOUS
from parsid.solvers._mpc._riccati import BAD_INPUT, COLD, INFEASIBLE, ITERATION_LIMIT, SOLVED, STALLED
from parsid.solvers._result import SolverResult

_FLOAT = np.dtype(float)
_HORIZON = 10

TROUBLE = {
    ITERATION_LIMIT: "MPC reached max_iterations, so its input is permitted but not optimal.",
    STALLED: "MPC could not solve its problem accurately, so its input is permitted but not optimal. "
    "Can the permitted inputs hold the plant? If not, shorten the horizon.",
    INFEASIBLE: "MPC cannot meet its limits; its input keeps to u_bounds. "
    "Widen the limits, or soften those on outputs with soft_weight.",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class MPCPlan(SolverResult):
    """The inputs that ``MPC`` plans, with ``status``, ``converged`` and ``iterations``.

    Attributes
    ----------
    u : (horizon, inputs) array
        Within the input bounds whatever the status.
    y : (horizon, outputs) array
        The outputs predicted under ``u``; row 0 is the present.

    Examples
    --------
    >>> plan = MPC(Model(0.5, 1, 1, 0), horizon=3).solve([2.0], [0.0])
    >>> plan.u[:, 0].round(6) + 0, round(plan.cost, 6)
    (array([-1.,  0.,  0.]), 4.0)
    """

    u: Array
    y: Array

    @property
    def cost(self) -> float:
        """The plan's cost; another name for ``objective``."""
        return self.objective


class MPC:
    """A model predictive controller with l1 and quadratic costs on input moves.

    Each sample it minimises, over the inputs at steps 0 to ``horizon`` - 1 and subject to the limits, the
    squared output errors at those steps plus ``move_l1`` times the absolute moves u[k] - u[k-1]. Inputs,
    outputs, references and bounds are in the model's own units, offsets included.

    Parameters
    ----------
    model : Model
    horizon : int, optional
        By default 10 samples more than the model's longest dead time.
    control_horizon : int, optional
        The input is held after this many moves.
    move_l1 : float or (inputs,) array
    output_weight, move_weight, terminal_weight : float, diagonal or matrix
        W in e' W e, where e is the output error, the move, or the distance of the state at step
        ``horizon`` from the rest state for the last reference.
    u_bounds, move_bounds, y_bounds : (lower, upper), optional
        Each side is a number, one for each channel, or None. An output is limited at steps 1 to
        ``horizon``, or 0 to ``horizon`` - 1 if an input reaches it directly.
    soft_weight : float or (outputs,) array, optional
        Cost for each unit by which an output exceeds its bounds. None or infinity keeps them hard.
    offset_free : bool
        Whether ``step`` estimates constant disturbances, so that they and model errors leave no offset.
    observer_rate : float
        Roughly the share of an unexplained output error that the observer takes up in each sample.
    method : {"polish", "admm"}
        ADMM finished by active-set Newton steps, or ADMM alone.
    relaxation : float
        ADMM's over-relaxation, between 0 and 2.
    tol : float
        Bound on the relative primal and dual residuals.
    max_iterations : int
        Cap on each solve, for real-time use.

    Examples
    --------
    >>> mpc = MPC(Model(0.8, 1, 1, 0), horizon=10, move_l1=0.1, u_bounds=(-1, 1))
    >>> mpc.step(0.0, reference=3.0)
    array([1.])
    """

    @single_threaded()
    def __init__(
        self,
        model: Model,
        horizon: int | None = None,
        *,
        control_horizon: int | None = None,
        move_l1: Any = 0.0,
        output_weight: Any = 1.0,
        move_weight: Any = 0.0,
        terminal_weight: Any = 0.0,
        u_bounds: Any = None,
        move_bounds: Any = None,
        y_bounds: Any = None,
        soft_weight: Any = None,
        offset_free: bool = True,
        observer_rate: float = 0.2,
        method: str = "polish",
        relaxation: float = 1.8,
        tol: float = 1e-8,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        self._model = model = require_linear(model)
        (n, m), p = model.B.shape, model.n_outputs
        if m == 0:
            raise ParsidError("The model has no inputs, so there is nothing to control it with.")
        horizon = _HORIZON + max(model.delay) if horizon is None else _checks.integer(horizon, "horizon")
        moves = horizon if control_horizon is None else control_horizon
        self._spec = Specification(
            horizon=horizon,
            control_horizon=_checks.integer(moves, "control_horizon", most=horizon),
            output_root=weight_root(output_weight, "output_weight", p),
            move_root=weight_root(move_weight, "move_weight", m),
            terminal_root=weight_root(terminal_weight, "terminal_weight", n),
            move_l1=weights(0.0 if move_l1 is None else move_l1, "move_l1", m),
            u_bounds=bounds(u_bounds, "u_bounds", model.input_names),
            move_bounds=bounds(move_bounds, "move_bounds", model.input_names),
            y_bounds=bounds(y_bounds, "y_bounds", model.output_names),
            soft_weight=open_ended(soft_weight, "soft_weight", p, np.inf),
        )
        self._offset_free = bool(offset_free)
        self._rate = _checks.number(observer_rate, "observer_rate", above=0, most=100)
        state = settings(method, relaxation, tol, max_iterations)
        self._problem, self._controller = formulate(model, self._spec, state)
        self.reset()

    @property
    def model(self) -> Model:
        """The model that predicts."""
        return self._model

    @property
    def horizon(self) -> int:
        """Number of steps predicted."""
        return len(self._controller.plan)

    @property
    def plan(self) -> MPCPlan | None:
        """The plan of the latest ``step`` or ``solve``, with its status; None before the first."""
        return None if self._status is None else self._as_plan(self._status)

    @property
    def estimate(self) -> Array:
        """The (n,) state that the observer expects at the next ``step``."""
        return self._observer.estimate[0, : self._model.order].copy()

    def reset(self, *, x: Any = None, u_prev: Any = None) -> None:
        """Forget the warm start and all estimates, as in a new controller.

        ``x`` is the state at the next ``step`` (default: inferred from that step's measurement), and
        ``u_prev`` the input now applied (default: the permitted input nearest the model's ``u_offset``).

        Examples
        --------
        >>> mpc = MPC(Model(0.8, 1, 1, 0), move_l1=1.0)
        >>> mpc.reset(x=[5.0], u_prev=[1.0])
        >>> mpc.step(5.0, reference=5.0)
        array([1.])
        """
        inputs, (n, m) = self._controller.inputs, self._model.B.shape
        if u_prev is None:
            u_prev = np.clip(self._model.u_offset, inputs[LOWEST], inputs[HIGHEST])
        u_prev = _checks.vector(u_prev, "u_prev", m)
        start = np.zeros(n) if x is None else _checks.vector(x, "x", n)
        if x is not None or "_observer" in vars(self):
            self._observer.estimate[0], self._observer.started[0] = 0.0, x is not None
            self._observer.estimate[0, :n] = start
        inputs[APPLIED] = u_prev
        self._problem.state["warm"] = COLD
        self._status: int | None = None
        self._cap_reported = False

    def solve(self, x: Any, u_prev: Any, reference: Any = None) -> MPCPlan:
        """Return the best plan from the known state ``x`` after the input ``u_prev``. Check its ``status``.

        ``reference`` is one value for each output, or a (steps, outputs) preview that starts now and whose
        last row is held. The default is the model's ``y_offset``. The observer is neither used nor changed,
        so no disturbance is forecast.

        Examples
        --------
        >>> mpc = MPC(Model(1, 1, 1, 0), horizon=4, move_l1=0.1, u_bounds=(-0.25, 0.25))
        >>> mpc.solve([1.0], [0.0]).u[:, 0]
        array([-0.25, -0.25, -0.25, -0.25])
        """
        controller = self._controller
        _load(controller.x, x, "x")
        _load(controller.inputs[PREVIOUS], u_prev, "u_prev")
        status = control(
            self._problem[:], controller[:], NO_OBSERVER, NO_LOOP, self._load_reference(reference)
        )
        if status == BAD_INPUT:
            _name_the_fault(x=x, u_prev=u_prev, reference=reference)
        self._status = status
        return self._as_plan(status)

    def step(self, y: Any, reference: Any = None) -> Array:
        """Return the (inputs,) input to apply, given the outputs ``y`` measured just before applying it.

        NaN is a missing measurement, and ``reference`` is as for ``solve``. A problem that was not solved
        gives a ``ParsidWarning`` (for the iteration cap, only the first time); ``plan`` has the details.

        Examples
        --------
        >>> mpc, y = MPC(Model(0.8, 1, 1, 0), move_weight=1.0), 0.0
        >>> for _ in range(100):
        ...     y = 0.8 * y + 1.3 * mpc.step(y, reference=2.0)[0]  # the true gain is 30% higher
        >>> round(float(y), 4)
        2.0
        """
        observer = self._observer
        _load(observer.y, y, "y", gaps=True)
        rows = self._load_reference(reference)
        status = control(self._problem[:], self._controller[:], observer[:], NO_LOOP, rows)
        if status != SOLVED:
            self._report(status, y, reference)
        self._status = status
        return self._controller.inputs[APPLIED].copy()

    @functools.cached_property
    def _observer(self) -> Observer:
        """Made when feedback begins: ``solve`` needs no observer, and its answer is right at any horizon."""
        warn_of_blind_inputs(self._model, self._spec)
        with single_threaded():
            return design_observer(self._model, self._problem.metric**-0.5, self._offset_free, self._rate)

    def _load_reference(self, reference: Any) -> int:
        """Copy the reference to where the kernels read it, and return its number of rows."""
        rows = self._controller.reference
        if reference is None:
            reference = self._model.y_offset
        if type(reference) is float:
            rows[0] = reference
            return 1
        if type(reference) is not np.ndarray or reference.dtype is not _FLOAT:
            reference = _checks.floats(reference, "reference")
        if reference.shape == rows.shape[1:]:
            rows[0] = reference
            return 1
        reference = series(reference, "reference", rows.shape[1])[: len(rows)]
        rows[: len(reference)] = reference
        return len(reference)

    def _as_plan(self, status: int) -> MPCPlan:
        plan, state, m = self._controller.plan, self._problem.state, self._model.n_inputs
        return MPCPlan(
            objective=state["objective"].item(),
            iterations=state["iterations"].item(),
            status=STATUSES[status],
            u=plan[:, :m].copy(),
            y=plan[:, m:].copy(),
        )

    def _report(self, status: int, y: Any, reference: Any) -> None:
        if status == BAD_INPUT:
            _checks.floats(y, "y", gaps=True)
            _name_the_fault(reference=reference)
        self._status = status
        if status != ITERATION_LIMIT or not self._cap_reported:
            self._cap_reported |= status == ITERATION_LIMIT
            warn(TROUBLE[status])

    def __repr__(self) -> str:
        model = self._model
        return f"<MPC: horizon {self.horizon}, {model.n_inputs} input(s), {model.n_outputs} output(s)>"


def series(value: Any, name: str, channels: int) -> Array:
    """Return (samples, channels) from that, from one value for each channel, or from one number."""
    array = _checks.floats(value, name)
    if array.ndim == 0 or (array.ndim == 1 and channels > 1):
        return _checks.vector(array, name, channels)[None]
    if len(array) == 0:
        raise ParsidError(f"{name} is empty. Give at least one sample.")
    return _checks.signal(array, name, channels=channels)


def _load(target: Array, value: Any, name: str, *, gaps: bool = False) -> None:
    """Copy a vector into ``target``. The usual case skips the checks; the kernels test for finite values."""
    if type(value) is not np.ndarray or value.dtype is not _FLOAT or value.shape != target.shape:
        value = _checks.floats(value, name, gaps=gaps)
        _checks.vector(np.zeros(value.shape), name, len(target))
        value = value.ravel()
    target[:] = value


def _name_the_fault(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            _checks.floats(value, name)
    raise ParsidError("The observer's estimate has overflowed. Check the measurements, then call reset().")
