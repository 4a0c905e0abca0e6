"""The package's one error and one warning, and the wording that their messages share."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class ParsidError(ValueError):
    """Input that parsid cannot use. The message names the cause and the cure."""


class ParsidWarning(UserWarning):
    """A result that was returned but should be doubted."""


class Remark(str):
    """The text of a warning about how the data was used, which casts no doubt on the model."""


def flag_of(argument: str) -> str:
    """Return the command line's usual spelling of an argument."""
    return "--" + argument.replace("_", "-")


def missing_extra(purpose: str, extra: str, library: str) -> ParsidError:
    """Return the error for an optional library. Its own name installs it, wherever parsid came from."""
    return ParsidError(f'{purpose} needs the extra parsid[{extra}]. Run: pip install "{library}"')


def warn(message: str) -> None:
    """Issue a ``ParsidWarning`` that points at the caller's line, however deep the call went."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ParsidWarning, stacklevel=level)
