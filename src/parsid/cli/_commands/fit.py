"""``parsid fit``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from parsid._errors import ParsidError
from parsid._workflow._recipe import Recipe
from parsid._workflow._warm_up import compiling_ahead
from parsid.cli._console import progress_bar
from parsid.cli._frequency import Spectral
from parsid.cli._groups import option_group
from parsid.cli._options import Files, Source, file_options
from parsid.cli._results import Results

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
@option_group("spectral", Spectral)
@option_group("results", Results)
def command(
    files: Files,
    source: Source,
    recipe: Recipe,
    spectral: Spectral,
    results: Results,
    start_file: Start = None,
) -> None:
    """Identify a model from a record or a frequency response, and score it."""
    from parsid._workflow._states import read

    results.check(files if start_file is None else [start_file, *files])
    if start_file is not None:
        recipe.check_with_start()
    recipe.check(source.outputs)
    start: Any = None
    names = {}
    if start_file is not None:
        start = _load_start(start_file)
        names = source.for_model(start)
    if not recipe.states and (measured := spectral.read(source, files, **names)):
        with progress_bar() as progress:
            outcome = spectral.fit(*measured, recipe, progress, start)
    else:
        spectral.refuse("--state")
        data, columns = (source.read(files, **names), None) if start else read(source, files, recipe.states)
        with compiling_ahead(), progress_bar() as progress:
            from parsid._workflow._fitting import fit
            from parsid.validation._validate import sampled_for

            outcome = fit(data, recipe, progress, columns, start and sampled_for(start, data))
    results.deliver(outcome)


def _load_start(path: Path) -> Any:
    from parsid.models._continuous import ContinuousModel
    from parsid.models._file import load
    from parsid.models._model import Model

    model = load(path)
    if not isinstance(model, Model | ContinuousModel):
        raise ParsidError(f"{path} is not a linear model, as --start needs.")
    return model
