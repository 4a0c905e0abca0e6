"""An identified ``Model`` as a structure."""

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._model import Model
from parsid.structures._entries import Entries
from parsid.structures._structure import Structure


class Identified(Entries):
    """A, B, C, and K and the entries of D that are not zero, all free; dead time and offsets are known.

    The entries outnumber what data can tell by order², the choice of state coordinates. Those directions
    change no response, so a design leaves them out without a warning.
    """

    def __init__(self, model: Model) -> None:
        self._template = core = model.without_delay().replace(covariance=None, info=None)
        free = {"A": True, "B": True, "C": True, "D": core.D != 0, "K": bool(core.K.any())}
        super().__init__({key: getattr(core, key) for key in "ABCDK"}, free, None, model.delay)

    def _assemble(self, arrays: dict[str, Array]) -> Model:
        return self._template.replace(**arrays)

    def _argument(self, parameters: Array) -> Model:
        return self.model(parameters)


def as_structure(model: object) -> Structure:
    """Return the structure that a user's first argument stands for."""
    if isinstance(model, Structure):
        return model
    if not isinstance(model, Model):
        raise ParsidError(
            f"Expected a linear Model or a structure such as design.OutputError, not {type(model).__name__}."
        )
    if model.noise_covariance is None or not (np.diag(model.noise_covariance) > 0).all():
        raise ParsidError(
            "The model does not say how noisy the measurements are. Set the variance of its innovations "
            "with model.replace(noise_covariance=...)."
        )
    return Identified(model)
