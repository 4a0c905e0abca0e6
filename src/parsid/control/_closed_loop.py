"""Simulating a controller and a plant together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.control._arguments import series
from parsid.control._engine import ControlEngine
from parsid.control._mpc import MPC
from parsid.control._plan import DIVERGING, TROUBLE
from parsid.control._systems import as_model, is_foreign
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._mpc._layout import STATUSES, weights
from parsid.solvers._mpc._loop import GROWTH, ITERATIONS, STATUS, LinearLoop
from parsid.solvers._mpc._riccati import BAD_INPUT, STALLED
from parsid.solvers._mpc._sample import DIVERGED, DOUBLINGS
from parsid.solvers._result import Status


@dataclass(frozen=True, kw_only=True, eq=False)
class ClosedLoop:
    """A simulated run of a controller and a plant.

    Attributes
    ----------
    t : (samples,) array
    u : (samples, inputs) array
        The controller's inputs, without the input disturbance.
    y, reference : (samples, outputs) arrays
        ``y`` includes the output disturbance but not the measurement noise.
    x : (samples, states) array
        The plant's states.
    status : tuple of Status
    iterations : (samples,) array
    diverged : bool
        Whether the error grew a thousandfold, which gives a warning.

    Examples
    --------
    >>> model = Model(0.8, 1, 1, 0)
    >>> run = simulate_closed_loop(MPC(model), model, 1.0, samples=20)
    >>> run.y.shape, run.converged
    ((20, 1), True)
    """

    t: Array
    u: Array
    y: Array
    reference: Array
    x: Array
    status: tuple[Status, ...]
    iterations: Array
    diverged: bool = False

    @property
    def converged(self) -> bool:
        """True only if every sample's problem was solved."""
        return all(status is Status.SOLVED for status in self.status)


@dataclass(frozen=True)
class _Scenario:
    """The signals that enter the loop, each with a row for every sample; ``ahead`` has more."""

    ahead: Array  # the reference and the measured disturbances
    rows_shown: int
    load: Array
    errors: Array  # of measurement: output disturbance plus noise


@single_threaded()
def simulate_closed_loop(
    controller: MPC,
    plant: Any,
    reference: Any = None,
    *,
    samples: int | None = None,
    x0: Any = None,
    preview: bool = False,
    noise_std: Any = 0.0,
    input_disturbance: Any = 0.0,
    output_disturbance: Any = 0.0,
    disturbances: Any = None,
    seed: int = 0,
) -> ClosedLoop:
    """Run ``controller.step`` against a plant. A copy is run, so the controller is left as it was.

    Parameters
    ----------
    controller : MPC
    plant : linear system, object with ``step(x, u)`` and ``output(x)``, or a pair of such functions
        It need not be the controller's model, but has the same channels in the same order.
    reference, input_disturbance, output_disturbance : number, (channels,) or (samples, channels) array
        The last row is held. The default reference is the ``y_offset`` of the controller's model.
    disturbances : number, (channels,) or (samples, channels) array, optional
        The measured disturbances, which act on the plant and are shown to the controller.
    samples : int, optional
        Defaults to the length of the longest of those signals.
    x0 : (states,) array, optional
        Defaults to zero for a Model, or else to ``plant.equilibrium(u)`` for the input now applied.
    preview : bool
        Whether the controller sees the future of the reference and of the measured disturbances.
    noise_std : float or (outputs,) array
        Standard deviation of white Gaussian measurement noise, drawn from ``seed``.

    Examples
    --------
    >>> mpc = MPC(Model(0.8, 1, 1, 0), move_weight=1.0)
    >>> run = simulate_closed_loop(mpc, Model(0.85, 1, 1, 0), 2.0, samples=100, input_disturbance=0.5)
    >>> run.y[-1].round(4)
    array([2.])
    """
    if not isinstance(controller, MPC):
        raise ParsidError(f"Expected an MPC, not {type(controller).__name__}. It comes before the plant.")
    model = controller.model
    m, p, measured = len(controller.input_names), model.n_outputs, controller._engine.channels.measured
    if disturbances is not None and not measured:
        raise ParsidError(
            "The controller has no measured disturbances. Name them in MPC(model, disturbances=[...])."
        )
    feed = model.u_offset[None, measured]
    if disturbances is not None:
        feed = series(disturbances, "disturbances", len(measured))
    reference = series(model.y_offset if reference is None else reference, "reference", p)
    load = series(input_disturbance, "input_disturbance", m)
    bias = series(output_disturbance, "output_disturbance", p)
    if samples is None and (samples := max(len(reference), len(load), len(bias), len(feed))) == 1:
        raise ParsidError("Give samples, or a reference with a row for each sample.")
    samples = _checks.integer(samples, "samples")
    generator = np.random.default_rng(_checks.integer(seed, "seed", least=0))
    noise = weights(noise_std, "noise_std", p) * generator.standard_normal((samples, p))
    bias, shown = _held(bias, samples), controller.horizon + 1 if preview else 1
    ahead = np.hstack([_held(reference, samples + shown), _held(feed, samples + shown)])
    scenario = _Scenario(ahead, shown, _held(load, samples), bias + noise)
    if is_foreign(plant):
        plant = as_model(plant, model.dt)
    if not np.isclose(getattr(plant, "dt", model.dt), model.dt, rtol=1e-6, atol=0):
        raise ParsidError(
            f"The plant has dt = {plant.dt:g} but the controller's model has dt = {model.dt:g}."
        )

    run = _run_linear if isinstance(plant, Model) else _run_nonlinear
    controller._begin_feedback()
    controller._engine.prepare_start()
    record, y = run(controller._engine, plant, x0, scenario)
    codes, growing = record[:, STATUS].astype(int), record[:, GROWTH] >= DIVERGED
    _report(codes, growing)
    return ClosedLoop(
        t=model.dt * np.arange(samples),
        u=record[:, STATUS - m : STATUS].copy(),
        y=y + bias,
        reference=ahead[:samples, :p],
        x=record[:, : STATUS - m].copy(),
        status=tuple(STATUSES[code] for code in codes.tolist()),
        iterations=record[:, ITERATIONS].astype(int),
        diverged=bool(growing.any()),
    )


