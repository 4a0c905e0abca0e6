"""Taking a plant as python-control or SciPy describes it."""

from typing import Any

import numpy as np
from scipy import linalg

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._model import Model, require_linear
from parsid.numerics._sampling import sample


def is_foreign(system: object) -> bool:
    """Say whether ``system`` is of a class of python-control or of scipy.signal."""
    return any(kind.__module__.startswith(("control.", "scipy.signal.")) for kind in type(system).__mro__)


def as_model(system: Any, dt: float | None = None) -> Model:
    """Return ``system`` as a Model. One in continuous time is sampled every ``dt``, with its inputs held."""
    dt = None if dt is None else _checks.number(dt, "dt", above=0)
    model = _convert(system, dt) if is_foreign(system) else require_linear(system)
    if dt is not None and not np.isclose(model.dt, dt, rtol=1e-6, atol=0):
        raise ParsidError(f"dt is {dt:g}, but the model is already sampled every {model.dt:g}. Leave dt out.")
    return model


def _convert(system: Any, dt: float | None) -> Model:
    try:
        A, B, C, D = _matrices(system)
    except (AttributeError, TypeError, ValueError) as error:
        raise ParsidError(
            f"This {type(system).__name__} has no state-space form ({error}). "
            "Give a linear system with no more zeros than poles."
        ) from None
    if len(A) == 0:  # a pure gain
        A, B, C = np.zeros((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
    if system.dt:
        dt = (dt or 1.0) if system.dt is True else system.dt
    elif dt is None:
        raise ParsidError("The system is in continuous time. Give dt, the time between samples.")
    else:
        A, B, C, D = sample(A * dt, B * dt, C, D, np.zeros(B.shape[1]))
    inputs, outputs = (getattr(system, f"{side}_labels", None) for side in ("input", "output"))
    return Model(A, B, C, D, dt=dt, input_names=inputs, output_names=outputs)


def _matrices(system: Any) -> tuple[Array, ...]:
    if hasattr(system, "input_labels") and hasattr(system, "den"):
        return _realise(system.num, system.den)
    space = system if hasattr(system, "A") else system.to_ss()
    return tuple(_checks.floats(getattr(space, name), name) for name in "ABCD")


def _realise(numerators: Any, denominators: Any) -> tuple[Array, ...]:
    """Return a matrix of transfer functions with states for each entry. python-control needs Slycot."""
    from scipy.signal import tf2ss

    D, parts = np.zeros((len(numerators), len(numerators[0]))), []
    for i, j in np.ndindex(D.shape):
        if np.any(numerators[i][j]):
            A, B, C, direct = tf2ss(numerators[i][j], denominators[i][j])
            D[i, j] = direct.item()
            if len(denominators[i][j]) > 1:
                parts.append((A, B * np.eye(D.shape[1])[j], np.eye(len(D))[:, [i]] * C))
    if not parts:
        return np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), D
    A, B, C = zip(*parts, strict=True)
    return linalg.block_diag(*A), np.vstack(B), np.hstack(C), D
