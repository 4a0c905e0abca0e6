"""``parsid export``."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parsid._errors import ParsidError, flag_of
from parsid.cli._console import say, show
from parsid.cli._groups import option_group
from parsid.cli._options import Json, name_or_number
from parsid.cli._results import ModelFile

if TYPE_CHECKING:
    from parsid.models._model import Model

_BOTH, _MPC, _PID = "Limits, for --mpc and --pid", "For --mpc", "For --pid"


def _option(panel: str, text: str, *flags: str, metavar: str = "NUMBERS") -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


@dataclass(frozen=True)
class ExportedMPC:
    """The options of an MPC. NUMBERS are one for all channels, or one for each with commas between."""

    horizon: Annotated[int | None, _option(_MPC, "Samples predicted.", metavar="N")] = None
    control_horizon: Annotated[int | None, _option(_MPC, "Moves planned.", metavar="N")] = None
    move_l1: Annotated[str | None, _option(_MPC, "Cost of a move's size, which makes moves rare.")] = None
    move_weight: Annotated[str | None, _option(_MPC, "Cost of a move's square.")] = None
    output_weight: Annotated[str | None, _option(_MPC, "Cost of an output error's square; by default 1.")] = (
        None
    )
    input_weight: Annotated[
        str | None, _option(_MPC, "Cost of an input's squared distance from its target.")
    ] = None
    input_target: Annotated[str | None, _option(_MPC, "Or 'rest'; by default the operating point.")] = None
    terminal_weight: Annotated[str | None, _option(_MPC, "Or 'auto', for all that follows the horizon.")] = (
        None
    )
    max_move: Annotated[str | None, _option(_MPC, "Largest change of an input in one sample.")] = None
    y_min: Annotated[str | None, _option(_MPC, "Lowest output; 'none' leaves one open.")] = None
    y_max: Annotated[str | None, _option(_MPC, "Highest output.")] = None
    soft_weight: Annotated[
        str | None, _option(_MPC, "Cost of passing an output limit, which makes it soft.")
    ] = None
    disturbance: Annotated[
        list[str] | None, _option(_MPC, "An input that is measured and not set. Repeatable.", metavar="NAME")
    ] = None
    observer_rate: Annotated[
        float | None, _option(_MPC, "How fast loads are estimated; by default 0.2.", metavar="NUMBER")
    ] = None
    preview: Annotated[
        bool, _option(_MPC, "Take the future of the reference and the disturbances.", "--preview", metavar="")
    ] = False
    max_iterations: Annotated[int | None, _option(_MPC, "Cap on each step.", metavar="N")] = None


@dataclass(frozen=True)
class ExportedPID:
    """The options of a PID controller, as for ``parsid tune``."""

    kind: Annotated[str | None, _option(_PID, "pi, the default, or pid.", metavar="KIND")] = None
    max_sensitivity: Annotated[
        float | None, _option(_PID, "1.2 is cautious, 2 aggressive; by default 1.4.", metavar="NUMBER")
    ] = None
    max_noise_gain: Annotated[
        float | None, _option(_PID, "Limit on the gain from noise to the input.", metavar="NUMBER")
    ] = None
    sample_time: Annotated[
        float | None, _option(_PID, "The controller's; by default the model's.", metavar="NUMBER")
    ] = None
    input: Annotated[str | None, _option(_PID, "The input to move.", "-u", "--input", metavar="NAME")] = None
    output: Annotated[
        str | None, _option(_PID, "The output to control.", "-y", "--output", metavar="NAME")
    ] = None


@option_group("tuning", ExportedPID)
@option_group("planning", ExportedMPC)
def command(
    model: ModelFile,
    planning: ExportedMPC,
    tuning: ExportedPID,
    folder: Annotated[
        Path | None, typer.Option(help="Where to write; by default MODEL's name with _c.", show_default=False)
    ] = None,
    mpc: Annotated[bool, typer.Option("--mpc", help="Export a predictive controller for the model.")] = False,
    pid: Annotated[bool, typer.Option("--pid", help="Export a PI or PID controller tuned for it.")] = False,
    precision: Annotated[str, typer.Option(help="double or float.")] = "double",
    name: Annotated[
        str | None, typer.Option(help="Of the files and functions; by default model, mpc or pid.")
    ] = None,
    u_min: Annotated[str | None, _option(_BOTH, "Lowest input: one number, or one each, as in 0,10.")] = None,
    u_max: Annotated[str | None, _option(_BOTH, "Highest input.")] = None,
    dt: Annotated[float | None, typer.Option(help="Sample time, for a continuous-time model.")] = None,
    as_json: Json = False,
) -> None:
    """Write a saved model, or a controller for it, as C99 that needs no library and no heap."""
    from parsid.export import export_model
    from parsid.models._file import load
    from parsid.models._model import require_linear

    if mpc and pid:
        raise ParsidError("Give --mpc or --pid, not both.")
    limits, for_mpc, for_pid = (
        {"u_min": u_min, "u_max": u_max},
        _given(asdict(planning)),
        _given(asdict(tuning)),
    )
    for options, wanted, flag in (
        (for_mpc, mpc, "--mpc"),
        (for_pid, pid, "--pid"),
        (_given(limits), mpc or pid, "--mpc or --pid"),
    ):
        if options and not wanted:
            raise ParsidError(f"{flag_of(next(iter(options)))} is for a controller. Add {flag}.")
    saved = load(model)
    if dt is not None and saved.dt is not None:
        raise ParsidError(f"{model} is in discrete time already. Leave out --dt.")
    loaded, kind = (
        require_linear(saved if dt is None else saved.sample(dt)),
        "mpc" if mpc else "pid" if pid else "model",
    )
    folder = Path(f"{model.stem}_c") if folder is None else folder
    writing = {"folder": folder, "name": kind if name is None else name, "precision": precision}
    u_bounds = tuple(_numbers(option, text) for option, text in limits.items())
    if mpc:
        files = _export_mpc(loaded, for_mpc, u_bounds, writing)
    elif pid:
        files = _export_pid(loaded, for_pid, u_bounds, writing)
    else:
        files = export_model(loaded, folder, name=kind if name is None else name, precision=precision)
    if as_json:
        show(json.dumps({"kind": kind, "precision": precision.lower(), "files": list(map(str, files))}))
    say(f"Wrote {', '.join(map(str, files))}")


def _export_mpc(
    model: "Model", options: dict[str, Any], u_bounds: Any, writing: dict[str, Any]
) -> list[Path]:
    from parsid import _checks
    from parsid.control._mpc import MPC

    writing = writing | {name: options.pop(name) for name in ("preview", "max_iterations") if name in options}
    measured = [name_or_number(name, model.input_names) for name in options.pop("disturbance", [])]
    options = {
        name: _numbers(name, value) if isinstance(value, str) else value for name, value in options.items()
    }
    limits = options | dict(zip(("u_min", "u_max"), u_bounds, strict=True))
    for name in ("u_min", "u_max", "max_move", "y_min", "y_max"):  # MPC would blame a pair of them
        if isinstance(given := limits.get(name), list):
            channels = model.n_outputs if name.startswith("y") else model.n_inputs - len(set(measured))
            _checks.vector([0.0] * len(given), flag_of(name), channels)
    if (rise := options.pop("max_move", None)) is not None:
        fall = [size and -size for size in rise] if isinstance(rise, list) else -rise
        options["move_bounds"] = fall, rise
    options["y_bounds"] = options.pop("y_min", None), options.pop("y_max", None)
    if not options.keys() & {"move_l1", "move_weight", "input_weight"}:
        say("Warning: Moves cost nothing, so the MPC inverts the model. Give --move-weight or --move-l1.")
    return MPC(model, disturbances=measured, u_bounds=u_bounds, **options).export_c(**writing)


def _export_pid(
    model: "Model", options: dict[str, Any], u_bounds: Any, writing: dict[str, Any]
) -> list[Path]:
    from parsid.control._pid._tune import tune_pid
    from parsid.export import export_pid

    for side, names in (("input", model.input_names), ("output", model.output_names)):
        options[side] = name_or_number(options.get(side), names)
    pid = tune_pid(model, **options)
    say(repr(pid))
    return export_pid(pid, u_bounds=u_bounds, **writing)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not False and value not in (None, [])}


def _numbers(option: str, text: str | None) -> Any:
    """Return one number, a list of them with None for "none", or the word that the option allows."""
    if text is None or (option, text) in (("input_target", "rest"), ("terminal_weight", "auto")):
        return text
    try:
        numbers = [None if part.strip().lower() == "none" else float(part) for part in text.split(",")]
    except ValueError:
        raise ParsidError(
            f"{flag_of(option)} must be a number, or several with commas between, not {text!r}."
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers
