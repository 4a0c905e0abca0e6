"""What every kind of model shares: names, a sample time, a record of its origin, and a file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array, FilePath
from parsid.data._data import Data, aligned, channel_names, require_data


class BaseModel(ABC):
    """A discrete-time model that can be simulated, validated and saved."""

    _kind: ClassVar[str]
    """The model file's name for the class."""

    _fields: ClassVar[tuple[str, ...]]
    """The constructor's arguments, each also an attribute; together they are the whole model."""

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
        if not isinstance(info, Mapping | None):
            raise ParsidError(f"info must be a dict, not {type(info).__name__}.")
        self.info: dict[str, Any] = plain(info or {})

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

    @abstractmethod
    def simulate(self, u: Any, x0: Any = None) -> Array:
        """Return the (samples, outputs) response to ``u``."""

    @abstractmethod
    def _track(self, run: Data, horizon: int | None) -> Array:
        """Return one run's prediction (simulation for None) from the initial state that fits it best.

        A model that diverges may return values that are not finite.
        """

    def _outgrows(self, data: Data) -> bool:
        """Say whether the model is known to be too unstable for a simulation of ``data`` to mean anything."""
        return False

    def _matching(self, data: object) -> Data:
        """Return ``data`` with its channels in this model's order, or say why the two do not belong."""
        return aligned(require_data(data), self.input_names, self.output_names, self.dt, "the model")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some of the constructor's arguments changed.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.8, 1, 1, 0).replace(dt=0.1).dt
        0.1
        """
        return type(self)(**{**{name: getattr(self, name) for name in self._fields}, **changes})

    def save(self, path: FilePath) -> None:
        """Write the model as JSON that ``parsid.load`` reads back exactly. The write is atomic.

        Examples
        --------
        >>> import parsid
        >>> parsid.Model(0.8, 1, 1, 0).save("plant.json")
        """
        from parsid.models._file import save

        save(self, path)


def require_model(model: object) -> BaseModel:
    """Return ``model`` if it is a model of any kind."""
    if not isinstance(model, BaseModel):
        raise ParsidError(f"Expected a Model, not {type(model).__name__}. The model comes before the data.")
    return model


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
