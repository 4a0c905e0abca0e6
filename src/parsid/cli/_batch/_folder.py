"""The output folder, and the journal that says which files in it are the batch's and what they came from."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import chain, count
from pathlib import Path
from typing import IO, Any

from parsid._errors import ParsidError
from parsid._files import atomic_write
from parsid._platform import try_lock
from parsid.cli._batch._summary import JOURNAL
from parsid.cli._batch._task import Fitted, digest

_NAME_BYTES = 200  # leaves room for an ending within the usual limit of 255


@dataclass(frozen=True)
class _Entry:
    """A line of the journal. ``file`` is relative to the folder; ``data`` and ``model`` are digests."""

    file: str
    name: str
    settings: str
    data: str
    model: str
    facts: dict[str, Any]


class Folder:
    """Names, finds and stores the models that were fitted with ``settings``."""

    def __init__(self, path: Path, journal: IO[bytes], settings: str) -> None:
        self.path, self._journal, self._settings = path, journal, settings
        self._entries = {entry.file: entry for entry in _entries(journal)}

    def without_own(self, files: Sequence[Path]) -> list[Path]:
        """Return ``files`` except the models stored here, which a shell pattern may have caught."""
        own = {self.path.resolve() / entry.name for entry in self._entries.values()}
        return [file for file in files if file.resolve() not in own]

    def names(self, files: Sequence[Path]) -> dict[Path, str]:
        """Return each file's model name: the one it had before, or else one that nothing else has."""
        # Letter case is ignored, because many file systems ignore it.
        stems = Counter(file.stem.casefold() for file in files)
        taken = {name.casefold() for name in os.listdir(self.path)}
        taken |= {entry.name.casefold() for entry in self._entries.values()}
        names = {}
        for file in files:
            entry = self._entries.get(self._key(file))
            if entry is not None and not (self.path / entry.name).is_symlink():
                names[file] = entry.name
                continue
            base = file.stem if stems[file.stem.casefold()] == 1 else file.name
            base = os.fsencode(base)[:_NAME_BYTES].decode(errors="ignore")
            choices = chain([f"{base}.json"], (f"{base}-{number}.json" for number in count(2)))
            names[file] = next(name for name in choices if name.casefold() not in taken)
            taken.add(names[file].casefold())
        return names

    def finished(self, file: Path, name: str) -> dict[str, Any] | None:
        """Return the facts about model ``name`` if it is whole and came from this data and these settings."""
        entry = self._entries.get(self._key(file))
        if entry is None or entry.settings != self._settings:
            return None
        return entry.facts if (entry.model, entry.data) == (digest(self.path / name), digest(file)) else None

    def store(self, fitted: Fitted, name: str) -> None:
        """Write the journal and then the model, so that no model exists which the journal does not know."""
        model = hashlib.sha256(fitted.model).hexdigest()
        entry = _Entry(self._key(fitted.path), name, self._settings, fitted.data, model, fitted.facts)
        # The line break comes first, to end a line that a kill left unfinished.
        self._journal.write(b"\n" + json.dumps(asdict(entry)).encode())
        self._journal.flush()
        os.fsync(self._journal.fileno())
        with atomic_write(self.path / name, binary=True) as file:
            file.write(fitted.model)

    def _key(self, file: Path) -> str:
        """Relative, so that data and models can be moved together."""
        try:
            return Path(os.path.relpath(file.resolve(), self.path.resolve())).as_posix()
        except ValueError:  # another drive
            return file.resolve().as_posix()


def _entries(journal: IO[bytes]) -> Iterator[_Entry]:
    """Yield the lines that are whole. A damaged line costs only a refit."""
    journal.seek(0)
    for line in journal:
        with suppress(ValueError, TypeError):
            entry = _Entry(**json.loads(line))
            # A journal that came from elsewhere must not direct a model out of the folder or onto data.
            if Path(entry.name).name == entry.name and entry.name.endswith(".json"):
                yield entry


@contextmanager
def open_folder(path: Path, settings: str) -> Iterator[Folder]:
    """Create the folder if need be, and keep other batches out of it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        journal = (path / JOURNAL).open("a+b")
    except OSError as error:
        raise ParsidError(f"Cannot use {path} as a folder: {error.strerror}. Give another --out.") from None
    with journal:
        if not try_lock(journal):
            raise ParsidError(f"Another batch is writing to {path}. Wait for it, or give another --out.")
        yield Folder(path, journal, settings)
