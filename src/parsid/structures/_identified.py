"""An identified ``Model`` as a structure."""

from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model
from parsid.structures._entries import Entries
from parsid.structures._structure import Structure

_DRIFT = 1e-4  # a pole this near the unit circle outlasts any experiment


def split_drift(d: Array) -> tuple[Array, Array]:
    """Return the poles of a disturbance's denominator that do not decay, and the polynomial of the others."""
    poles = np.roots(np.trim_zeros(d, "b"))
    lasting = np.abs(poles) > 1 - _DRIFT
    return poles[lasting], polynomial(poles[~lasting], len(d)) if lasting.any() else d


def polynomial(roots: Array, terms: int) -> Array:
    """Return the first ``terms`` coefficients of 1, q^-1 and so on of the product of all 1 - root q^-1."""
    return np.r_[np.real(np.poly(roots)), np.zeros(terms)][:terms]


class Identified(Entries):
    """A, B, C, and K and the entries of D that are not zero, all free; dead time and offsets are known.

    The entries outnumber what data can tell by order², the choice of state coordinates. Those directions
    change no response, so a design leaves them out without a warning. The coefficients of a disturbance
    filter are free too, except that its integrators are known: their estimates converge faster than any.
    """

    def __init__(self, model: Model) -> None:
        self._template = core = model.without_delay().replace(covariance=None, info=None)
        arrays = {key: getattr(core, key) for key in "ABCDK"}
        free = {"A": True, "B": True, "C": True, "D": core.D != 0, "K": bool(core.K.any())}
        if model.disturbance is not None:
            self._drifts, decaying = zip(*map(split_drift, model.disturbance.d), strict=True)
            arrays |= {"c": model.disturbance.c[:, 1:], "d": np.array(decaying)[:, 1:]}
            free |= {key: arrays[key] != 0 for key in "cd"}
        super().__init__(arrays, free, None, model.delay)

    def _name(self, key: str, index: tuple[int, ...]) -> str:
        return f"{key}{index[1] + 1}[{index[0]}]" if key in "cd" else super()._name(key, index)

    def _assemble(self, arrays: dict[str, Array]) -> Model:
        fields: dict[str, Any] = {key: arrays[key] for key in "ABCDK"}
        if "c" in arrays:
            c, decaying = (np.column_stack([np.ones(len(arrays[key])), arrays[key]]) for key in "cd")
            d = [
                np.convolve(row, polynomial(drift, len(row)))[: len(row)]
                for row, drift in zip(decaying, self._drifts, strict=True)
            ]
            fields["disturbance"] = Disturbance(c, d)
        return self._template.replace(**fields)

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
