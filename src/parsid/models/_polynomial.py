"""ARX, ARMAX, output-error and Box-Jenkins models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._limits import MAX_DELAY
from parsid.models._delay import add_taps
from parsid.models._display import with_error
from parsid.models._disturbance import Disturbance
from parsid.models._family import SHARED_FIELDS, FamilyModel
from parsid.models._polynomial_form import PolynomialForm
from parsid.models._transfer import power_text, series_text


class PolynomialModel(FamilyModel):
    """A ``Model`` given by polynomials in the delay 1/q, between deviations from the offsets.

    ::

        A(q) y = B(q) / F(q) u + C(q) / D(q) e

    Parameters
    ----------
    polynomials : dict
        "A", "B", "C", "D" and "F" in powers of 1/q from 0. One that is left out is 1; without B there is no
        input. All but B start with 1, and A or F must be 1. With one input and one output each is flat.
        Otherwise A is (outputs, outputs, terms) and starts with the identity, B and F are
        (outputs, inputs, terms), and C and D are (outputs, terms).
    parameter_covariance : square array, optional
        Of the coefficients of A, B and F, output by output, without those that are 0 or a leading 1.
    dt, u_offset, y_offset, input_names, output_names, noise_covariance, info
        As for ``Model``.

    Examples
    --------
    >>> PolynomialModel({"A": [1, -0.8], "B": [0, 0, 1]}).step(4)[:, 0, 0]
    array([0. , 0. , 1. , 1.8])
    """

    _kind = "polynomial"
    _fields = ("polynomials", *SHARED_FIELDS)
    _noun = "Polynomial model"

    def __init__(
        self,
        polynomials: Mapping[str, Any],
        *,
        parameter_covariance: Any = None,
        dt: float = 1.0,
        u_offset: Any = 0.0,
        y_offset: Any = 0.0,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        noise_covariance: Any = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        self._arrays = arrays = _checked(polynomials)
        (p, m, _), (na, nf, nc) = arrays["B"].shape, (_degree(arrays[key]) for key in "AFC")
        if na.any() and nf.any():
            raise ParsidError("Give A or F, not both. To have both, multiply F and D by A.")
        nk = np.argmax(arrays["B"] != 0, axis=-1)
        nb = (_degree(arrays["B"]) - nk + 1) * arrays["B"].any(axis=-1)
        # With A the noise passes through the plant's poles, and C is part of K.
        self._form = form = PolynomialForm(na, nb, nf, nk, nc * na.any())
        if form.order > MAX_DELAY:
            raise ParsidError(f"The polynomials need {form.order} states, over the limit of {MAX_DELAY}.")
        c, values = np.ones((p, 1)) if na.any() else arrays["C"], form.coefficients(arrays)
        system, width = form.system(values), form.order + len(form.taps)
        super().__init__(
            *add_taps(system[:, :width], system[: form.order, width + 1 :], form.taps, m),
            dt=dt,
            u_offset=u_offset,
            y_offset=y_offset,
            input_names=input_names,
            output_names=output_names,
            noise_covariance=noise_covariance,
            disturbance=Disturbance(c, arrays["D"]) if c[:, 1:].any() or arrays["D"][:, 1:].any() else None,
            info=info,
        )
        self._free = np.flatnonzero(values[: form.plant_size])
        if parameter_covariance is not None:
            steps = np.diag(np.abs(values))[self._free]
            changes = (form.system(values + steps) - system)[:, :, :width]
            self._set_covariance(parameter_covariance, changes / steps.sum(axis=1)[:, None, None])
        self._freeze()

    @property
    def polynomials(self) -> dict[str, Array]:
        """A, B, C, D and F in powers of 1/q from 0, shaped as the constructor takes them."""
        flat = self.n_outputs == 1 and self.n_inputs <= 1
        return {key: array.flatten() if flat else array.copy() for key, array in self._arrays.items()}

    def _own_facts(self) -> dict[str, list[str]]:
        errors = np.zeros(self._form.size)
        if self.parameter_covariance is not None:
            errors[self._free] = np.sqrt(self.parameter_covariance.diagonal())
        spreads, facts = self._form.polynomials(errors), dict[str, list[str]]()
        for key, array in self._arrays.items():
            if key != "B" and not array[..., 1:].any():
                continue
            sources, facts[f"{key}(q)"] = self.output_names if key == "A" else self.input_names, []
            for place in np.ndindex(array.shape[:-1]):
                doubts = np.zeros(array.shape[-1])
                if key in "ABF":
                    known = spreads[key][place]
                    doubts[: len(known)] = known
                    doubts[0] *= key == "B"
                name = " -> ".join([*(sources[j] for j in place[1:]), self.output_names[place[0]]])
                facts[f"{key}(q)"].append(
                    f"{name}: " * (array[..., 0].size > 1) + _text(array[place], doubts)
                )
        return facts


def _text(values: Array, errors: Array) -> str:
    sizes = [with_error(abs(value), error) for value, error in zip(values, errors, strict=True)]
    powers = [power_text("q", -power) for power in range(len(values))]
    return series_text(values, powers, [f"({size})" if " " in size else size for size in sizes])


def _degree(array: Array) -> Array:
    return ((array != 0) * np.arange(array.shape[-1])).max(axis=-1)


def _checked(polynomials: object) -> dict[str, Array]:
    """Return all five polynomials with their axes for outputs and sources."""
    if not isinstance(polynomials, Mapping) or not polynomials or not polynomials.keys() <= set("ABCDF"):
        raise ParsidError('polynomials must be a dict with some of the keys "A", "B", "C", "D" and "F".')
    given = {key: np.atleast_1d(_checks.floats(value, key)) for key, value in polynomials.items()}
    given = {key: array for key, array in given.items() if array.size}
    p = max((len(array) for array in given.values() if array.ndim > 1), default=1)
    m = 0 if "B" not in given else given["B"].shape[1] if given["B"].ndim == 3 else 1
    leading = {"A": np.eye(p), "B": np.zeros((p, m)), "C": np.ones(p), "D": np.ones(p), "F": np.ones((p, m))}
    arrays = {}
    for key, lead in leading.items():
        array = given.get(key, lead[..., None])
        array = array.reshape(*lead.shape, -1) if array.ndim == lead.size == 1 else array
        if array.shape[:-1] != lead.shape:
            shape = ", ".join(map(str, lead.shape))
            raise ParsidError(f"{key} must have shape ({shape}, terms), not {array.shape}.")
        if key != "B" and (array[..., 0] != lead).any():
            raise ParsidError(f"{key} must start with {'the identity' if key == 'A' and p > 1 else 1}.")
        arrays[key] = array
    return arrays
