"""``parsid fit``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from parsid._errors import ParsidError
from parsid.cli._console import progress_bar
from parsid.cli._fit_options import Recipe
from parsid.cli._groups import option_group
from parsid.cli._options import Files, Source, file_options
from parsid.cli._results import Results

if TYPE_CHECKING:
    from parsid.models._model import Model

# Not a part of Recipe: a batch could not tell, on resuming, that the file had changed.
Start = Annotated[
    Path | None,
    typer.Option(
        "--start",
        metavar="MODEL",
        help="Refit this saved model, keeping its order and dead time. The columns default to its names.",
    ),
]


@file_options()
@option_group("recipe", Recipe)
@option_group("results", Results)
def command(files: Files, source: Source, recipe: Recipe, results: Results, start_file: Start = None) -> None:
    """Identify a model, and score it on data that was held out."""
    from parsid.cli._fitting import fit
    from parsid.cli._states import read

    results.check(files if start_file is None else [start_file, *files])
    if start_file is not None:
        recipe.check_with_start()
    recipe.check(source.outputs)
    if start_file is None:
        start, (data, columns) = None, read(source, files, recipe.states)
    else:
        start, columns = _load_start(start_file), None
        inputs, outputs = source.inputs or list(start.input_names), source.outputs or list(start.output_names)
        data = source.read(files, model_dt=start.dt, inputs=inputs, outputs=outputs)
    with progress_bar() as progress:
        outcome = fit(data, recipe, progress, columns, start)
    results.deliver(outcome)


def _load_start(path: Path) -> "Model":
    from parsid.models._file import load
    from parsid.models._model import Model

    model = load(path)
    if not isinstance(model, Model):
        raise ParsidError(f"{path} is not a linear model, as --start needs.")
    return model
