"""A designed experiment: its spectrum, its signal, and the ellipses that it must fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._plan import Plan
from parsid.design._requirement import RIDGE
from parsid.plot._figure import grid, plain
from parsid.structures._identified import Identified

_SHOWN = 5000  # samples of the signal


def design(
    plan: Plan, signal: Any = None, *, parameters: Sequence[str] | None = None, estimates: Any = None
) -> Figure:
    """Draw a plan's spectrum, and its confidence ellipse beside the application set and white noise's.

    Parameters
    ----------
    plan : Plan
    signal : (samples, inputs) array, optional
        Drawn too; the ellipses are then those of this very sequence.
    parameters : two names, optional
        The plane in which the sets are cut. With more than two parameters the default is the plane of the two
        combinations that white noise estimates worst for the application.
    estimates : (count, n) array, optional
        Parameter values to mark, projected on the plane.

    Examples
    --------
    >>> from parsid.design import FIR, Ellipsoid, design_input
    >>> plan = design_input(FIR([1, 2], noise_variance=1), Ellipsoid([[2, 1], [1, 2]], 100), samples=100)
    >>> len(design(plan, plan.signal()).axes)
    3
    """
    if not isinstance(plan, Plan):
        raise ParsidError(f"Expected the Plan that design_input returns, not {type(plan).__name__}.")
    core = plan._core
    figure, axes = grid(2 if signal is None else 3)
    figure.set_figheight(figure.get_figheight() + 1.5)
    axes[0, 0].get_gridspec().set_height_ratios([1] * (len(axes) - 1) + [1.7])
    _spectrum(axes[0, 0], plan)
    information, powers, samples = plan._information, plan.input_powers, plan.samples
    if signal is not None:
        values = _checks.signal(signal, "signal", channels=core.n_inputs)
        information, powers, samples = (
            plan._played(values - core.u_offset)[1],
            plan.check(values).power,
            len(values),
        )
        axes[1, 0].step(core.dt * np.arange(samples)[:_SHOWN], values[:_SHOWN], where="post", linewidth=0.9)
        title = f"Signal, {samples} samples" + (f" (the first {_SHOWN})" if samples > _SHOWN else "")
        axes[1, 0].set(xlabel="Time", ylabel="Input", title=title)
    totals = samples * information, samples * plan._white_information(powers)
    _ellipses(axes[-1, 0], plan, *totals, parameters, estimates)
    return figure


def _spectrum(panel: Any, plan: Plan) -> None:
    dt, labels = plan._core.dt, [plain(name) for name in plan._core.input_names]
    # Linear near zero and logarithmic above, so that both a constant and the Nyquist frequency show.
    knee = min(np.pi / plan.samples, 0.1) / dt
    if plan.lines is None:
        w = np.r_[0.0, np.geomspace(knee / 10, np.pi / dt, 2000)]
        handles = panel.plot(w, np.diagonal(plan.spectrum(w), axis1=1, axis2=2).real)
    else:
        w, handles = plan.lines[0], []
        for index, powers in enumerate(np.diagonal(plan.lines[1], axis1=1, axis2=2).real.T):
            panel.vlines(w, 0, powers, color=f"C{index}", alpha=0.6)
            handles += panel.plot(w, powers, "o", color=f"C{index}", markersize=4)
    panel.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(knee)), linscale=0.4)
    panel.set(xlim=(-knee / 4, 1.1 * np.pi / dt), ylim=(0, None), xlabel="Frequency (radians per time unit)")
    panel.set(ylabel="Density" if plan.lines is None else "Power", title="Designed spectrum")
    panel.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _plane(
    plan: Plan, need: Array, white: Array, names: Sequence[str] | None
) -> tuple[Array, Array, Array, Sequence[str]]:
    """Return the plane's (r, 2) axes, the (2, n) map from parameter changes to it, its centre and labels."""
    structure, experiment = plan.structure, plan._experiment
    if names is None and len(structure.names) <= 2 and not isinstance(structure, Identified):
        names = structure.names
    if names is not None:
        chosen = [
            structure.names.index(_checks.choice(name, "parameters", structure.names)) for name in names
        ]
        if len(set(chosen)) != min(2, len(structure.names)):
            raise ParsidError(f"parameters must be two different names, not {names!r}.")
        axes, onto = experiment.from_parameters[:, chosen], np.eye(len(structure.names))[chosen]
        centre, labels = structure.parameters[chosen], [plain(name) for name in names]
    else:
        root = np.linalg.cholesky(white + RIDGE * plan.samples * np.eye(len(white))) / np.sqrt(plan._quantile)
        whitening = np.linalg.inv(root)
        worst = np.linalg.eigh(whitening @ need @ whitening.T)[1][:, :-3:-1]
        axes, onto = whitening.T @ worst, worst.T @ root.T @ experiment.from_parameters
        centre, labels = np.zeros(len(onto)), ["Most demanding combination of parameters", "Next combination"]
    spare = 2 - len(centre)  # a single parameter is drawn as a strip
    return (
        np.pad(axes, ((0, 0), (0, spare))),
        np.pad(onto, ((0, spare), (0, 0))),
        np.pad(centre, (0, spare)),
        [*labels, ""],
    )


def _ellipses(
    panel: Any, plan: Plan, designed: Array, white: Array, names: Sequence[str] | None, estimates: Any
) -> None:
    needs = list(plan._requirement.forms()) if plan._applied else []
    axes, onto, centre, labels = _plane(plan, np.sum(needs, axis=0) if needs else designed, white, names)
    curves = [(need, "C2", "-", None if index else "Acceptable") for index, need in enumerate(needs)]
    curves += [(white, "0.5", ":", "White noise, equal power"), (designed, "C0", "--", "Designed")]
    forms = [axes.T @ matrix @ axes / plan._quantile for matrix, *_ in curves]
    scale = np.sqrt(np.diag(forms[-2]))
    scale[scale == 0] = 1.0
    turn = np.linspace(0, 2 * np.pi, 2000)
    extents = []
    for form, (_, colour, style, label) in zip(forms, curves, strict=True):
        values, vectors = np.linalg.eigh(form / np.outer(scale, scale))
        # An unbounded set becomes an ellipse that leaves the picture.
        root = vectors / np.sqrt(np.maximum(values, 1e-5 * max(values[-1], 1.0))) / scale[:, None]
        panel.plot(*(centre[:, None] + root @ [np.cos(turn), np.sin(turn)]), style, color=colour, label=label)
        extents.append(np.linalg.norm(root, axis=1))
    if estimates is not None:
        changes = _checks.matrix(estimates, "estimates", columns=onto.shape[1]) - plan.structure.parameters
        panel.plot(*(centre + changes @ onto.T).T, ".", color="C1", markersize=2, zorder=1, label="Estimates")
    half = 1.15 * np.minimum(np.max(extents, axis=0), 3 * np.minimum(extents[-2], 3 * extents[-1]))
    panel.set(
        xlim=(centre[0] - half[0], centre[0] + half[0]), ylim=(centre[1] - half[1], centre[1] + half[1])
    )
    panel.set(xlabel=labels[0], ylabel=labels[1], title="Confidence regions and the application set")
    panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
