"""Showing and saving a model with its validation."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from parsid._platform import command_line
from parsid.cli._console import say, show, show_table
from parsid.cli._options import Json, Plot

if TYPE_CHECKING:
    from parsid._workflow._fitting import Outcome

ModelFile = Annotated[Path, typer.Argument(help="A model saved by 'parsid fit --save'.", show_default=False)]


@dataclass(frozen=True)
class Results:
    """Where an outcome goes besides the screen."""

    context: typer.Context
    save: Annotated[Path | None, typer.Option(help="Save the model as JSON.")] = None
    report: Annotated[
        Path | None, typer.Option(help="Write a page (.html) with a verdict, plots and the matrices.")
    ] = None
    plot: Plot = None
    as_json: Json = False

    def check(self, inputs: list[Path]) -> None:
        """Refuse paths that cannot be written, before any work is done."""
        from parsid._files import check_outputs

        check_outputs([self.save, self.plot, self.report], inputs)
        if self.plot:
            from parsid.plot._figure import picture_format

            picture_format(self.plot)

    def deliver(self, outcome: "Outcome") -> None:
        """Print the outcome and write its files."""
        from parsid.cli._states import has_named_states, show_matrices
        from parsid.report._tables import modes, roughly
        from parsid.report._verdict import verdict

        for warning in outcome.warnings:
            say(f"Warning: {warning}")
        if self.save:
            outcome.model.save(self.save)
        judged = verdict(outcome.model, outcome.validation, warnings=outcome.warnings)
        assumed = outcome.validation.data.dt_assumed
        if self.as_json:
            show(
                json.dumps({**outcome.as_json(), "dt_assumed": assumed, "verdict": asdict(judged)}, indent=2)
            )
        else:
            model = _with_unit_of_time(repr(outcome.model)) if assumed else repr(outcome.model)
            show("\n".join([model, *roughly(outcome.model)]))
            if table := modes(outcome.model):
                show(table.title)
                show_table(
                    [f"  {table.header[0]}", *table.header[1:]], [[f"  {r[0]}", *r[1:]] for r in table.rows]
                )
            show(f"{outcome.validation!r}\n{judged.summary}")
            if judged.grade != "good" and judged.advice:
                show(f"  next: {judged.advice[0]}")
            if has_named_states(outcome.model):
                show_matrices(outcome.model)
        if self.plot:
            from parsid.plot._comparison import comparison
            from parsid.plot._figure import save

            save(comparison(outcome.validation), self.plot)
        if self.report:
            from parsid.report._page import build

            command = _command_line(self.context)
            page = build(outcome.model, outcome.validation, warnings=outcome.warnings, command=command)
            page.save(self.report)
        for path in filter(None, [self.save, self.plot, self.report]):
            say(f"Wrote {path}")


def _with_unit_of_time(description: str) -> str:
    """Say, under the last time constant, that times are in samples."""
    lines = description.splitlines()
    timed = [number for number, line in enumerate(lines) if "time constant" in line or "period" in line]
    remark = "  Times are in samples: the file gives no sample time, so it was taken as 1. Set it with --dt."
    lines.insert(timed[-1] + 1 if timed else len(lines), remark)
    return "\n".join(lines)


def _command_line(context: typer.Context) -> str:
    """Return the running command, quoted for the shell."""
    arguments, options = [], []
    for parameter in context.command.params:
        given = context.params.get(parameter.name or "")
        if given is None or given == parameter.default:
            continue
        for value in given if isinstance(given, list | tuple) else [given]:
            if parameter.param_type_name == "argument":
                # A name that starts with a dash would be read as an option.
                arguments.append(os.path.join(".", value) if str(value).startswith("-") else str(value))
            else:
                flag = min(parameter.opts, key=len)
                options += [flag] if value is True else [flag, str(value)]
    return command_line(["parsid", str(context.info_name), *arguments, *options])
