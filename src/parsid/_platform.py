"""Everything that differs between Windows and the other systems."""

import errno
import glob
import importlib
import os
import re
import shlex
import sys
from collections.abc import Sequence
from typing import IO

WINDOWS = sys.platform == "win32"

_PLAIN_WORD = re.compile(r"[\w.:/\\+-]+")  # means nothing to cmd.exe or PowerShell
_LOCKED_BYTE = 2**30  # Windows bars others from reading what is locked, so lock far beyond the end


def command_line(words: Sequence[str]) -> str:
    """Return ``words`` as a line that can be pasted into this system's shell."""
    if not WINDOWS:
        return shlex.join(words)
    # Backslashes count only before a quotation mark. A doubled mark, unlike \", keeps cmd.exe in the quotes.
    escaped = (re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') for word in words)
    pairs = zip(words, escaped, strict=True)
    return " ".join(word if _PLAIN_WORD.fullmatch(word) else f'"{text}"' for word, text in pairs)


def shell_arguments(words: Sequence[str]) -> list[str]:
    """Expand the patterns that a Windows shell leaves to the program. Only * and ? make a pattern there."""
    if not WINDOWS:
        return list(words)
    expanded: list[str] = []
    for word in words:
        pattern = os.path.expanduser(word).replace("[", "[[]")
        expanded += (re.search(r"[*?]", word) and sorted(glob.glob(pattern, recursive=True))) or [word]
    return expanded


def try_lock(file: IO[bytes]) -> bool:
    """Lock ``file`` until it is closed, or its holder is killed.

    Return False only if another holds it; where there are no locks, go ahead.
    """
    locks = importlib.import_module("msvcrt" if WINDOWS else "fcntl")
    descriptor = file.fileno()
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        if WINDOWS:
            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            locks.locking(descriptor, locks.LK_NBLCK, 1)
        else:
            locks.flock(descriptor, locks.LOCK_EX | locks.LOCK_NB)
    except OSError as error:
        return error.errno != (errno.EACCES if WINDOWS else errno.EWOULDBLOCK)
    finally:
        os.lseek(descriptor, position, os.SEEK_SET)
    return True
