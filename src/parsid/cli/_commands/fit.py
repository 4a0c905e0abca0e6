"""``parsid fit``."""

from parsid.cli._console import progress_bar
from parsid.cli._fit_options import Recipe
from parsid.cli._groups import option_group
from parsid.cli._options import Files, Source, file_options
from parsid.cli._results import Results


@file_options()
@option_group("recipe", Recipe)
@option_group("results", Results)
def command(files: Files, source: Source, recipe: Recipe, results: Results) -> None:
    """Identify a model, and score it on data that was held out."""
    from parsid.cli._fitting import fit
    from parsid.cli._states import read

    results.check(files)
    recipe.check(source.outputs)
    data, columns = read(source, files, recipe.states)
    with progress_bar() as progress:
        outcome = fit(data, recipe, progress, columns)
    results.deliver(outcome)
