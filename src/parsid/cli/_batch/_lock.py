"""A lock between processes that the system releases when its holder is killed."""

import sys
from typing import IO


def try_lock(file: IO[bytes]) -> bool:
    """Lock ``file`` until it is closed. Return False only if another holds it; without locks, go ahead."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
