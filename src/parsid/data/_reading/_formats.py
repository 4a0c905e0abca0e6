"""Choosing the reader by what a file holds, whatever it is called."""

import zipfile
from collections.abc import Callable
from pathlib import Path

from parsid._errors import ParsidError
from parsid.data._reading._arrays import read_numpy
from parsid.data._reading._mat import read_hdf5, read_mat
from parsid.data._reading._options import Options, option
from parsid.data._reading._pandas import read_parquet
from parsid.data._reading._sizes import check_bytes
from parsid.data._reading._table import Table
from parsid.data._reading._text import read_text
from parsid.data._reading._workbook import read_workbook

_Reader = Callable[[Path, Options], Table]

_SIGNATURES: dict[bytes, tuple[str, _Reader]] = {
    b"MATLAB 7.3 MAT": ("MAT", read_hdf5),
    b"\x89HDF": ("HDF5", read_hdf5),
    b"MATLAB 5.0 MAT": ("MAT", read_mat),
    b"PAR1\x15": ("Parquet", read_parquet),
    b"\x93NUMPY": ("NumPy", read_numpy),
    b"\xd0\xcf\x11\xe0": ("Excel", read_workbook),
}
_BY_SUFFIX: dict[str, tuple[str, _Reader]] = {
    ".mat": ("MAT", read_mat),
    ".parquet": ("Parquet", read_parquet),
}
_ARCHIVES = (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_UNPACK = (
    "The file is a compressed archive, or a workbook that is not xlsx. Unpack it, or save it as xlsx or CSV."
)


def load_table(path: Path, options: Options) -> Table:
    """Return the table in a file of any supported format."""
    kind = "zip"
    try:
        if not path.is_file():
            cause = "It is not a regular file" if path.exists() else "The file does not exist"
            raise ParsidError(f"{cause}. Give the name of a file of measurements.")
        size = path.stat().st_size
        if size == 0:
            raise ParsidError("The file is empty.")
        check_bytes(size, "holds")
        kind, reader = _identify(path)
        if options.sheet is not None and reader is not read_workbook:
            raise ParsidError(f"A {kind} file has no sheets. Leave out {option('sheet')}.")
        return reader(path, options)
    except ParsidError:
        raise
    except PermissionError:
        raise ParsidError("Permission to read the file was denied.") from None
    except BaseException as error:
        # Each library has its own errors for damaged input, and a Rust panic is not even an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise ParsidError(
            f"Cannot read it as a {kind} file ({detail}). It may be damaged: export it again."
        ) from error


def _identify(path: Path) -> tuple[str, _Reader]:
    with path.open("rb") as file:
        start = file.read(128)
    for signature, known in _SIGNATURES.items():
        if start.startswith(signature):
            return known
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return "NumPy", read_numpy
        if "xl/workbook.xml" in names:
            return "Excel", read_workbook
        raise ParsidError(_UNPACK)
    if start.startswith(_ARCHIVES):
        raise ParsidError(_UNPACK)
    # MATLAB's "save -ascii" writes text under the same suffix as version 4, which has no signature.
    return _BY_SUFFIX.get(path.suffix.lower(), ("text", read_text)) if b"\0" in start else ("text", read_text)
