"""``parsid simulate``."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from parsid._errors import ParsidError
from parsid.cli._console import say, show
from parsid.cli._options import Files, Json, Source, file_options
from parsid.cli._results import ModelFile


@file_options(without=["outputs"])
def command(
    model: ModelFile,
    files: Files,
    source: Source,
    save: Annotated[Path | None, typer.Option(help="Write the CSV here instead of printing it.")] = None,
    as_json: Json = False,
) -> None:
    """Simulate a saved model on a file's inputs, from rest at its operating point, and give CSV."""
    import numpy as np

    from parsid._files import atomic_write, check_outputs, write_csv
    from parsid.data._data import Data, merge
    from parsid.models._base import plain
    from parsid.models._file import load

    check_outputs([save], [model, *files])
    loaded = load(model)
    if loaded.n_inputs == 0:
        raise ParsidError(f"{model} has no input, so there is nothing to simulate. Use parsid validate.")
    # The file need not hold outputs, so its inputs are read in their place.
    read = source.read(
        files, untimed_dt=loaded.dt, inputs=None, outputs=source.inputs or list(loaded.input_names)
    )
    if read.has_gaps:
        raise ParsidError("An input has missing samples. Fill them in the file, or use parsid validate.")
    unknown = [np.full((len(run), loaded.n_outputs), np.nan) for run in read.runs]
    runs = [
        Data(run.y, y, read.dt, input_names=read.output_names)
        for run, y in zip(read.runs, unknown, strict=True)
    ]
    data = loaded._matching(merge(*runs))
    y = np.concatenate([loaded.simulate(run.u) for run in data.runs])
    header, table = (
        ["time", *loaded.input_names, *loaded.output_names],
        np.column_stack([data.time, data.u, y]),
    )
    if save:
        with atomic_write(save) as file:
            write_csv(file, header, table.tolist())
        say(f"Wrote {save}")
    if as_json:
        show(json.dumps(plain({"time": data.time, "outputs": loaded.output_names, "y": y})))
    elif not save:
        write_csv(sys.stdout, header, table.tolist())
