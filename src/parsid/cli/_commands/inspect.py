"""``parsid inspect``: what a file holds, before anything is fitted to it."""

import json
from typing import Any

from parsid.cli._console import say, show, show_table
from parsid.cli._options import File, Json, Plot, Source, file_options

_SHOWN = 5  # runs and gaps


@file_options(without=["u_before"])
def command(file: File, source: Source, plot: Plot = None, as_json: Json = False) -> None:
    """Show a file's signals or tags, sample time, gaps and repairs, and how well each input excites."""
    from parsid._files import check_outputs, expanded
    from parsid.data._read import named_errors
    from parsid.data._reading._formats import load_table
    from parsid.data._reading._options import checked_options
    from parsid.data._reading._survey import MOST_EXCITATION, survey

    check_outputs([plot], [file])
    options = checked_options(**source.keywords())
    with named_errors(str(file)):
        facts, logged = survey(load_table(expanded(file), options), options)
    facts = {"file": str(file), **facts}
    if plot:
        from parsid.plot._figure import save
        from parsid.plot._signals import as_logged

        save(as_logged(logged, file.name), plot)
        say(f"Wrote {plot}")
    if as_json:
        show(json.dumps(facts, indent=2))
        return
    _show_sampling(facts)
    show()
    keys = [
        "number",
        "role",
        "unit",
        *["logged", "interval"] * facts["own_times"],
        "missing",
        "min",
        "max",
        "changes",
    ]
    rows = [[_cell(column[key]) for key in ("name", *keys)] for column in facts["columns"]]
    show_table(["Column", *map(str.title, keys)], rows)
    if facts["runs"]:
        show()
        _show_excitation(facts, MOST_EXCITATION)
    for title, lines in (("Repairs", facts["repairs"]), ("Problems", facts["problems"])):
        if lines:
            show(f"\n{title}:")
        for line in lines:
            show(f"  {line}")


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _first(texts: list[str], count: int) -> str:
    return ", ".join(texts[:_SHOWN]) + (", ..." if count > _SHOWN else "")


def _show_sampling(facts: dict[str, Any]) -> None:
    runs = facts["runs"]
    span = f"Time: from {facts['from']} to {facts['to']}"
    if not runs:
        show(f"{facts['file']}: each signal has its own times; choose some with -u and -y to see their grid")
        show(span if facts["from"] else "Time: not known")
        return
    split = f" in {len(runs)} runs ({_first(list(map(str, runs)), len(runs))})" if len(runs) > 1 else ""
    show(f"{facts['file']}: {facts['samples']} samples{split}")
    if facts["dt"] is None:
        show("Sample time: not known, so taken as 1; set it with --dt")
    else:
        origin = f", time in column {' and '.join(facts['time'])}" if facts["time"] else ""
        show(f"Sample time: {facts['dt']:.7g} {facts['time_unit']}".rstrip() + origin)
    if facts["dt"] is not None and facts["from"]:
        show(span)
    places = [
        f"{gap['samples']} from sample {gap['start']}" + (f" of run {gap['run']}" if len(runs) > 1 else "")
        for gap in facts["gaps"]
    ]
    detail = f", with {facts['gap_samples']} samples missing ({_first(places, facts['gap_count'])})"
    show(f"Gaps: {facts['gap_count']}{detail}" if places else "Gaps: none")


def _show_excitation(facts: dict[str, Any], most: int) -> None:
    columns = [column for column in facts["columns"] if column["excitation_order"] is not None]
    chosen = any(column["role"] == "input" for column in columns)
    show(
        "Excitation:"
        if chosen
        else "Excitation, of each signal as if it were an input (choose them with -u):"
    )
    for column in columns:
        show(f"  {column['name']}: {_verdict(column['excitation_order'], column['changes'], most)}")
    joint = facts["joint_excitation_order"]
    if joint == 0:
        show("  together: none; the inputs do not vary independently, so their effects cannot be told apart")
    elif joint is not None:
        show(f"  together: {_verdict(joint, None, most)}")


def _verdict(order: int, changes: int | None, most: int) -> str:
    if order == 0:
        return (
            "none; it is constant, and reveals nothing about the plant"
            if not changes
            else "too few samples to tell"
        )
    if changes is not None and changes <= 2:
        steps = "a single step" if changes == 1 else "only two steps"
        return f"{steps}; enough for the gain and the main time constants, but little else"
    if order >= most:
        return f"rich (persistently exciting of order {most} or more); enough for models of order {most // 2}"
    return f"limited (persistently exciting of order {order}); enough for models up to order {order // 2}"
