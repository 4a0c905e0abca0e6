"""``parsid segment``: where a record's mean or covariance changes."""

import json
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parsid.cli._console import say, show, show_table
from parsid.cli._options import File, Json, Plot, Source, file_options

if TYPE_CHECKING:
    from parsid.data._data import Data


@file_options(without=("inputs",))
def command(
    file: File,
    source: Source,
    method: Annotated[str, typer.Option(help="What changes: mean, covariance or joint (both).")] = "mean",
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
    """Split signals into segments of constant mean or covariance."""
    import numpy as np

    from parsid import filtering
    from parsid._checks import choice
    from parsid._files import check_outputs

    filters: dict[str, Any] = {
        "mean": filtering.mean_filter,
        "covariance": filtering.covariance_filter,
        "joint": filtering.mean_covariance_filter,
    }
    method = choice(method, "--method", filters)
    check_outputs([plot], [file])
    data = _chosen_run(source.read([file], every_column=True), run, file)
    origin = {} if method == "mean" else {"offset": np.nanmean(data.y, axis=0)}
    result = filters[method](data, weight, penalty=penalty, min_length=min_length, **origin)
    facts = {"file": str(file), "method": method, **_facts(data, result, method)}
    if plot is not None:
        from parsid.plot._figure import save
        from parsid.plot._segments import segments

        save(segments(data, result), plot)
        say(f"Saved {plot}")
    if as_json:
        show(json.dumps(facts, indent=2))
    else:
        _show(facts)


def _chosen_run(data: "Data", run: int | None, file: Path) -> "Data":
    from parsid._checks import integer

    if run is None and len(data.runs) > 1:
        say(f"{file} holds {len(data.runs)} runs. This is the first; choose another with --run.")
    return data.runs[0 if run is None else integer(run, "--run", most=len(data.runs)) - 1]


def _facts(data: "Data", result: Any, method: str) -> dict[str, Any]:
    if method == "joint":
        levels = {"mean": result.mean_levels, "covariance": result.covariance_levels}
    else:
        levels = {method: result.levels}
    bounds = [0, *result.changes.tolist(), len(data)]
    return {
        "channels": list(data.output_names),
        "samples": len(data),
        "dt": data.dt,
        "weight": result.weight,
        "largest_weight": result.largest_weight,
        "scale": result.scale.tolist(),
        "status": str(result.status),
        "changes": bounds[1:-1],
        "segments": [
            {"start": start, "stop": stop, **{name: values[k].tolist() for name, values in levels.items()}}
            for k, (start, stop) in enumerate(pairwise(bounds))
        ],
    }


def _show(facts: dict[str, Any]) -> None:
    def numbers(value: Any) -> str:
        return " and ".join(f"{entry:.4g}" for entry in (value if isinstance(value, tuple) else [value]))

    what = "mean and covariance" if facts["method"] == "joint" else facts["method"]
    count = len(facts["segments"])
    show(
        f"{facts['file']}: {facts['samples']} samples, {count} segment{'s' * (count > 1)} of constant {what}"
    )
    show(f"Weight {numbers(facts['weight'])} (largest useful: {numbers(facts['largest_weight'])})\n")
    rows = []
    for number, segment in enumerate(facts["segments"], 1):
        start, stop = segment["start"], segment["stop"]
        row = {"Segment": number, "First": start, "Last": stop - 1, "Samples": stop - start}
        if facts["dt"] != 1:
            row["Time"] = f"{start * facts['dt']:.7g}"
        for j, name in enumerate(facts["channels"]):
            if "mean" in segment:
                row[f"Mean of {name}"] = f"{segment['mean'][j]:.6g}"
            if "covariance" in segment:
                row[f"Variance of {name}"] = f"{segment['covariance'][j][j]:.6g}"
        rows.append(row)
    show_table(list(rows[0]), [list(row.values()) for row in rows])
