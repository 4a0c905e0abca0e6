"""An identified ``Model`` as a structure."""

from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._delay import locate
from parsid.models._display import dynamic_order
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
    """What ``refine`` fits: A, B, C, and D and K unless they are zero. Dead times and offsets are known.

    The entries outnumber what data can tell, by the choice of state coordinates. Those directions
    change no response, so a design leaves them out without a warning. The coefficients of a disturbance
    filter are free too, except that its integrators are known: their estimates converge faster than any.
    """

    def __init__(self, model: Model) -> None:
        self._template = core = model.without_delay().replace(covariance=None, info=None)
        arrays = {key: getattr(core, key) for key in "ABCDK"}
        free, self._redundant = _fitted_entries(core)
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


def _fitted_entries(model: Model) -> tuple[dict[str, Any], int]:
    """Return a mark on each entry that is fitted, and how many of them at least only choose coordinates.

    States that only delay an input on its way to some outputs are known, and each path keeps its own zeros.
    """
    core, places = locate(*model._matrices)
    if dynamic_order(core) != core.order:  # the registers are a filter's own states, as in an FIR
        core, places = locate(*model._matrices, tapped=False)
    n, paths, fitted = model.order, len(core.taps) > model.n_inputs, core.system != 0
    if not paths:
        fitted[: core.order] = fitted[:, : core.order] = True
        fitted[core.order :, core.order :] = model.D.any()
    free, gain = np.zeros(model._system.shape, dtype=bool), np.zeros(model.K.shape, dtype=bool)
    free[np.ix_([*places.states, *range(n, len(free))], places.states + places.columns)] = fitted
    gain[places.states] = model.K.any()
    marks = {"A": free[:n, :n], "B": free[:n, n:], "C": free[n:, :n], "D": free[n:, n:], "K": gain}
    return marks, core.order if paths else core.order**2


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
