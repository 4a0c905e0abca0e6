"""Touchstone and UFF 58 files, through the libraries that are maintained for them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from parsid._errors import ParsidError, missing_extra
from parsid.data._reading._options import option
from parsid.data._reading._response_table import radians_in
from parsid.data._reading._table import Repairs, counted

_RESPONSE, _COHERENCE = 4, (6, 26)  # UFF's function types; ordinary and multiple coherence
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")

ResponseReader = Callable[[Path, str | None], tuple[dict[str, Any], Repairs]]


def reader_for(path: Path) -> ResponseReader | None:
    """Return the reader that the name's ending calls for, if it is not a table's."""
    if re.fullmatch(r"\.(?:[syzgh]\d+p|ts)", path.suffix.lower()):
        return _touchstone
    return _universal if path.suffix.lower() in (".uff", ".unv", ".uf", ".bunv", ".uff58") else None


def _touchstone(path: Path, unit: str | None) -> tuple[dict[str, Any], Repairs]:
    """Return the scattering parameters, from the incident waves a1, a2, ... to the outgoing b1, b2, ..."""
    try:
        from skrf.io.touchstone import Touchstone  # unlike Network, it never unpickles a file
    except ImportError:
        raise missing_extra("A Touchstone file", "touchstone", "scikit-rf") from None
    if unit is not None:
        raise ParsidError(f"A Touchstone file states its unit. Leave out {option('frequency_unit')}.")
    file, repairs = Touchstone(path), Repairs()
    hertz, response = file.get_sparameter_arrays()
    if str(file.parameter).lower() != "s":
        repairs.note(
            f"Converted the file's {str(file.parameter).upper()} parameters to scattering parameters."
        )
    if len(hertz) == 0:
        raise ParsidError("The file holds no frequencies.")
    ports = range(1, response.shape[1] + 1)
    names = {"input_names": [f"a{port}" for port in ports], "output_names": [f"b{port}" for port in ports]}
    return {"w": 2 * np.pi * hertz, "response": response, **names}, repairs


def _universal(path: Path, unit: str | None) -> tuple[dict[str, Any], Repairs]:
    """Return the frequency-response functions, with channels named by node and direction, as in 12+Z."""
    try:
        from pyuff import UFF
    except ImportError:
        raise missing_extra("A UFF file", "uff", "pyuff") from None
    file, repairs = UFF(str(path)), Repairs()
    functions = [file.read_sets(int(index)) for index in np.flatnonzero(file.get_set_types() == 58)]
    records = {(_point(f, "rsp"), _point(f, "ref")): f for f in functions if f["func_type"] == _RESPONSE}
    if not records:
        raise ParsidError("The file holds no frequency-response function (data set 58, function type 4).")
    if again := sum(f["func_type"] == _RESPONSE for f in functions) - len(records):
        repairs.doubt(
            f"Left out {counted(again, 'response')} whose points were measured again later in the file."
        )
    outputs, inputs = (list(dict.fromkeys(names)) for names in zip(*records, strict=True))
    grid = np.unique(np.concatenate([f["x"] for f in records.values()]))
    response = np.full((len(grid), len(outputs), len(inputs)), np.nan, dtype=complex)
    input_units, output_units = {}, {}
    for (y, u), f in records.items():
        if len(f["data"]) < f["num_pts"] or not np.iscomplexobj(f["data"]):
            raise ParsidError(f"The response from {u} to {y} is cut short or has no phase. Export it again.")
        count = f["num_pts"]  # some programs fill the last line with zeros
        response[np.searchsorted(grid, f["x"][:count]), outputs.index(y), inputs.index(u)] = f["data"][:count]
        output_units[y], input_units[u] = (
            _text(f[f"{axis}_axis_units_lab"]) for axis in ("ordinate", "orddenom")
        )
    coherence = np.full(response.shape[:2], np.nan)
    for f in functions:
        if f["func_type"] in _COHERENCE and _point(f, "rsp") in outputs and np.array_equal(f["x"], grid):
            coherence[:, outputs.index(_point(f, "rsp"))] = np.clip(f["data"].real, 0, 1)
    units = {unit or _text(f["abscissa_axis_units_lab"]) or "Hz" for f in records.values()}
    sizes = set(map(radians_in, units))
    if len(sizes) > 1 or not (size := sizes.pop()):
        raise ParsidError(
            f"The frequencies are in {' and '.join(sorted(units))}. Set {option('frequency_unit')}."
        )
    return {
        "w": size * grid,
        "response": response,
        "coherence": None if np.isnan(coherence).all() else coherence,
        "input_names": inputs,
        "output_names": outputs,
        "input_units": [input_units[name] for name in inputs],
        "output_units": [output_units[name] for name in outputs],
    }, repairs


def _text(label: str) -> str:
    return "" if label.strip().upper() == "NONE" else label.strip()


def _point(function: dict[str, Any], role: str) -> str:
    direction, part = function[f"{role}_dir"], _text(function[f"{role}_ent_name"])
    axis = ("-" if direction < 0 else "+") + _DIRECTIONS[abs(direction)] if direction else ""
    return f"{part}{':' * bool(part)}{function[f'{role}_node']}{axis}"
