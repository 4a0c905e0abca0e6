"""``parsid segment``: where a record's mean, trend or covariance changes."""

import json
import warnings
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parsid.cli._console import say, show, show_table
from parsid.cli._options import File, Json, Plot, Source, file_options

if TYPE_CHECKING:
    from parsid.data._data import Data

_SEGMENTS = {
    "mean": "of constant mean",
    "trend": "of constant slope",
    "covariance": "of constant covariance",
    "joint": "of constant mean and covariance",
    "auto": "",
}
_MODELS = {"constant": "of constant mean", "linear": "of constant slope", "smooth": "of a smooth trend"}


@file_options(without=("inputs",))
def command(
    file: File,
    source: Source,
    method: Annotated[
        str | None,
        typer.Option(
            help="What changes: mean, trend, covariance, joint (mean and covariance), or auto to let the "
            "data decide. Default: mean, or auto if the signals drift."
        ),
    ] = None,
    weight: Annotated[
        float | None, typer.Option(help="Weight of the penalty; every step of the optimum is then a change.")
    ] = None,
    penalty: Annotated[
        str, typer.Option(help="elementwise, or group to move channels together.")
    ] = "elementwise",
    min_length: Annotated[
        int | None, typer.Option(help="Fewest samples in a segment, without --weight.")
    ] = None,
    run: Annotated[int | None, typer.Option(help="Which run, from 1, if the file holds several.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Split signals into segments of constant mean, trend or covariance."""
    from parsid._checks import choice
    from parsid._errors import ParsidError
    from parsid._files import check_outputs
    from parsid.filtering import find_changes
    from parsid.filtering._mean import DRIFT_WARNING

    name = "mean" if method is None else choice(method, "--method", _SEGMENTS)
    if name == "auto" and weight is not None:
        raise ParsidError("--method auto takes no weight. Leave out --weight, or choose another method.")
    if name in ("auto", "trend") and penalty != "elementwise":
        raise ParsidError(f"--method {name} has no choice of penalty. Leave out --penalty.")
    check_outputs([plot], [file])
    data = _chosen_run(source.read([file], every_column=True), run, file)
    with warnings.catch_warnings():
        if method is None:  # the warning's advice is taken below
            warnings.filterwarnings("ignore", DRIFT_WARNING)
        result = _filtered(data, name, weight, penalty, min_length)
    facts = {"file": str(file), "method": name, **_facts(data, result, name)}
    if method is None and result.drifts:
        say("The signals drift, so this is --method auto. For steps alone, give --method mean.")
        result = find_changes(data, min_length=min_length)
        facts |= {"method": "auto", **_facts(data, result, "auto")}
    if plot is not None:
        from parsid.plot._figure import save
        from parsid.plot._segments import segments

        save(segments(data, result), plot)
        say(f"Saved {plot}")
    if as_json:
        show(json.dumps(facts, indent=2))
    else:
        _show(facts)


def _filtered(data: "Data", method: str, weight: float | None, penalty: str, min_length: int | None) -> Any:
    import numpy as np

    from parsid import filtering

    if method == "auto":
        return filtering.find_changes(data, min_length=min_length)
    if method == "trend":
        return filtering.trend_filter(data, weight, min_length=min_length)
    if method == "mean":
        return filtering.mean_filter(data, weight, penalty=penalty, min_length=min_length)
    chosen = filtering.mean_covariance_filter if method == "joint" else filtering.covariance_filter
    return chosen(data, weight, penalty=penalty, min_length=min_length, offset=np.nanmean(data.y, axis=0))


def _chosen_run(data: "Data", run: int | None, file: Path) -> "Data":
    from parsid._checks import integer

    if run is None and len(data.runs) > 1:
        say(f"{file} holds {len(data.runs)} runs. This is the first; choose another with --run.")
    return data.runs[0 if run is None else integer(run, "--run", most=len(data.runs)) - 1]


def _facts(data: "Data", result: Any, method: str) -> dict[str, Any]:
    import numpy as np

    def listed(values: Any) -> Any:
        return np.where(np.isnan(values), np.array(None), values).tolist()  # JSON has no NaN

    if method == "auto":
        levels = {"mean": result.levels, "slope": result.slopes / data.dt, "deviation": result.deviations}
        how = {
            "model": result.model,
            "tested": result.tested,
            "kinds": list(result.kinds),
            "periods": listed(result.periods),
            "outliers": result.outliers.tolist(),
        }
    else:
        if method == "joint":
            levels = {"mean": result.mean_levels, "covariance": result.covariance_levels}
        else:
            levels = {"slope": result.slopes / data.dt} if method == "trend" else {method: result.levels}
        how = {
            "weight": result.weight,
            "largest_weight": result.largest_weight,
            "scale": result.scale.tolist(),
            "status": str(result.status),
        }
    bounds = [0, *result.changes.tolist(), len(data)]
    return {
        "channels": list(data.output_names),
        "samples": len(data),
        "dt": data.dt,
        **how,
        "changes": bounds[1:-1],
        "segments": [
            {"start": start, "stop": stop, **{name: listed(values[k]) for name, values in levels.items()}}
            for k, (start, stop) in enumerate(pairwise(bounds))
        ],
    }


def _remarks(facts: dict[str, Any]) -> list[str]:
    def numbers(value: Any) -> str:
        return " and ".join(f"{entry:.4g}" for entry in (value if isinstance(value, tuple) else [value]))

    if facts["method"] != "auto":
        return [f"Weight {numbers(facts['weight'])} (largest useful: {numbers(facts['largest_weight'])})"]
    cycles = zip(facts["channels"], facts["periods"], strict=True)
    remarks = [f"{name} has a cycle of {period:.3g} samples." for name, period in cycles if period]
    if facts["outliers"]:
        remarks.append(f"Samples left out as outliers: {len(facts['outliers'])}.")
    if not facts["tested"]:
        remarks.append("The record wanders like a random walk: the segments describe it, but may be chance.")
    return remarks


def _show(facts: dict[str, Any]) -> None:
    what, count = _SEGMENTS[facts["method"]] or _MODELS[facts["model"]], len(facts["segments"])
    heading = f"{facts['file']}: {facts['samples']} samples, {count} segment{'s' * (count > 1)} {what}"
    show("\n".join([heading, *_remarks(facts), ""]))
    columns = {"mean": "Mean", "slope": "Slope", "deviation": "Noise"}
    if facts.get("model") == "constant":
        del columns["slope"]
    rows = []
    for number, segment in enumerate(facts["segments"], 1):
        start, stop = segment["start"], segment["stop"]
        row = {"Segment": number, "First": start, "Last": stop - 1, "Samples": stop - start}
        if facts["dt"] != 1:
            row["Time"] = f"{start * facts['dt']:.7g}"
        if "kinds" in facts:
            row["Change of"] = ["", *facts["kinds"]][number - 1]
        for j, name in enumerate(facts["channels"]):
            for key in filter(segment.__contains__, columns):
                row[f"{columns[key]} of {name}"] = "" if segment[key][j] is None else f"{segment[key][j]:.6g}"
            if "covariance" in segment:
                row[f"Variance of {name}"] = f"{segment['covariance'][j][j]:.6g}"
        rows.append(row)
    show_table(list(rows[0]), [list(row.values()) for row in rows])
