"""The model file: versioned JSON whose numbers round-trip exactly. Loading never runs code."""

import importlib
import json
from pathlib import Path
from typing import Any

from parsid._errors import ParsidError
from parsid._files import atomic_write
from parsid._types import FilePath
from parsid.models._base import BaseModel, plain

FORMAT, VERSION = "parsid-model", 1
MAX_BYTES = 2**29
_KINDS = {"linear": ("_model", "Model"), "quadratic": ("_quadratic", "QuadraticModel")}


def contents(model: BaseModel) -> dict[str, Any]:
    """Return what the file of ``model`` holds."""
    fields = {name: plain(getattr(model, name)) for name in model._fields}
    return {"format": FORMAT, "version": VERSION, "kind": model._kind, **fields}


def save(model: BaseModel, path: FilePath) -> None:
    """Write one field a line."""
    # Rebuilding checks arrays changed in place, so that a file which cannot be loaded is never written.
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in contents(model.replace()).items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise ParsidError("The model is too large for a file. Save model.replace(covariance=None) instead.")
    with atomic_write(path) as file:
        file.write(text)


def load(path: FilePath) -> Any:
    """Read a ``Model`` or ``QuadraticModel`` written by its ``save``.

    Examples
    --------
    >>> import parsid
    >>> parsid.Model(0.8, 1, 1, 0).save("plant.json")
    >>> parsid.load("plant.json").A
    array([[0.8]])
    """
    fields = _parse(path)
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ParsidError(f"{path} is not a parsid model file. Give a file written by model.save or --save.")
    version, kind = fields.get("version"), fields.get("kind")
    if type(version) is not int or version < 1 or not isinstance(kind, str):
        raise ParsidError(f"{path} is damaged: its version or kind is unreadable.")
    if version > VERSION or kind not in _KINDS:
        raise ParsidError(
            f"{path} comes from a newer parsid (a {kind} model in format version {version}; this release "
            f"reads {' and '.join(_KINDS)} models up to version {VERSION}). Upgrade parsid."
        )
    module, name = _KINDS[kind]
    model_class = getattr(importlib.import_module(f"parsid.models.{module}"), name)
    if absent := [field for field in model_class._fields if field not in fields]:
        raise ParsidError(f"{path} is damaged: it lacks {', '.join(absent)}.")
    try:
        model = model_class(**{field: fields[field] for field in model_class._fields})
    except (ParsidError, RecursionError) as error:
        raise ParsidError(f"{path} is damaged: {error}") from None
    if lost := [name for name in model._fields if fields[name] is None and getattr(model, name) is not None]:
        raise ParsidError(f"{path} is damaged: {', '.join(lost)} is null.")
    return model


def _parse(path: FilePath) -> Any:
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ParsidError(f"{path} is over the limit of {MAX_BYTES >> 20} MB for a model file.")
        text = Path(path).read_bytes()
    except OSError as error:
        raise ParsidError(f"Cannot read {path}: {error.strerror or error}.") from None
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ParsidError(f"{path} is damaged or not a model file: it is not valid JSON ({error}).") from None
