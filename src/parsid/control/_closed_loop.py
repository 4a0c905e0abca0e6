"""Simulating a controller and a plant together."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.control._mpc import MPC, TROUBLE, series
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._mpc._layout import STATUSES, weights
from parsid.solvers._mpc._loop import NO_LOOP, LinearLoop, control
from parsid.solvers._mpc._plan import APPLIED
from parsid.solvers._mpc._riccati import BAD_INPUT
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

    @property
    def converged(self) -> bool:
        """True only if every sample's problem was solved."""
        return all(status is Status.SOLVED for status in self.status)


@dataclass(frozen=True)
class _Scenario:
    """The signals that enter the loop, each with a row for every sample; the reference may have more."""

    reference: Array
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
    seed: int = 0,
) -> ClosedLoop:
    """Run ``controller.step`` against a plant. A copy is run, so the controller is left as it was.

    Parameters
    ----------
    controller : MPC
    plant : Model, object with ``step(x, u)`` and ``output(x)``, or a pair of such functions
        It need not be the controller's model, but has the same channels in the same order.
    reference, input_disturbance, output_disturbance : number, (channels,) or (samples, channels) array
        The last row is held. The default reference is the ``y_offset`` of the controller's model.
    samples : int, optional
        Defaults to the length of the longest of those signals.
    x0 : (states,) array, optional
        Defaults to zero for a Model, or else to ``plant.equilibrium(u)`` for the input now applied.
    preview : bool
        Whether the controller sees the future of the reference.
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
    m, p = model.n_inputs, model.n_outputs
    reference = series(model.y_offset if reference is None else reference, "reference", p)
    load = series(input_disturbance, "input_disturbance", m)
    bias = series(output_disturbance, "output_disturbance", p)
    if samples is None and (samples := max(len(reference), len(load), len(bias))) == 1:
        raise ParsidError("Give samples, or a reference with a row for each sample.")
    samples = _checks.integer(samples, "samples")
    generator = np.random.default_rng(_checks.integer(seed, "seed", least=0))
    noise = weights(noise_std, "noise_std", p) * generator.standard_normal((samples, p))
    bias, shown = _held(bias, samples), controller.horizon + 1 if preview else 1
    scenario = _Scenario(_held(reference, samples + shown), shown, _held(load, samples), bias + noise)
    if not np.isclose(getattr(plant, "dt", model.dt), model.dt, rtol=1e-6, atol=0):
        raise ParsidError(
            f"The plant has dt = {plant.dt:g} but the controller's model has dt = {model.dt:g}."
        )

    run = _run_linear if isinstance(plant, Model) else _run_nonlinear
    record, y = run(controller, plant, x0, scenario)
    codes = record[:, -2].astype(int)
    _report(codes)
    return ClosedLoop(
        t=model.dt * np.arange(samples),
        u=record[:, -2 - m : -2].copy(),
        y=y + bias,
        reference=scenario.reference[:samples],
        x=record[:, : -2 - m].copy(),
        status=tuple(STATUSES[code] for code in codes.tolist()),
        iterations=record[:, -1].astype(int),
    )


def _held(signal: Array, samples: int) -> Array:
    return signal[np.minimum(np.arange(samples), len(signal) - 1)]


def _working_copy(mpc: MPC) -> Any:
    return copy.deepcopy((mpc._problem, mpc._controller, mpc._observer))


def _run_linear(mpc: MPC, plant: Model, x0: Any, scenario: _Scenario) -> tuple[Array, Array]:
    """Return the rows (x, u, status, iterations) and the outputs."""
    n, (p, m) = plant.order, mpc.model.D.shape
    if plant.D.shape != (p, m):
        raise ParsidError(
            f"The plant has {plant.n_inputs} input(s) and {plant.n_outputs} output(s), "
            f"but the controller's model has {m} and {p}."
        )
    system = np.block([[plant.A, plant.B], [plant.C, plant.D]])
    constant = np.concatenate([np.zeros(n), plant.y_offset]) - system[:, n:] @ plant.u_offset
    record = np.zeros((len(scenario.load), n + m + 2))
    record[0, :n] = _checks.vector(0.0 if x0 is None else x0, "x0", n)
    affine = np.ascontiguousarray(np.column_stack([system, constant]))
    record[:, -2] = BAD_INPUT  # stays wherever an overflow ends the run
    loop = LinearLoop(affine, scenario.reference, scenario.errors, scenario.load, record)
    problem, controller, observer = _working_copy(mpc)
    control(problem[:], controller[:], observer[:], loop[:], scenario.rows_shown)
    with np.errstate(over="ignore", invalid="ignore"):
        return record, record[:, : n + m] @ system[n:].T + scenario.load @ plant.D.T + constant[n:]


def _run_nonlinear(mpc: MPC, plant: Any, x0: Any, scenario: _Scenario) -> tuple[Array, Array]:
    """Return the rows (x, u, status, iterations) and the outputs."""
    step, output = _functions(plant)
    problem, controller, observer = _working_copy(mpc)
    applied, shown = controller.inputs[APPLIED], scenario.rows_shown
    if x0 is None and not hasattr(plant, "equilibrium"):
        raise ParsidError("Give x0, the plant's first state.")
    x = _checks.floats(plant.equilibrium(applied.copy()) if x0 is None else x0, "x0").ravel()
    record, y = np.zeros((len(scenario.load), len(x) + len(applied) + 2)), np.zeros(scenario.errors.shape)
    for k, row in enumerate(record):
        row[: len(x)] = x
        y[k] = _checks.vector(output(x), f"The plant's output at sample {k}", len(observer.y))
        observer.y[:] = y[k] + scenario.errors[k]
        controller.reference[:shown] = scenario.reference[k : k + shown]
        row[-2] = control(problem[:], controller[:], observer[:], NO_LOOP, shown)
        row[len(x) : -2], row[-1] = applied, problem.state["iterations"][0]
        x = _checks.vector(step(x, applied + scenario.load[k]), f"The plant's state after sample {k}", len(x))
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


def _report(codes: Array) -> None:
    if BAD_INPUT in codes:
        sample = np.argmax(codes == BAD_INPUT)
        raise ParsidError(f"The closed loop is unstable: it overflowed at sample {sample}. Retune the MPC.")
    for code, message in TROUBLE.items():
        if (failed := np.flatnonzero(codes == code)).size:
            warn(f"At {failed.size} of {len(codes)} samples, first at sample {failed[0]}: {message}")
