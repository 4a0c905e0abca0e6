"""One path of a model, from one input to one output, and its transfer function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, missing_extra
from parsid._types import Array
from parsid.models._delay import Core, Matrices, add_taps

_ROUNDING = 1e-9  # a leading term that is this small beside the others at Nyquist's frequency


@dataclass(frozen=True, eq=False)
class PathTransfer:
    """numerator / denominator, in falling powers of z or, if ``dt`` is None, of s, behind a dead time.

    ``delay`` is in samples for z, and in time units for s. ``Model.transfer_function`` makes one.

    Examples
    --------
    >>> import parsid
    >>> parsid.Model(0.8, 2, 1, 0).with_delay(3).transfer_function()
    2 / (z - 0.8) z^-3
    """

    numerator: Array
    denominator: Array
    delay: float
    dt: float | None

    def __repr__(self) -> str:
        letter = "s" if self.dt is None else "z"
        top, bottom = (
            series_text(part, [power_text(letter, power) for power in range(len(part))][::-1])
            for part in (self.numerator, self.denominator)
        )
        late = f" exp(-{self.delay:.6g} s)" if self.dt is None else f" z^-{self.delay}"
        return " / ".join(f"({text})" if " " in text else text for text in (top, bottom)) + late * bool(
            self.delay
        )


def power_text(letter: str, power: int) -> str:
    """Return "", "z" or "z^2"."""
    return "" if power == 0 else letter if power == 1 else f"{letter}^{power}"


def series_text(values: Array, powers: Sequence[str], sizes: Sequence[str] | None = None) -> str:
    """Return a sum such as "z - 0.8" without its zero terms. ``sizes`` are the moduli as text."""
    text = ""
    for value, power, size in zip(values, powers, sizes or [f"{abs(v):.6g}" for v in values], strict=True):
        if value:
            sign = (" - " if value < 0 else " + ") if text else "-" * bool(value < 0)
            text += sign + (power if power and size == "1" else f"{size} {power}".rstrip())
    return text or "0"


def channel_number(channel: object, names: Sequence[str], option: str) -> int:
    """Return the number of the channel that a name or a number stands for."""
    if not names:
        raise ParsidError(f"The model has no {option}, so there is no path from an input to an output.")
    if isinstance(channel, str):
        return names.index(channel if channel in names else _checks.choice(channel, option, names))
    return _checks.integer(channel, option, least=0, most=len(names) - 1)


def path_matrices(core: Core, output: int, index: int) -> Matrices:
    """Return the model from one input to one output, without the states and taps that it does not use."""
    A, B, C, D, _ = core.matrices
    own, linked = np.flatnonzero(core.table[:, 0] == index), A != 0
    reached, seen = B[:, own].any(axis=1), C[output] != 0
    for _ in range(len(A)):
        reached, seen = reached | linked @ reached, seen | seen @ linked
    states = np.flatnonzero(reached & seen)
    used = own[B[np.ix_(states, own)].any(axis=0) | (D[output, own] != 0)]
    used, n = used if used.size else own[:1], core.order
    system = core.system[np.ix_(np.r_[states, n + output], np.r_[states, n + used])]
    if not states.size:
        system = np.pad(system, ((1, 0), (1, 0)))
    return add_taps(system, np.zeros((len(system) - 1, 1)), [(0, core.taps[tap][1]) for tap in used], 1)


def polynomials(A: Array, B: Array, C: Array, D: Array, fastest: float) -> tuple[Array, Array]:
    """Return the numerator and denominator of one path; ``fastest`` is the largest |z| or |s| of use."""
    denominator, markov, state = np.poly(A).real, [D[0, 0]], B[:, 0]
    for _ in range(len(A)):
        markov.append(C[0] @ state)
        state = A @ state
    numerator = np.convolve(denominator, markov)[: len(markov)]
    sizes = np.abs(numerator) * (1 / fastest) ** np.arange(len(numerator))
    if not sizes.any():
        return np.zeros(1), np.ones(1)
    numerator = numerator[np.argmax(sizes > _ROUNDING * sizes.max()) :]
    while numerator[-1] == denominator[-1] == 0:
        numerator, denominator = numerator[:-1], denominator[:-1]
    return numerator, denominator


def to_control(model: Any, dt: float) -> Any:
    """Return a linear model's matrices and names as a python-control system; ``dt`` 0 is continuous time."""
    try:
        import control
    except ImportError:
        raise missing_extra("to_control", "control", "control") from None
    if model.n_inputs == 0:
        raise ParsidError("The model has no input. To export its noise model use Model(A, K, C, I).")
    inputs, outputs = ([n.replace(".", "_") for n in ns] for ns in (model.input_names, model.output_names))
    if len(set(inputs)) < len(inputs) or len(set(outputs)) < len(outputs):
        raise ParsidError('Two names differ only in "." and "_". Rename one with model.replace.')
    return control.ss(model.A, model.B, model.C, model.D, dt, inputs=inputs, outputs=outputs)
