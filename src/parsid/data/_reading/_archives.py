"""Unpacking gzip, bzip2, xz and zip, within the size limit."""

import importlib
import zipfile
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from parsid._errors import ParsidError
from parsid.data._reading._sizes import check_bytes

DATA_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".prn", ".lvm"),
    *(".xlsx", ".xlsm", ".xls", ".mat", ".npz", ".npy", ".parquet", ".tdms", ".mf4", ".mdf"),
)
"""The endings by which measurements are told from other files in a folder or an archive."""

STREAMS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
"""The module that unpacks a single compressed file, by its opening bytes."""

_MOST_MEMBERS = 500


def unpack(path: Path, kind: str, folder: Path) -> dict[str, Path]:
    """Write the measurements in an archive into ``folder``, and return their paths by their own names."""
    if kind != "zip":
        with importlib.import_module(kind).open(path) as stream:
            return {path.stem: _copy(stream, folder, 0, path.stem)}
    with zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(member.filename) for member in archive.infolist()]
        members = [
            (member, name)
            for member, name in zip(archive.infolist(), names, strict=True)
            if not member.is_dir() and not name.name.startswith((".", "~$"))
        ]
        members = [pair for pair in members if pair[1].suffix.lower() in DATA_SUFFIXES] or members
        if not members or len(members) > _MOST_MEMBERS:
            raise ParsidError(f"The archive holds {len(members):,} files. Give the one that you need alone.")
        if any(member.flag_bits & 1 for member, _ in members):
            raise ParsidError("The archive has a password. Unpack it first.")
        # zipfile stops at the stated sizes, so they can be trusted.
        check_bytes(sum(member.file_size for member, _ in members), "unpacks to")
        files = {}
        for number, (member, name) in enumerate(members):
            with archive.open(member) as stream:
                files[member.filename] = _copy(stream, folder, number, name.name)
        return files


def _copy(stream: IO[bytes], folder: Path, number: int, name: str) -> Path:
    """Of a name from the archive only a known ending is used, so nothing is written outside ``folder``."""
    suffix = PurePosixPath(name).suffix.lower()
    target = folder / f"{number}{suffix if suffix in DATA_SUFFIXES else ''}"
    with target.open("wb") as file:
        for block in iter(partial(stream.read, 2**22), b""):
            check_bytes(file.tell() + len(block), "unpacks to at least")
            file.write(block)
    return target
