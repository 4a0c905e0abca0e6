"""Showing and saving a model with its validation."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from parsid.cli._console import say, show
from parsid.cli._options import Json, Plot

if TYPE_CHECKING:
    from parsid.cli._fitting import Outcome

ModelFile = Annotated[Path, typer.Argument(help="A model saved by 'parsid fit --save'.", show_default=False)]


@dataclass(frozen=True)
class Results:
    """Where an outcome goes besides the screen."""

    save: Annotated[Path | None, typer.Option(help="Save the model as JSON.")] = None
    plot: Plot = None
    as_json: Json = False

    def check(self, inputs: list[Path]) -> None:
        """Refuse paths that cannot be written, before any work is done."""
        from parsid._files import check_outputs

        check_outputs([self.save, self.plot], inputs)
        if self.plot:
            from parsid.plot._figure import picture_format

            picture_format(self.plot)

    def deliver(self, outcome: "Outcome") -> None:
        """Print the outcome and write its files."""
        for warning in outcome.warnings:
            say(f"Warning: {warning}")
        if self.save:
            outcome.model.save(self.save)
        if self.as_json:
            show(json.dumps(outcome.as_json(), indent=2))
        else:
            show(f"{outcome.model!r}\n{outcome.validation!r}")
        if self.plot:
            from parsid.plot._comparison import comparison
            from parsid.plot._figure import save

            save(comparison(outcome.validation), self.plot)
        for path in filter(None, [self.save, self.plot]):
            say(f"Wrote {path}")
