"""The arrays and compiled calls behind one ``MPC``."""

import copy
from typing import Any, Self

import numpy as np

from parsid._types import Array
from parsid.control._channels import Channels
from parsid.control._formulation import Specification, formulate
from parsid.control._observer import Observer
from parsid.numerics._threads import single_threaded
from parsid.solvers._mpc import _sample as at
from parsid.solvers._mpc._planners import Call, DensePlanner, StagedPlanner, choose_planner
from parsid.solvers._mpc._riccati import STALLED
from parsid.solvers._mpc._sample import Controller
from parsid.solvers._mpc._staged import Prediction


class ControlEngine:
    """A controller's signals, its observer once it has one, and its planner once it has planned.

    ``y``, ``reference``, ``forecast``, ``reported`` and ``applied`` are views of the kernels' arrays.
    """

    def __init__(self, channels: Channels, spec: Specification, settings: Array, automatic: bool) -> None:
        self.channels, self.settings, self.automatic = channels, settings, automatic
        model, measured = channels.steered, channels.measured
        (n, m), p, q = model.B.shape, model.n_outputs, len(measured)
        self.observer: Observer | None = None
        self.planner: DensePlanner | StagedPlanner | None = None
        self.problem, self.readout, self.shifts = formulate(model, spec, settings.copy())
        rows = at.AHEAD + spec.horizon + 1
        self.controller = Controller(
            inputs=np.tile(model.u_offset, (at.REPORTED + 1, 1)),
            outputs=np.tile(model.y_offset, (rows, 1)),
            feed=np.tile(channels.model.u_offset[measured], (rows, 1)),
            maps=np.zeros((0, 0, n + p)),
            memory=np.zeros((3, n + p + m + 2 * q)),
            watch=np.zeros(5),
            plan=np.zeros((spec.horizon, m + p)),
        )
        self.latest: Any = None  # the last plan, or the status of a step whose plan has not been asked for
        self._at_rest = False
        self._started_as: bool | None = None
        self.x = np.zeros(n)
        self._set_limits(spec)
        self._bind()

    def _set_limits(self, spec: Specification) -> None:
        self.spec = spec
        self.controller.inputs[at.LOWEST : at.PREVIOUS] = *spec.u_bounds, *spec.move_bounds

    def _bind(self) -> None:
        inputs, outputs, feed = self.controller[:3]
        self.y, self.reference, self.forecast = outputs[at.LATEST], outputs[at.AHEAD :], feed[at.AHEAD :]
        self.set_point, self.reported, self.applied = (
            outputs[at.AHEAD],
            inputs[at.REPORTED],
            inputs[at.APPLIED],
        )
        self.watch, self.u_prev = self.controller.watch, inputs[at.PREVIOUS]
        self.step: Call = self._first_step
        self.solve: Call = self._first_solve

    @single_threaded()
    def _first_step(self, references: int, forecasts: int) -> int:
        """Take a step while there is no estimate yet, or no compiled call to take it with."""
        self.prepare_start()
        step = self.ready().bind(self.controller, True)
        status = step(references, forecasts)
        if self.watch[at.PHASE] == at.RUNNING:
            self.step = step
        return status

    @single_threaded()
    def _first_solve(self, references: int, forecasts: int) -> int:
        self.solve = self.ready().bind(self.controller, False)
        return self.solve(references, forecasts)

    def solve_from_given(self, references: int, forecasts: int) -> int:
        """Plan from ``x`` and ``u_prev``, with no disturbance but the measured ones in ``forecast``."""
        inputs, _, feed, maps, memory, _, _ = self.controller
        start, begin, m = memory[at.START], maps.shape[2], len(self.u_prev)
        start.fill(0.0)
        self.y.fill(0.0)  # or a refused measurement would be refused again
        start[: len(self.x)] = self.x
        np.subtract(self.u_prev, inputs[at.OFFSET], start[begin : begin + m])
        if feed.size:
            if not forecasts:
                feed[at.AHEAD] = feed[at.OFFSET]
            start[begin + m : begin + m + feed.shape[1]] = feed[at.AHEAD] - feed[at.OFFSET]
        return self.solve(references, forecasts)

    def expected_state(self) -> Array:
        """Return the model's state at the next step, if the last input is applied."""
        inputs, _, feed, maps, memory, watch, _ = self.controller
        w, n = memory[at.OBSERVED].copy(), len(self.x)
        if watch[at.PHASE] != at.RUNNING:
            return w[:n]
        now = feed[at.LATEST] - feed[at.OFFSET]
        w[maps.shape[2] :] = np.concatenate([self.applied - inputs[at.OFFSET], now, now])
        return w @ maps[at.RUNNING, : len(w), :n]

    def prediction(self) -> Prediction:
        """Return how the reference and the disturbances enter the problem."""
        p, feed = len(self.y), self.channels.feed
        if self.observer is None:
            forecast = np.vstack([np.zeros((p, len(feed))), feed.T])
        else:
            forecast = self.observer.forecast()
        effects = np.zeros((self.spec.horizon + 2, forecast.shape[1] + feed.shape[1]))
        drifting = np.asarray(self.shifts[:, 1 + 2 * p :].any(axis=1))
        return Prediction(self.readout, self.shifts, drifting, np.ascontiguousarray(forecast), effects)

    def ready(self) -> DensePlanner | StagedPlanner:
        """Return the planner, which is made when it is first needed."""
        if self.planner is None:
            self.planner = choose_planner(self.problem, self.controller, self.prediction(), self.automatic)
        return self.planner

    def _replan(self) -> None:
        """Replace the planner, and hand on its warm start."""
        old, self.planner = self.planner, None
        self._bind()
        if old is not None:
            self.ready().inherit(old)

    def observe_with(self, observer: Observer) -> None:
        """Install the observer, whose disturbances are from now on part of every prediction."""
        maps, self.observer = observer.maps(), observer
        self.controller.inputs[at.UNIT] = observer.scaled.u_unit
        self.controller.outputs[at.UNIT] = observer.scaled.y_unit
        memory = np.zeros((3, maps.shape[1] - len(self.y)))
        self.controller = self.controller._replace(maps=maps, memory=memory)
        self._replan()

    def prepare_start(self) -> None:
        """Choose how the first measurement sets the estimates, as ``Observer.start`` describes."""
        if self.observer is not None and self.watch[at.PHASE] == at.UNSET:
            at_rest = self._at_rest or bool(np.isfinite(self.reported).any())
            if at_rest != self._started_as:
                self.controller.maps[at.UNSET], self._started_as = self.observer.start(at_rest), at_rest

    def respecify(self, spec: Specification) -> None:
        """Change the weights and limits. The observer and the warm start stay."""
        self.problem, self.readout, self.shifts = formulate(self.channels.steered, spec, self.settings.copy())
        self._set_limits(spec)
        self._replan()

    def forget(self, u_prev: Array, x: Array | None, at_rest: bool) -> None:
        """Start afresh after the input ``u_prev``, in the state ``x`` if that is known."""
        inputs, outputs, feed, _, memory, watch, _ = self.controller
        inputs[at.APPLIED], inputs[at.REPORTED], outputs[at.FIRST_REFERENCE] = u_prev, np.nan, np.nan
        feed[at.LATEST], memory[:], watch[:] = feed[at.OFFSET], 0.0, 0.0
        if x is not None:
            memory[at.OBSERVED, : len(x)], watch[at.PHASE] = x, at.GIVEN
        if self.planner is not None:
            self.planner.forget()
        self.latest, self._at_rest = None, at_rest
        self._bind()

    def recover(self, status: int, references: int, forecasts: int, stepped: bool) -> int:
        """If the dense planner has stalled, plan again with the staged one, which then stays."""
        if status != STALLED or not self.stage():
            return status
        status = self.solve(references, forecasts)
        if stepped:
            self.applied[:] = self.controller.plan[0, : len(self.applied)]
        return status

    def stage(self) -> bool:
        """Change from the dense planner to the staged one. Return False if that is already in use."""
        if not isinstance(self.planner, DensePlanner):
            return False
        self.planner = StagedPlanner(self.problem, self.prediction()).copy()
        self._bind()
        return True

    def copy(self) -> Self:
        """Return an engine that goes on from here by itself."""
        planner, twin = self.ready(), copy.copy(self)
        twin.controller, twin.planner = Controller(*map(np.copy, self.controller)), planner.copy()
        twin._bind()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("step", "solve")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()
