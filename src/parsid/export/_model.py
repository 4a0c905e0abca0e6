"""A linear model as C."""

from pathlib import Path

from parsid._errors import ParsidError
from parsid._types import FilePath
from parsid.export._source import is_single, write_sources
from parsid.models._model import Model, require_linear


def export_model(
    model: Model, folder: FilePath, *, name: str = "model", precision: str = "double"
) -> list[Path]:
    """Write C99 that simulates a linear model one sample at a time, and return the files.

    They are ``name``.h, ``name``.c and an example program. ``precision`` is "double" or "float".

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [file.name for file in export_model(Model(0.8, 1, 1, 0), folder)]
    ['model.h', 'model.c', 'model_example.c']
    """
    if require_linear(model).n_inputs == 0:
        raise ParsidError("The model has no input, so there is nothing to simulate.")
    core = model._core()
    A, B, C, D, _ = core.matrices
    source, lag = core.table.T
    values = {"model": model, "A": A, "B": B, "C": C, "D": D, "source": source, "lag": lag}
    return write_sources("model", folder, name, is_single(precision), **values)
