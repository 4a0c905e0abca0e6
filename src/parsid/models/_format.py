"""Writing the model file: versioned JSON whose numbers round-trip exactly."""

import json
from collections.abc import Mapping
from typing import Any

from parsid._errors import ParsidError
from parsid._files import atomic_write
from parsid._types import FilePath

FORMAT, VERSION = "parsid-model", 2
MAX_BYTES = 2**29


def write(kind: str, fields: Mapping[str, Any], path: FilePath) -> None:
    """Write one field a line."""
    contents = {"format": FORMAT, "version": VERSION, "kind": kind, **fields}
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in contents.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise ParsidError("The model is too large for a file. Save model.replace(covariance=None) instead.")
    with atomic_write(path) as file:
        file.write(text)
