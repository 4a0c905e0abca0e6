"""Which files a batch fits."""

import glob
from collections.abc import Sequence
from pathlib import Path

from parsid._errors import ParsidError
from parsid._files import expanded
from parsid.cli._batch._summary import is_summary
from parsid.cli._console import say
from parsid.data._reading._archives import DATA_SUFFIXES

_SUFFIXES = (*DATA_SUFFIXES, ".gz", ".bz2", ".xz", ".zip")


def find_files(paths: Sequence[Path]) -> list[Path]:
    """Return the named files and the data files directly inside the named folders, each once."""
    found: dict[Path, Path] = {}
    for path in (match for pattern in paths for match in _matches(expanded(pattern))):
        for file in _inside(path) if path.is_dir() else [path]:
            if not is_summary(file):
                found.setdefault(file.resolve(), file)
    if not found:
        raise ParsidError(
            f"Found no measurements in {', '.join(map(str, paths))}. A folder is searched, without its "
            f"subfolders, for {' '.join(_SUFFIXES)}; name any other files one by one."
        )
    return list(found.values())


def _matches(path: Path) -> list[Path]:
    """Expand a pattern that the shell left alone, as it must when the files are too many for one command."""
    if path.exists():
        return [path]
    for pattern in (str(path).replace("[", "[[]"), str(path)):  # brackets are more often part of a name
        if matches := glob.glob(pattern, recursive=True):
            return sorted(map(Path, matches))
    raise ParsidError(f"{path} does not exist. Give folders or files to fit; the models go to --out.")


def _inside(folder: Path) -> list[Path]:
    # Excel marks an open workbook with a file whose name starts with ~$.
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    files = [path for path in visible if not path.is_dir() and path.suffix.lower() != ".json"]
    if others := [file.name for file in files if file.suffix.lower() not in _SUFFIXES]:
        say(f"{folder}: passed over {len(others)} not named like data, such as {others[0]}.")
    return [file for file in files if file.suffix.lower() in _SUFFIXES]
