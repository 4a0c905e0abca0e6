"""A tuned loop's responses to steps of the set point and of the load."""

from matplotlib.figure import Figure

from parsid._errors import ParsidError
from parsid.control._pid._controller import PID
from parsid.plot._figure import finish, grid, label
from parsid.plot._traces import TimeAxis


def pid(*controllers: PID) -> Figure:
    """Plot the output and the input after a unit step of the set point, and of a load on the input.

    Parameters
    ----------
    controllers : PID
        One or more results of ``tune_pid``, to compare.

    Examples
    --------
    >>> import parsid
    >>> len(pid(parsid.tune_pid(parsid.ProcessModel(2, [5], 1, dt=0.1))).axes)
    4
    """
    if not controllers or not all(isinstance(each, PID) for each in controllers):
        raise ParsidError("Pass one or more controllers from parsid.tune_pid.")
    figure, axes = grid(2, 2, sharex=True)
    for index, each in enumerate(controllers):
        time, *signals = each.responses()
        name = f"{each.method} {'PID' if each.kd else 'PI'}, peak sensitivity {each.margins.sensitivity:.3g}"
        name = f"{index + 1}: {name}" if len(controllers) > 1 else name
        for panel, signal in zip(axes.T.flat, signals, strict=True):
            TimeAxis([len(time)], time[1]).line(panel, signal, color=f"C{index}", linewidth=1.4, label=name)
    for column, (title, target) in enumerate((("Set-point step", 1.0), ("Load step on the input", 0.0))):
        axes[0, column].set_title(title, fontsize="medium")
        axes[0, column].axhline(target, color="0.15", linewidth=0.8, linestyle="--")
        axes[1, column].set_xlabel("Time")
    axes[0, 0].set_ylabel(label(controllers[0].output_name))
    axes[1, 0].set_ylabel(label(controllers[0].input_name))
    return finish(figure, "Closed-loop responses to unit steps, as changes from the operating point")
