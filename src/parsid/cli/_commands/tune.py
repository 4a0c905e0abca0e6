"""``parsid tune``."""

import json
from typing import Annotated, Any

import typer

from parsid.cli._console import say, show
from parsid.cli._options import Json, Plot, name_or_number
from parsid.cli._results import ModelFile


def _number(text: str) -> Any:
    return typer.Option(metavar="NUMBER", help=text, show_default=False)


def command(
    model: ModelFile,
    kind: Annotated[str, typer.Option(help="pi or pid.")] = "pi",
    max_sensitivity: Annotated[
        float | None, _number("Limit on the peak sensitivity: 1.2 is cautious, 2 aggressive. By default 1.4.")
    ] = None,
    max_complementary: Annotated[
        float | None, _number("Limit on the peak complementary sensitivity.")
    ] = None,
    max_noise_gain: Annotated[float | None, _number("Limit on the gain from noise to the input.")] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Hold the limits across the model's 95% confidence band.")
    ] = False,
    method: Annotated[str, typer.Option(help="optimal, simc or lambda.")] = "optimal",
    closed_loop_time: Annotated[float | None, _number("For simc and lambda, in place of limits.")] = None,
    series: Annotated[bool, typer.Option("--series", help="Make sure that a series form exists.")] = False,
    filter_time: Annotated[float | None, _number("Time constant of the filter on the error.")] = None,
    sample_time: Annotated[
        float | None, _number("The controller's; by default the model's, and 0 for continuous time.")
    ] = None,
    input: Annotated[
        str | None, typer.Option("-u", "--input", help="The input to move, if the model has several.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("-y", "--output", help="The output to control, if the model has several.")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Tune a PI or PID controller for a saved model."""
    from parsid._files import check_outputs
    from parsid.control._pid._tune import tune_pid
    from parsid.models._base import plain
    from parsid.models._file import load

    check_outputs([plot], [model])
    loaded = load(model)
    pid = tune_pid(
        loaded,
        kind,
        max_sensitivity,
        max_complementary=max_complementary,
        max_noise_gain=max_noise_gain,
        robust=robust,
        method=method,
        closed_loop_time=closed_loop_time,
        series=series,
        filter_time=filter_time,
        sample_time=sample_time,
        input=name_or_number(input, loaded.input_names),
        output=name_or_number(output, loaded.output_names),
    )
    if as_json:
        names = "kp ki kd filter_time sample_time method closed_loop_time input_name output_name"
        facts = {name: getattr(pid, name) for name in names.split()}
        for name in ("standard", "series", "margins"):
            facts[name] = (part := getattr(pid, name)) and part._asdict()
        show(json.dumps(plain(facts), indent=2))
    else:
        show(repr(pid))
    if plot:
        from parsid.plot import _figure, _pid

        _figure.save(_pid.pid(pid), plot)
        say(f"Wrote {plot}")
