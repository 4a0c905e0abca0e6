"""``parsid design``: the signal for the next experiment, from a saved model."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parsid._errors import ParsidError
from parsid._platform import command_line
from parsid.cli._console import show, show_table
from parsid.cli._options import Json, Plot
from parsid.cli._results import ModelFile

if TYPE_CHECKING:
    from parsid._types import Array
    from parsid.design import Plan
    from parsid.design._runnable import Goal
    from parsid.models._model import Model

_GOALS = {
    "control": "an MPC built on the new model loses at most {:g}% of its tracking performance",
    "step": "the new model's step response is right to {:g}%",
}
_AS_WELL = 1.1  # a length within this factor of the design's is no reason to prefer the design


def command(
    model_file: ModelFile,
    amplitude: Annotated[
        str,
        typer.Option(
            metavar="NUMBERS", help="Largest deviation of the inputs: one, or one each with commas."
        ),
    ],
    tolerance: Annotated[float, typer.Option(help="Acceptable relative loss of performance.")] = 0.05,
    goal: Annotated[
        str, typer.Option(help="control (an MPC's tracking) or step (the step response).")
    ] = "control",
    samples: Annotated[
        int | None, typer.Option(help="Use the least power in this many samples. Default: as few as can be.")
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(help="Samples of the response that matter. Default: until it settles.")
    ] = None,
    probability: Annotated[float, typer.Option(help="That the new model is within the tolerance.")] = 0.95,
    method: Annotated[str, typer.Option(help="multisine, noise or binary.")] = "multisine",
    move_weight: Annotated[
        float | None, typer.Option(help="For the goal control: larger is a gentler MPC. Default: 1.")
    ] = None,
    noise: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBERS",
            help="Standard deviations of the one-step prediction errors, in place of the model's.",
        ),
    ] = None,
    operating_point: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBERS",
            help="Levels of the inputs to move around, like --amplitude. Default: the model's.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="Another seed gives another signal.")] = 0,
    save: Annotated[
        Path | None, typer.Option(help="CSV file for the signal. Default: MODEL-signal.csv.")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Design the input for the next experiment, and compare it with random signals."""
    from parsid import _checks, _files
    from parsid.design import _runnable, _signals

    save = save or Path(f"{model_file.stem}-signal.csv")
    _files.check_outputs([save, plot], [model_file])
    if plot is not None:
        from parsid.plot import _design, _figure

        _figure.picture_format(plot)
    _checks.choice(goal, "--goal", _GOALS)
    _checks.choice(method, "--method", _signals.METHODS)
    _checks.integer(seed, "--seed", least=0)
    for flag, count in (("--samples", samples), ("--horizon", horizon)):
        if count is not None:
            _checks.integer(count, flag, most=_runnable.LONGEST)
    if goal == "step" and move_weight is not None:
        raise ParsidError("--move-weight tunes the MPC of --goal control. Leave it out with --goal step.")
    model = _load(model_file, noise)
    limits = _sizes(amplitude, "--amplitude", model.input_names)
    if operating_point is not None:
        model = model.replace(u_offset=_levels(operating_point, model.input_names, limits))
    moves = _checks.number(1.0 if move_weight is None else move_weight, "--move-weight", above=0, most=1e12)
    aim, span = _runnable.application_for(
        goal, model, limits, tolerance=tolerance, move_weight=moves, horizon=horizon
    )
    plan, signal = _runnable.runnable(
        model, aim, limits, span=span, samples=samples, probability=probability, method=method, seed=seed
    )
    if (abs(signal - model.u_offset) < 1e-9 * limits).all():
        raise ParsidError(
            f"The noise in {model_file} is so small beside --amplitude that any signal would do. Check the "
            "amplitude's unit, or give --noise."
        )
    if plot is not None:
        _figure.save(_design.design(plan, signal), plot)
    with _files.atomic_write(save) as file:
        rows = ([float(f"{k * model.dt:.12g}"), *row] for k, row in enumerate(signal.tolist()))
        _files.write_csv(file, ["time", *model.input_names], rows)
    facts = {"file": str(save), "goal": goal, "tolerance": tolerance, "probability": probability}
    facts |= _facts(plan, model, signal) | _comparison(plan, aim, signal - model.u_offset, limits, seed)
    facts |= _next_fit(model, model_file)
    if as_json:
        show(json.dumps(facts, indent=2))
    else:
        _show(facts)


def _load(path: Path, noise: str | None) -> "Model":
    import numpy as np

    from parsid.models._file import load
    from parsid.models._model import Model

    model = load(path)
    if not isinstance(model, Model):
        raise ParsidError(f"{path} is not linear, as a design needs. Fit it again without --quadratic.")
    if model.n_inputs == 0:
        raise ParsidError(f"{path} has no input, so there is no signal to design.")
    if abs(model.poles()[0]) >= 1:
        raise ParsidError(
            f"{path} is not stable, so its experiment needs feedback. In Python, give the controller to "
            "parsid.design.design_input."
        )
    if noise is not None:
        return model.replace(noise_covariance=np.diag(_sizes(noise, "--noise", model.output_names) ** 2))
    if model.noise_covariance is None or not (np.diag(model.noise_covariance) > 0).all():
        raise ParsidError(f"{path} does not say how noisy the outputs are. Give --noise.")
    return model


