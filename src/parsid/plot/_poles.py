"""Poles and zeros in the complex plane."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parsid._types import Array
from parsid.models._continuous import ContinuousModel
from parsid.models._model import Model
from parsid.models._uncertainty import level
from parsid.plot._arguments import linear
from parsid.plot._figure import finish, grid
from parsid.plot._ranges import widely_tapped

_FAR = 2.5  # zeros beyond this would shrink the unit circle
_DECADES = 100.0  # a wider spread of continuous-time poles needs logarithmic axes
_CROWDED, _CLOSE_UP = 0.05, 0.2  # distances from z = 1


def poles(model: Model | ContinuousModel, *, probability: float = 0.95) -> Figure:
    """Plot the poles and transmission zeros with the unit circle, and a close-up if poles crowd near 1.

    The states that hold dead time are left out. With a covariance each pole has confidence limits.

    Parameters
    ----------
    model : Model or ContinuousModel
        In continuous time the plane is that of s, where stable poles lie on the left.
    probability : float
        Of the limits on each pole's real and imaginary part.

    Examples
    --------
    >>> import parsid
    >>> poles(parsid.Model(0.8, 1, 1, 0).with_delay(25)).get_suptitle()
    'Poles and zeros\\n25 poles of dead time at the origin are not drawn'
    """
    probability = level(probability)
    if isinstance(model, ContinuousModel):
        return _continuous(model, probability)
    order = linear(model)._core().order
    registers = model.order - order
    roots = model.poles()[:order].astype(complex)
    countless = widely_tapped(model)
    zeros = np.empty(0, dtype=complex) if countless else model.zeros()
    doubt = np.zeros_like(roots)
    if model.covariance is not None:
        band = model.pole_band(probability=probability)
        roots, doubt = band.value[:order], np.nan_to_num(band.upper - band.value)[:order]
    near = abs(zeros) <= max(_FAR, abs(roots).max())
    distance = abs(roots - 1)
    crowded = ((distance < _CROWDED) & (distance > 1e-9)).any()
    figure, axes = grid(1, 1 + crowded, heights=[3.4])
    # Points gather near z = 1, so that the circle stays round in a close-up.
    circle = np.exp(1j * np.pi * np.linspace(-1, 1, 601) ** 3)
    for panel in axes[0]:
        panel.plot(circle.real, circle.imag, color="0.5", linewidth=0.9)
        panel.set_aspect("equal")
        _plane(panel, roots, zeros[near], doubt, f"{100 * probability:g}% confidence")
    _view(axes[0, 0], 0.0, 1.1 * max(1.0, *abs(roots), *abs(zeros[near])))
    if crowded:
        slow = np.r_[1.0, roots[distance < min(_CLOSE_UP, 30 * distance[distance > 1e-9].min())]]
        left, right = slow.real.min(), slow.real.max()
        _view(axes[0, 1], (left + right) / 2, 1.4 * max((right - left) / 2, slow.imag.max()))
        axes[0, 1].set_title("close-up of the slowest poles", fontsize="medium")
    hidden = [
        f"{count} {one if count == 1 else many} {place}"
        for count, one, many, place in (
            (registers, "pole", "poles", "of dead time at the origin"),
            ((~near).sum(), "zero", "zeros", "far outside the circle"),
        )
        if count
    ]
    hidden += ["the zeros"] * countless
    verb = "is" if registers + (~near).sum() == 1 else "are"
    remark = f"{' and '.join(hidden)} {verb} not drawn" if hidden else ""
    return finish(figure, "Poles and zeros" if model.n_inputs else "Poles", remark)


def _continuous(model: ContinuousModel, probability: float) -> Figure:
    """Draw the s plane, with logarithmic axes if the poles span decades."""
    roots, zeros = model.poles().astype(complex), model.zeros()
    doubt = np.zeros_like(roots)
    if model.covariance is not None:
        band = model.pole_band(probability=probability)
        roots, doubt = band.value, np.nan_to_num(band.upper - band.value)
    reach = _FAR * abs(roots).max() or np.inf
    figure, axes = grid(heights=[3.4])
    panel, near = axes[0, 0], abs(zeros) <= reach
    panel.axvline(0, color="0.5", linewidth=0.9)
    _plane(panel, roots, zeros[near], doubt, f"{100 * probability:g}% confidence", reach)
    for scale, parts in ((panel.set_xscale, abs(roots.real)), (panel.set_yscale, abs(roots.imag))):
        if (parts := parts[parts > _DECADES**-3 * parts.max()]).size and parts.max() > _DECADES * parts.min():
            scale("symlog", linthresh=10 ** np.floor(np.log10(parts.min())))
    remark = "" if near.all() else f"zeros far beyond the poles are not drawn ({(~near).sum()})"
    return finish(figure, "Poles and zeros in continuous time", remark)


def _plane(panel: Any, roots: Array, zeros: Array, doubt: Array, confidence: str, most: float = 100) -> None:
    panel.plot(roots.real, roots.imag, "x", color="C0", markersize=8, markeredgewidth=1.6, label="poles")
    if zeros.size:
        panel.plot(zeros.real, zeros.imag, "o", color="C1", markerfacecolor="none", label="zeros")
    if doubt.any():
        limits = {"xerr": np.minimum(doubt.real, most), "yerr": np.minimum(doubt.imag, most)}
        panel.errorbar(
            roots.real, roots.imag, **limits, fmt="none", alpha=0.3, elinewidth=4, label=confidence
        )
    panel.set(xlabel="Real part", ylabel="Imaginary part")


def _view(panel: Any, centre: float, half: float) -> None:
    panel.set(xlim=(centre - half, centre + half), ylim=(-half, half))
    panel.xaxis.set_major_locator(MaxNLocator(3 if half < 0.01 else 5, steps=[1, 2, 5, 10]))
    panel.ticklabel_format(useOffset=False)
