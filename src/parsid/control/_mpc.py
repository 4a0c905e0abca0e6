"""The model predictive controller."""

from pathlib import Path
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array, FilePath
from parsid.control._arguments import load_rows, load_vector, name_the_fault
from parsid.control._channels import split_inputs
from parsid.control._engine import ControlEngine
from parsid.control._formulation import specify, warn_of_blind_inputs
from parsid.control._observer import Observer, design_observer
from parsid.control._plan import DIVERGING, TROUBLE, MPCPlan
from parsid.control._systems import as_model
from parsid.export._mpc import ControllerParts, export_controller
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._mpc._layout import MAX_ITERATIONS, STATUSES, settings
from parsid.solvers._mpc._riccati import BAD_INPUT, ITERATION_LIMIT, SOLVED
from parsid.solvers._mpc._sample import DIVERGED, DOUBLINGS

_HORIZON = 10
_CHANGEABLE = (
    *("move_l1", "output_weight", "move_weight", "input_weight", "input_target", "terminal_weight"),
    *("u_bounds", "move_bounds", "y_bounds", "soft_weight"),
)
_FIXED = (
    *("model", "horizon", "control_horizon", "disturbances", "dt", "offset_free", "observer_rate"),
    *("method", "relaxation", "tol", "max_iterations"),
)


class MPC:
    """A model predictive controller with l1 and quadratic costs on input moves.

    Each sample it minimises, over the inputs at steps 0 to ``horizon`` - 1 and subject to the limits, the
    squared output errors at those steps plus ``move_l1`` times the absolute moves u[k] - u[k-1]. Inputs,
    outputs, references and bounds are in the model's own units, offsets included.

    Parameters
    ----------
    model : Model, or a linear system of python-control or SciPy
    horizon : int, optional
        By default 10 samples more than the model's longest dead time.
    control_horizon : int, optional
        The input is held after this many moves.
    disturbances : sequence of str or int, optional
        Inputs of the model that are measured and not set. Elsewhere "inputs" are the others, in their order.
    move_l1 : float or (inputs,) array
    output_weight, move_weight, terminal_weight : float, diagonal or matrix
        W in e' W e, where e is the output error, the move, or the distance of the state at step
        ``horizon`` from the rest state for the last reference. ``terminal_weight="auto"`` is the least
        cost of the squares over all later steps, without limits.
    input_weight : float, diagonal or matrix
        W for the distance of the inputs from ``input_target``.
    input_target : float, (inputs,) array or "rest", optional
        By default the model's ``u_offset``. "rest" is the input that holds the reference.
    u_bounds, move_bounds, y_bounds : (lower, upper), optional
        Each side is a number, one for each channel, or None. An output is limited at steps 1 to
        ``horizon``, or 0 to ``horizon`` - 1 if an input reaches it directly.
    soft_weight : float or (outputs,) array, optional
        Cost for each unit by which an output exceeds its bounds. None or infinity keeps them hard.
    offset_free : bool
        Whether ``step`` estimates constant disturbances, so that they and model errors leave no offset.
    observer_rate : float
        Roughly the share of an unexplained output error that the observer takes up in each sample.
    dt : float, optional
        Time between samples, for a system in continuous time.
    method : {"auto", "polish", "admm"}
        "polish" is ADMM finished by active-set Newton steps, and "admm" is ADMM alone. "auto" solves all but
        large problems by a faster active-set method with the states eliminated, and those by "polish".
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
        model: Any,
        horizon: int | None = None,
        *,
        control_horizon: int | None = None,
        disturbances: Any = None,
        move_l1: Any = 0.0,
        output_weight: Any = 1.0,
        move_weight: Any = 0.0,
        input_weight: Any = 0.0,
        input_target: Any = None,
        terminal_weight: Any = 0.0,
        u_bounds: Any = None,
        move_bounds: Any = None,
        y_bounds: Any = None,
        soft_weight: Any = None,
        offset_free: bool = True,
        observer_rate: float = 0.2,
        dt: float | None = None,
        method: str = "auto",
        relaxation: float = 1.8,
        tol: float = 1e-8,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        options = {name: value for name, value in locals().items() if name in _CHANGEABLE}
        channels = split_inputs(as_model(model, dt), disturbances)
        model = channels.steered
        horizon = _HORIZON + max(model.delay) if horizon is None else _checks.integer(horizon, "horizon")
        moves = _checks.integer(
            horizon if control_horizon is None else control_horizon, "control_horizon", most=horizon
        )
        spec = specify(model, options, {"horizon": horizon, "control_horizon": moves})
        self._offset_free = bool(offset_free)
        self._rate = _checks.number(observer_rate, "observer_rate", above=0, most=100)
        automatic = _checks.choice(method, "method", ("auto", "polish", "admm")) == "auto"
        state = settings("polish" if automatic else method, relaxation, tol, max_iterations)
        self._engine = ControlEngine(channels, spec, state, automatic)
        self.reset()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _CHANGEABLE:
            raise ParsidError(f"Assigning to {name} would change nothing. Call update({name}=...).")
        if name in _FIXED:
            raise ParsidError(
                f"{name} cannot change; update() changes only limits and weights. Make a new MPC."
            )
        object.__setattr__(self, name, value)

    @property
    def model(self) -> Model:
        """The model that predicts."""
        return self._engine.channels.model

    @property
    def horizon(self) -> int:
        """Number of steps predicted."""
        return self._engine.spec.horizon

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs that the controller sets, in the order in which it takes and returns them."""
        return self._engine.channels.steered.input_names

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        """The measured disturbances, in the order in which ``step`` takes them."""
        return tuple(self.model.input_names[j] for j in self._engine.channels.measured)

    @property
    def plan(self) -> MPCPlan | None:
        """The plan of the latest ``step`` or ``solve``, with its status; None before the first."""
        latest = self._engine.latest
        return self._as_plan(latest, stepped=True) if isinstance(latest, int) else latest

    @property
    def diverging(self) -> bool:
        """Whether the loop's error has grown a thousandfold and is still growing, which ``step`` warns of."""
        return bool(self._engine.watch[DOUBLINGS] >= DIVERGED)

    @property
    def estimate(self) -> Array:
        """The (n,) state that the observer expects at the next ``step``."""
        return self._engine.expected_state()

    @single_threaded()
    def update(self, **changes: Any) -> None:
        """Change limits, weights or ``input_target`` between steps. The estimates and the warm start stay.

        The keywords are those of ``MPC``, and None removes a limit. After an error nothing has changed.

        Examples
        --------
        >>> mpc = MPC(Model(0.8, 1, 1, 0), u_bounds=(-2, 2))
        >>> mpc.update(u_bounds=(-1, 1))
        >>> mpc.step(0.0, reference=3.0)
        array([1.])
        """
        for name in changes:
            if name in _FIXED:
                raise ParsidError(f"update cannot change {name}, only limits and weights. Make a new MPC.")
            if name not in _CHANGEABLE:
                raise ParsidError(f"update has no option {name!r}.{_checks.suggestion(name, _CHANGEABLE)}")
        engine = self._engine
        spec = specify(engine.channels.steered, changes, vars(engine.spec))
        engine.latest = self.plan
        engine.respecify(spec)

    def reset(self, *, x: Any = None, u_prev: Any = None) -> None:
        """Forget the warm start and all estimates, as in a new controller.

        ``x`` is the state at the next ``step`` (default: inferred from that step's measurement), and
        ``u_prev`` the input now applied (default: the permitted input nearest the model's ``u_offset``).
        With ``u_prev`` and no ``x``, the plant is taken to be at rest, which makes the start bumpless.

        Examples
        --------
        >>> mpc = MPC(Model(0.8, 1, 1, 0), move_l1=1.0)
        >>> mpc.reset(x=[5.0], u_prev=[1.0])
        >>> mpc.step(5.0, reference=5.0)
        array([1.])
        """
        engine, model = self._engine, self._engine.channels.steered
        nearest = np.clip(model.u_offset, *engine.spec.u_bounds)
        applied = nearest if u_prev is None else _checks.vector(u_prev, "u_prev", model.n_inputs)
        if x is not None:
            x = _checks.vector(x, "x", model.order)
            with single_threaded():
                self._begin_feedback()
        engine.forget(applied, x, at_rest=u_prev is not None)
        self._reported: set[str] = set()

    def solve(self, x: Any, u_prev: Any, reference: Any = None, disturbances: Any = None) -> MPCPlan:
        """Return the best plan from the known state ``x`` after the input ``u_prev``. Check its ``status``.

        ``reference`` is one value for each output, or a (steps, outputs) preview that starts now and whose
        last row is held. The default is the model's ``y_offset``. ``disturbances`` gives the measured
        ones in the same way. The observer is neither used nor changed, so no other disturbance is forecast.

        Examples
        --------
        >>> mpc = MPC(Model(1, 1, 1, 0), horizon=4, move_l1=0.1, u_bounds=(-0.25, 0.25))
        >>> mpc.solve([1.0], [0.0]).u[:, 0]
        array([-0.25, -0.25, -0.25, -0.25])
        """
        engine = self._engine
        engine.latest = self.plan  # a step's plan is completed from arrays that are about to change
        load_vector(engine.x, x, "x")
        load_vector(engine.u_prev, u_prev, "u_prev")
        rows, forecasts = self._load_reference(reference), 0
        if disturbances is not None:
            forecasts = self._load_disturbances(_checks.floats(disturbances, "disturbances"))
        status = engine.recover(engine.solve_from_given(rows, forecasts), rows, forecasts, stepped=False)
        if status == BAD_INPUT:
            self._refuse(x=x, u_prev=u_prev, reference=reference)
        engine.latest = plan = self._as_plan(status, stepped=False)
        return plan

    def step(self, y: Any, reference: Any = None, applied: Any = None, disturbances: Any = None) -> Array:
        """Return the (inputs,) input to apply, given the outputs ``y`` measured just before applying it.

        A problem that was not solved, or a loop that diverges, gives a ``ParsidWarning``; the iteration cap
        and divergence only the first time. ``plan`` has the details.

        Parameters
        ----------
        y : (outputs,) array
            NaN is a missing measurement.
        reference : (outputs,) or (steps, outputs) array, optional
            As for ``solve``.
        applied : (inputs,) array, optional
            The input that really acted since the last step, in manual mode or if an actuator does not obey.
            By default, and where it is NaN, that is what the last step returned.
        disturbances : (disturbances,) or (steps, disturbances) array, optional
            The measured disturbances now, or a forecast that starts now and whose last row is held. If it is
            left out or NaN, the last value is held, which at first is the model's ``u_offset``.

        Examples
        --------
        >>> mpc, y = MPC(Model(0.8, 1, 1, 0), move_weight=1.0), 0.0
        >>> for _ in range(100):
        ...     y = 0.8 * y + 1.3 * mpc.step(y, reference=2.0)[0]  # the true gain is 30% higher
        >>> round(float(y), 4)
        2.0
        """
        engine, forecasts = self._engine, 0
        if engine.observer is None:
            with single_threaded():
                self._begin_feedback()
        load_vector(engine.y, y, "y", True)
        rows = self._load_reference(reference)
        if disturbances is not None:
            forecasts = self._load_disturbances(disturbances)
        if applied is not None:
            load_vector(engine.reported, applied, "applied", True)
        status = engine.step(rows, forecasts)
        if status == SOLVED and engine.watch[DOUBLINGS] < DIVERGED:
            engine.latest = status
        else:
            status = engine.recover(status, rows, forecasts, stepped=True)
            if status == BAD_INPUT:
                self._refuse(y=y, applied=applied, disturbances=disturbances, reference=reference)
            self._report(status)
        return engine.applied.copy()

    @single_threaded()
    def export_c(
        self,
        folder: FilePath,
        *,
        name: str = "mpc",
        precision: str = "double",
        preview: bool = False,
        max_iterations: int | None = None,
    ) -> list[Path]:
        """Write this controller, with its observer and limits, as C99 that needs no library and no heap.

        Returns ``name``.h, ``name``.c and an example program. ``precision`` is "double" or "float".
        With ``preview`` its step takes ``horizon`` + 1 rows of the reference and the disturbances, not one.
        ``max_iterations`` caps each step; the default leaves ample room for a cold start.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [file.name for file in MPC(Model(0.8, 1, 1, 0), move_l1=0.1).export_c(folder)]
        ['mpc.h', 'mpc.c', 'mpc_example.c']
        """
        engine, observer = self._engine, self._begin_feedback()
        parts = ControllerParts(
            *(self.model, engine.channels.order, engine.problem, engine.controller, engine.prediction()),
            starts=np.array([observer.start(at_rest) for at_rest in (False, True)]),
            y_bounds=engine.spec.y_bounds,
        )
        return export_controller(
            parts, folder, name, precision, _checks.flag(preview, "preview"), max_iterations
        )

    def _begin_feedback(self) -> Observer:
        """Return the observer, designed at first need: ``solve`` has none, and is right at any horizon."""
        engine = self._engine
        if engine.observer is not None:
            return engine.observer
        warn_of_blind_inputs(engine.channels.steered, engine.spec)
        observer = design_observer(
            engine.channels, engine.problem.metric**-0.5, self._offset_free, self._rate
        )
        engine.observe_with(observer)
        return observer

    def _load_reference(self, reference: Any) -> int:
        """Copy the reference to where the kernels read it, and return its number of rows."""
        engine = self._engine
        if reference is None:
            reference = engine.channels.model.y_offset
        return load_rows(engine.set_point, engine.reference, reference, "reference", False)

    def _load_disturbances(self, disturbances: Any) -> int:
        forecast = self._engine.forecast
        if forecast.size == 0:
            raise ParsidError(
                "This controller has no measured disturbances. Name them in MPC(model, disturbances=[...])."
            )
        return load_rows(forecast[0], forecast, disturbances, "disturbances", True)

    def _as_plan(self, status: int, stepped: bool) -> MPCPlan:
        engine = self._engine
        planner, plan, m = engine.ready(), engine.controller.plan, len(engine.applied)
        return MPCPlan(
            objective=planner.complete(engine.controller, status, stepped),
            iterations=planner.iterations,
            status=STATUSES[status],
            u=plan[:, :m].copy(),
            y=plan[:, m:].copy(),
        )

    def _refuse(self, **arguments: Any) -> None:
        self._engine.y[:], self._engine.reported[:] = np.nan, np.nan
        name_the_fault(arguments, gaps=("y", "applied", "disturbances"))

    def _report(self, status: int) -> None:
        self._engine.latest = status
        troubles = [TROUBLE[status]] if status != SOLVED else []
        for message in troubles + [DIVERGING] * self.diverging:
            if message not in self._reported:
                if message in (DIVERGING, TROUBLE[ITERATION_LIMIT]):
                    self._reported.add(message)
                warn(message)

    def __repr__(self) -> str:
        inputs, outputs = len(self.input_names), self.model.n_outputs
        return f"<MPC: horizon {self.horizon}, {inputs} input(s), {outputs} output(s)>"
