"""Choosing the reader by what a file holds, whatever it is called."""

from pathlib import Path

from parsid._errors import ParsidError
from parsid.data._reading._options import Options, option
from parsid.data._reading._sizes import check_bytes
from parsid.data._reading._table import Table
from parsid.data._reading._text import read_text

_SIGNATURES = {
    b"MATLAB 7.3 MAT": "HDF5",
    b"\x89HDF": "HDF5",
    b"MATLAB 5.0 MAT": "MAT",
    b"PAR1\x15": "Parquet",
    b"\x93NUMPY": "NumPy",
    b"\xd0\xcf\x11\xe0": "Excel",
}
_SUFFIXES = {".mat": "MAT", ".parquet": "Parquet"}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")


def load_table(path: Path, options: Options) -> Table:
    """Return the table in a file of any supported format."""
    kind = "xlsx or npz"  # only an archive can fail before it is identified
    try:
        if not path.is_file():
            cause = "It is not a regular file" if path.exists() else "The file does not exist"
            raise ParsidError(f"{cause}. Give the name of a file of measurements.")
        size = path.stat().st_size
        if size == 0:
            raise ParsidError("The file is empty.")
        check_bytes(size, "holds")
        kind = _identify(path)
        if options.sheet is not None and kind != "Excel":
            raise ParsidError(f"The file is not a workbook, and has no sheets. Leave out {option('sheet')}.")
        return read_text(path, options) if kind == "text" else _read_binary(kind, path, options)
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
            f"Cannot read it as {kind} ({detail}). It may be damaged: export it again."
        ) from error


def _identify(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(128)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start.startswith(_ARCHIVES[0]):
        from zipfile import ZipFile

        with ZipFile(path) as archive:
            names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return "NumPy"
        if "xl/workbook.xml" in names:
            return "Excel"
    if start.startswith(_ARCHIVES):
        raise ParsidError(
            "The file is a compressed archive, or a workbook that is not xlsx. "
            "Unpack it, or save it as xlsx or CSV."
        )
    # MATLAB's "save -ascii" writes text under the same suffix as version 4, which has no signature.
    return _SUFFIXES.get(path.suffix.lower(), "text") if b"\0" in start else "text"


def _read_binary(kind: str, path: Path, options: Options) -> Table:
    from parsid.data._reading import _arrays, _mat, _pandas, _workbook  # text need not wait for these

    readers = {
        "Excel": _workbook.read_workbook,
        "HDF5": _mat.read_hdf5,
        "MAT": _mat.read_mat,
        "NumPy": _arrays.read_numpy,
        "Parquet": _pandas.read_parquet,
    }
    return readers[kind](path, options)