def _numbers(text: str, flag: str, channels: tuple[str, ...]) -> "Array":
    import numpy as np

    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in (1, len(channels)):
        raise ParsidError(
            f"{flag} must be one number, or one for each of {', '.join(channels)}, not {text!r}."
        )
    return np.resize(values, len(channels))


def _sizes(text: str, flag: str, channels: tuple[str, ...]) -> "Array":
    values = _numbers(text, flag, channels)
    if not all(1e-30 <= value <= 1e30 for value in values):
        raise ParsidError(f"{flag} must be positive, from 1e-30 to 1e30, not {text!r}.")
    return values


def _levels(text: str, channels: tuple[str, ...], amplitude: "Array") -> "Array":
    values = _numbers(text, "--operating-point", channels)
    if not (abs(values) <= 1e9 * amplitude).all():  # or rounding would swallow the signal
        raise ParsidError(
            f"--operating-point must be finite and at most 1e9 times --amplitude, not {text!r}."
        )
    return values


def _facts(plan: "Plan", model: "Model", signal: "Array") -> dict[str, Any]:
    check = plan.check(signal)
    columns = zip(model.input_names, model.u_offset, check.peak, check.power, strict=True)
    return {
        "samples": len(signal),
        "duration": len(signal) * model.dt,
        "inputs": [
            {"name": name, "operating_point": float(point), "peak": float(peak), "rms": math.sqrt(power)}
            for name, point, peak, power in columns
        ],
        "power": float(check.power.sum()),
        "margin": check.margin,
        "met": check.met,
    }


def _comparison(plan: "Plan", aim: "Goal", deviation: "Array", limits: "Array", seed: int) -> dict[str, Any]:
    from parsid.design._rivals import RandomRivals

    rivals = RandomRivals(plan, aim._ellipsoid(plan._experiment), deviation, seed)
    white, ratio = rivals.needs(rivals.rms)
    # Where the limit holds the design back, a binary signal would go right up to it.
    levels = limits if (abs(deviation) > 0.9 * limits).any() else rivals.rms
    hold = rivals.best_hold(levels)
    binary, _ = rivals.needs(levels, hold)
    return {
        "success_probability": 1 - rivals.risk,
        "white_power_ratio": ratio if math.isfinite(ratio) else None,
        "white_samples": white,
        "time_saved": 1 - len(deviation) / white,
        "binary_levels": levels.tolist(),
        "binary_hold": hold,
        "binary_samples": binary,
        "binary_does_as_well": binary <= _AS_WELL * len(deviation),
    }


def _next_fit(model: "Model", path: Path) -> dict[str, str]:
    """Return the command that fits the new record as the design assumes, and its options alone."""
    options = ["--start", str(path), "--hold-out", "0"]
    columns = [word for name in model.input_names for word in ("-u", name)]
    columns += [word for name in model.output_names for word in ("-y", name)]
    save = ["--save", str(path.with_name(f"{path.stem}-new.json"))]
    return {
        "fit_options": command_line(options),
        "fit_command": command_line(["parsid", "fit", "RUN.csv", *columns, *options, *save]),
    }


def _saving(samples: int, rival: int) -> str:
    saved = 1 - samples / rival
    return (
        f"the design saves {min(saved, 0.99):.0%} of the time"
        if saved >= 0.005
        else "the design saves nothing"
    )


def _show(facts: dict[str, Any]) -> None:
    aim = _GOALS[facts["goal"]].format(100 * facts["tolerance"])
    show(f"Goal: with probability {100 * facts['probability']:g}%, {aim}.")
    show(f"Wrote {facts['samples']} samples ({facts['duration']:.6g} time units) to {facts['file']}.\n")
    rows = [
        [row["name"], *(f"{row[key]:.5g}" for key in ("operating_point", "peak", "rms"))]
        for row in facts["inputs"]
    ]
    show_table(("Input", "Operating point", "Peak deviation", "RMS"), rows)
    verdict = "meets the goal" if facts["met"] else "FALLS SHORT of the goal"
    show(f"\nThe signal {verdict}: it gives {math.floor(100 * facts['margin'])}% of the information needed.")
    show(f"It succeeds with probability {min(facts['success_probability'], 0.999):.1%}. To succeed as often:")
    samples, white, binary = facts["samples"], facts["white_samples"], facts["binary_samples"]
    show(f"  White noise of equal power needs {white} samples: {_saving(samples, white)}.")
    if (ratio := facts["white_power_ratio"]) is not None:
        show(f"  In {samples} samples it needs {ratio:.3g} times the power.")
    levels = ", ".join(f"+-{level:.3g}" for level in facts["binary_levels"])
    verdict = "it does as well as the design" if facts["binary_does_as_well"] else _saving(samples, binary)
    show(
        f"  A random binary signal ({levels}, hold {facts['binary_hold']}) needs {binary} samples: {verdict}."
    )
    show("\nThe probability holds for a plant like this model, started at rest and then fitted with")
    show(f"  {facts['fit_command']}")