def _held(signal: Array, samples: int) -> Array:
    return signal[np.minimum(np.arange(samples), len(signal) - 1)]


def _run_linear(engine: ControlEngine, plant: Model, x0: Any, scenario: _Scenario) -> tuple[Array, Array]:
    """Return the rows (x, u, status, iterations, growth) and the outputs."""
    n, m, (p, inputs), order = (
        plant.order,
        len(engine.applied),
        engine.channels.model.D.shape,
        engine.channels.order,
    )
    if plant.D.shape != (p, inputs):
        raise ParsidError(
            f"The plant has {plant.n_inputs} input(s) and {plant.n_outputs} output(s), "
            f"but the controller's model has {inputs} and {p}."
        )
    driven = np.vstack([plant.B, plant.D])
    constant = np.concatenate([np.zeros(n), plant.y_offset]) - driven @ plant.u_offset
    affine = np.ascontiguousarray(
        np.column_stack([np.vstack([plant.A, plant.C]), driven[:, order], constant])
    )
    record = np.zeros((len(scenario.load), n + m - STATUS))
    record[0, :n] = _checks.vector(0.0 if x0 is None else x0, "x0", n)
    loop = LinearLoop(affine, np.ascontiguousarray(scenario.ahead), scenario.errors, scenario.load, record)
    for staged in (False, True):
        record[:, STATUS] = BAD_INPUT  # stays wherever an overflow ends the run
        twin = engine.copy()
        if staged:
            twin.stage()
        if twin.ready().run(twin.controller, loop, scenario.rows_shown) != STALLED or not twin.stage():
            break
    with np.errstate(over="ignore", invalid="ignore"):
        acting = np.hstack(
            [record[:, :n], record[:, n : n + m] + scenario.load, scenario.ahead[: len(record), p:]]
        )
        return record, acting @ affine[n:, :-1].T + constant[n:]


def _run_nonlinear(engine: ControlEngine, plant: Any, x0: Any, scenario: _Scenario) -> tuple[Array, Array]:
    """Return the rows (x, u, status, iterations, growth) and the outputs."""
    step, output = _functions(plant)
    engine, shown, p, places = (
        engine.copy(),
        scenario.rows_shown,
        len(engine.y),
        np.argsort(engine.channels.order),
    )

    def acting(u: Array, k: int) -> Array:
        return np.concatenate([u, scenario.ahead[k, p:]])[places]

    if x0 is None and not hasattr(plant, "equilibrium"):
        raise ParsidError("Give x0, the plant's first state.")
    x = _checks.floats(plant.equilibrium(acting(engine.applied, 0)) if x0 is None else x0, "x0").ravel()
    record = np.zeros((len(scenario.load), len(x) + len(engine.applied) - STATUS))
    y = np.zeros(scenario.errors.shape)
    for k, row in enumerate(record):
        y[k] = _checks.vector(output(x), f"The plant's output at sample {k}", p)
        engine.y[:], ahead = y[k] + scenario.errors[k], scenario.ahead[k : k + shown]
        engine.reference[:shown], engine.forecast[:shown] = ahead[:, :p], ahead[:, p:]
        status = engine.recover(engine.step(shown, shown), shown, shown, stepped=True)
        row[:] = *x, *engine.applied, status, engine.ready().iterations, engine.watch[DOUBLINGS]
        following = step(x, acting(engine.applied + scenario.load[k], k))
        x = _checks.vector(following, f"The plant's state after sample {k}", len(x))
    return record, y


def _functions(plant: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    pair = plant
    if not isinstance(plant, tuple | list):
        pair = getattr(plant, "step", None), getattr(plant, "output", None)
    if len(pair) != 2 or not all(map(callable, pair)):
        raise ParsidError(
            "plant must be a Model, an object with step(x, u) and output(x), or a pair of such functions, "
            f"not {type(plant).__name__}."
        )
    return pair[0], pair[1]


def _report(codes: Array, growing: Array) -> None:
    if BAD_INPUT in codes:
        sample = np.argmax(codes == BAD_INPUT)
        raise ParsidError(f"The closed loop is unstable: it overflowed at sample {sample}. Retune the MPC.")
    for code, message in TROUBLE.items():
        if (failed := np.flatnonzero(codes == code)).size:
            warn(f"At {failed.size} of {len(codes)} samples, first at sample {failed[0]}: {message}")
    if growing.any():
        warn(f"At sample {growing.argmax()}: {DIVERGING}")
