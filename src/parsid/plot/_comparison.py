"""Measured outputs beside the model's."""

from matplotlib.figure import Figure

from parsid.plot._figure import grid, plain
from parsid.validation._validate import Validation


def comparison(validation: Validation) -> Figure:
    """Plot each measured output with the model's."""
    data = validation.data
    figure, axes = grid(data.n_outputs, sharex=True)
    for index, panel in enumerate(axes[:, 0]):
        panel.plot(data.time, data.y[:, index], color="0.5", label="measured")
        panel.plot(
            data.time, validation.predicted[:, index], label=f"model, VAF {validation.vaf[index]:.1f}%"
        )
        panel.set_ylabel(plain(data.output_names[index]))
        panel.legend()
    figure.suptitle(plain(validation.description))
    return figure
