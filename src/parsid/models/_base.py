"""What every kind of model shares: names, a sample time, a record of its origin, and a file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array, FilePath
from parsid.data._data import Data, aligned, channel_names, require_data
from parsid.models import _format
from parsid.models._disturbance import Disturbance

KINDS: dict[str, type["StoredModel"]] = {}
"""Every class that has a ``_kind`` of its own, under that name."""


class StoredModel(ABC):
    """A model in discrete or continuous time, with names, a record of its origin and a file."""

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    info: dict[str, Any]

    _kind: ClassVar[str]
    """The model file's name for the class."""

    _fields: ClassVar[tuple[str, ...]]
    """The constructor's arguments, each also an attribute; together they are the whole model."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_kind" in vars(cls):
            KINDS[cls._kind] = cls

    @property
    @abstractmethod
    def order(self) -> int:
        """Number of states."""

    @property
    def n_inputs(self) -> int:
        """Number of inputs."""
        return len(self.input_names)

    @property
    def n_outputs(self) -> int:
        """Number of outputs."""
        return len(self.output_names)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some of the constructor's arguments changed.

        Changing a matrix of the dynamics drops ``covariance``, which no longer describes it.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.8, 1, 1, 0).replace(dt=0.1).dt
        0.1
        """
        if changes.keys() & set("ABCDF"):
            changes.setdefault("covariance", None)
        return type(self)(**{**{name: getattr(self, name) for name in self._fields}, **changes})

    def save(self, path: FilePath) -> None:
        """Write the model as JSON that ``parsid.load`` reads back exactly. The write is atomic.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.8, 1, 1, 0).save("plant.json")
        """
        # Rebuilding checks arrays changed in place, so that a file which cannot be loaded is never written.
        model = self.replace()
        _format.write(self._kind, {name: plain(model._stored(name)) for name in self._fields}, path)

    def _stored(self, field: str) -> Any:
        """Return a field as the file holds it, which the constructor must accept."""
        value = getattr(self, field)
        return {"c": value.c, "d": value.d} if isinstance(value, Disturbance) else value


