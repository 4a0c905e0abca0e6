"""A linear model in words, for the prompt, the terminal and notebooks."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np

from parsid.data._data import describe_channels

if TYPE_CHECKING:
    from parsid.models._model import Model


def describe_order(model: "Model") -> str:
    """Return "2", or "27 (2, and 25 for dead time)"."""
    delay = sum(model.delay)
    return f"{model.order} ({model.order - delay}, and {delay} for dead time)" if delay else str(model.order)


def describe_poles(model: "Model") -> list[str]:
    """Return one phrase for each real pole or complex pair, with its meaning in time."""
    phrases = []
    for pole in model.without_delay().poles().astype(complex):
        if pole.imag < 0:
            continue
        where = f"{pole.real:.4g} +- {pole.imag:.4g}j" if pole.imag else f"{pole.real:.6g}"
        rate = np.log(pole) / model.dt if abs(pole) > 1e-12 else complex(-np.inf)
        if abs(abs(pole) - 1) < 1e-9:
            where += " (undamped)" if rate.imag else " (integrator)"
        elif abs(pole) > 1:
            where += " (unstable)"
        elif pole.imag and abs(pole) > 1e-12:
            where += f" (period {2 * np.pi / rate.imag:.3g}, damping {-rate.real / abs(rate):.2g})"
        elif pole.real > 1e-12:
            where += f" (time constant {-1 / rate.real:.4g})"
        phrases.append(where)
    return phrases


def facts(model: "Model") -> dict[str, list[str]]:
    """Return the lines that describe ``model``, under their headings."""
    gain, inputs, outputs = model.gain(), model.input_names, model.output_names
    operating = zip(inputs + outputs, [*model.u_offset, *model.y_offset], strict=True)
    lines = {
        "poles": describe_poles(model),
        "gain": [
            f"{u} -> {y}: {gain[i, j]:.4g}" for i, y in enumerate(outputs) for j, u in enumerate(inputs)
        ],
        "dead time": [
            f"{name}: {samples} sample{'s' * (samples > 1)}"
            + (f" ({samples * model.dt:g})" if model.dt != 1 else "")
            for name, samples in zip(inputs, model.delay, strict=True)
            if samples
        ],
        "offsets": [", ".join(f"{name} = {value:.6g}" for name, value in operating)],
    }
    if not (model.u_offset.any() or model.y_offset.any()):
        del lines["offsets"]
    return {heading: items for heading, items in lines.items() if items}


def title(model: "Model") -> str:
    """Return the one-line description."""
    origin = f", by {model.info['method']}" if "method" in model.info else ""
    channels = describe_channels(model.input_names, model.output_names)
    return f"Model of order {describe_order(model)}: {channels}, dt={model.dt:g}{origin}"


def text(model: "Model") -> str:
    """Return the title with the facts under it."""
    lines = [
        f"  {heading if index == 0 else '':<10}{item}"
        for heading, items in facts(model).items()
        for index, item in enumerate(items)
    ]
    return "\n".join([title(model), *lines])


def html(model: "Model") -> str:
    """Return the same as a table, with the user's names escaped."""
    cell = 'style="text-align:left;vertical-align:top"'
    rows = "".join(
        f"<tr><th {cell}>{heading}</th><td {cell}>{'<br>'.join(map(escape, items))}</td></tr>"
        for heading, items in facts(model).items()
    )
    # The classes stop notebooks from typesetting a name with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title(model))}</b><table>{rows}</table></div>'
    )
