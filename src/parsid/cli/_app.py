"""The command table, and the one place where errors and warnings become messages."""

import atexit
import functools
import gc
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from parsid import __version__
from parsid._errors import ParsidError, ParsidWarning, flag_of
from parsid._platform import shell_arguments
from parsid.cli._console import say, say_compiling, show
from parsid.numerics._jit import compile_listeners

_COMMANDS = (
    "demo",
    "app",
    "inspect",
    "fit",
    "validate",
    "simulate",
    "linearise",
    "segment",
    "design",
    "tune",
    "export",
    "batch",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"parsid {__version__}")
        raise typer.Exit


_Version = Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")]


def _build(words: Sequence[str] = ()) -> typer.Typer:
    """Return the program with the command that ``words`` begin with, or else with all of them."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @app.callback()
    def root(_: _Version = False) -> None:
        """Find the simplest model that explains an experiment."""

    for name in [word for word in words[:1] if word in _COMMANDS] or _COMMANDS:
        app.command(name)(importlib.import_module(f"parsid.cli._commands.{name}").command)
    return app


def _with_flag(message: str, words: Sequence[str]) -> str:
    """Return a complaint about an argument's value in the name of the flag that gave it, if one did."""
    name, must, rest = message.partition(" must ")
    flag = flag_of(name)
    return flag + must + rest if must and flag in (str(word).partition("=")[0] for word in words) else message


def _collect_garbage_seldom() -> None:
    """A command is mostly imports, whose objects never die, yet are searched again and again and at exit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit: 0 on success, 1 for unusable input, 2 for a mistyped command."""
    compile_listeners[:] = [functools.cache(say_compiling)]  # said once
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the console cannot encode is no error
    if arguments is None:
        _collect_garbage_seldom()
    words = shell_arguments(sys.argv[1:]) if arguments is None else arguments
    with warnings.catch_warnings():
        warnings.simplefilter("default", ParsidWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            _build(words)(args=words, prog_name="parsid")
        except (ParsidError, OSError) as error:
            say(f"Error: {_with_flag(str(error), words)}")
            sys.exit(1)
        except MemoryError:
            say("Error: Out of memory. Use a shorter record, fewer channels or a lower order.")
            sys.exit(1)
        finally:
            compile_listeners.clear()