class BaseModel(StoredModel):
    """A discrete-time model that can be simulated, validated and saved."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        dt: float,
        input_names: Sequence[str] | None,
        output_names: Sequence[str] | None,
        info: Mapping[str, Any] | None,
    ) -> None:
        self.dt = _checks.number(dt, "dt", above=0)
        self.input_names = channel_names(input_names, inputs, "input")
        self.output_names = channel_names(output_names, outputs, "output")
        self.info = checked_info(info)

    def simulate(self, u: Any, x0: Any = None) -> Array:
        """Return the (samples, outputs) response to ``u`` from the state ``x0`` (default: zero, at rest).

        ``u`` is (samples, inputs), or a ``Data`` whose runs are simulated one by one.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.5, 1, 1, 0, y_offset=20).simulate([1, 1, 1])[:, 0]
        array([20. , 21. , 21.5])
        """
        if u is None:
            raise ParsidError("u is None. Without inputs, give numpy.empty((samples, 0)) to set the length.")
        runs = [run.u for run in self._matching(u).runs] if isinstance(u, Data) else [u]
        outputs = []
        for run, start in zip(runs, self._starts(x0, len(runs)), strict=True):
            inputs = _checks.signal(run, "u", channels=self.n_inputs, gaps=True)
            if np.isnan(inputs).any():
                raise ParsidError("u has missing samples. Fill them with parsid.fill(data) to simulate.")
            outputs.append(self._outputs(inputs, None, start))
        return warn_of_overflow(np.concatenate(outputs), "simulation")

    def predict(self, data: Data, horizon: int = 1, *, x0: Any = None) -> Array:
        """Return each output as predicted from the outputs ``horizon`` or more samples before it.

        The result is shaped like ``data.y``. Every run starts from ``x0``, (order,) or (runs, order), by
        default zero. Missing outputs are skipped. A linear model first estimates missing inputs from the
        whole run; a quadratic one interpolates them.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.5, 1, 1, 0, K=0.5).predict(parsid.Data([0, 0, 0], [4, 2, 1]))[:, 0]
        array([0., 2., 1.])
        """
        horizon, runs = _checks.integer(horizon, "horizon"), self._matching(data).runs
        outputs = [
            self._outputs(self._inputs(run.u, run.y), run.y, start, horizon)
            for run, start in zip(runs, self._starts(x0, len(runs)), strict=True)
        ]
        return warn_of_overflow(np.concatenate(outputs), "prediction")

    @np.errstate(over="ignore", invalid="ignore")
    def initial_state(self, data: Data, *, horizon: int | None = None) -> Array:
        """Return the ``x0`` that best explains ``data``: (order,), or (runs, order) for several runs.

        It is fitted so that ``simulate(data.u, x0)`` follows the outputs. With a ``horizon``, or if the
        model is too unstable to simulate for so long, it is fitted to the one-step prediction. Gaps are
        allowed.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.5, 1, 1, 0).initial_state(parsid.Data([0, 0, 0], [4, 2, 1])).round(6)
        array([4.])
        """
        data = self._matching(data)
        if horizon is not None:
            _checks.integer(horizon, "horizon")
        if any(np.isnan(run.y).all() for run in data.runs):
            raise ParsidError("A run has no measured output, so nothing shows its initial state.")
        corrected = horizon is not None or self._outgrows(data)
        starts = [self._fit_start(self._inputs(run.u, run.y), run.y, corrected) for run in data.runs]
        return (starts[0] if len(starts) == 1 else np.array(starts))[..., : self.order]

    def _starts(self, x0: Any, runs: int) -> Array:
        given = _checks.floats(0.0 if x0 is None else x0, "x0")
        if runs > 1 and given.ndim == 2:
            return _checks.matrix(given, "x0", runs, self.order)
        return np.tile(_checks.vector(given, "x0", self.order), (runs, 1))

    @abstractmethod
    def _outputs(self, u: Array, y: Array | None, x0: Array, horizon: int = 1) -> Array:
        """Return one run's prediction from ``x0``; without ``y``, its simulation."""

    @abstractmethod
    def _inputs(self, u: Array, y: Array) -> Array:
        """Return one run's inputs with the missing ones estimated."""

    @abstractmethod
    def _fit_start(self, u: Array, y: Array, corrected: bool) -> Array:
        """Return the ``x0`` for ``_outputs`` that best simulates one run or, if ``corrected``, predicts it.

        The states of a disturbance filter may follow the model's own.
        """

    def _track(self, run: Data, horizon: int | None) -> Array:
        """Return one run's prediction (simulation for None) from the initial state that fits it best.

        A model that diverges may return values that are not finite.
        """
        u = self._inputs(run.u, run.y)
        return self._outputs(
            u, run.y if horizon else None, self._fit_start(u, run.y, bool(horizon)), horizon or 1
        )

    def _outgrows(self, data: Data) -> bool:
        """Say whether the model is known to be too unstable for a simulation of ``data`` to mean anything."""
        return False

    def _matching(self, data: object) -> Data:
        """Return ``data`` with its channels in this model's order, or say why the two do not belong."""
        return aligned(require_data(data), self.input_names, self.output_names, self.dt, "the model")


def checked_info(info: object) -> dict[str, Any]:
    """Return a copy of ``info`` as a file would hold it."""
    if not isinstance(info, Mapping | None):
        raise ParsidError(f"info must be a dict, not {type(info).__name__}.")
    return plain(info or {})


def refuse_continuous(model: object) -> None:
    """Say how to get a discrete-time model, if ``model`` is in continuous time."""
    if isinstance(model, StoredModel) and not isinstance(model, BaseModel):
        raise ParsidError(
            "This needs a discrete-time Model, not a ContinuousModel. Sample it first: model.sample(dt), or "
            "--sample-time for parsid tune and --dt for parsid export."
        )


def require_model(model: object) -> BaseModel:
    """Return ``model`` if it is a model of any kind."""
    refuse_continuous(model)
    if not isinstance(model, BaseModel):
        raise ParsidError(f"Expected a Model, not {type(model).__name__}. The model comes before the data.")
    return model


def warn_of_overflow(response: Array, what: str) -> Array:
    """Return ``response``, whose axis 0 is time, with a warning if it is not finite."""
    if not np.isfinite(response).all():
        first = np.argwhere(~np.isfinite(response))[0, 0]
        warn(f"The {what} is unstable and overflows from sample {first} on.")
    return response


def plain(value: Any) -> Any:
    """Return ``value`` in JSON's own types, so that it is the same after saving; NaN and inf become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return value if isinstance(value, int | None) else str(value)
