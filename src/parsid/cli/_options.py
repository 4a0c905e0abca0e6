"""Options that several commands share.

A command that reads measurements takes one ``source`` parameter, which ``file_options`` turns into all the
options of ``Source``::

    @file_options()
    def command(files: Files, source: Source, as_json: Json = False) -> None:
        data = source.read(files)
"""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parsid._errors import ParsidError
from parsid.cli._console import say
from parsid.cli._groups import Command, option_group

if TYPE_CHECKING:
    from parsid.data._data import Data

File = Annotated[
    Path, typer.Argument(help="A text, xlsx, MAT, npz, Parquet or lvm file.", show_default=False)
]
Files = Annotated[
    list[Path],
    typer.Argument(help="Text, xlsx, MAT, npz, Parquet or lvm files; each is a run.", show_default=False),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Plot = Annotated[Path | None, typer.Option("--plot", help="Save a picture (.png, .svg or .pdf).")]


def _column(*flags: str, metavar: str, text: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel="Columns")


def _layout(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Only if the file is ambiguous")


@dataclasses.dataclass(frozen=True)
class Source:
    """The keyword arguments of ``parsid.read``, as given on the command line."""

    inputs: Annotated[
        list[str] | None,
        _column(
            "-u", "--input", metavar="COLUMN", text="Input, by name or number from 0. Repeat, or use commas."
        ),
    ] = None
    outputs: Annotated[
        list[str] | None, _column("-y", "--output", metavar="COLUMN", text="Output, given like an input.")
    ] = None
    time: Annotated[
        str | None,
        _column("--time", metavar="COLUMN", text="Time, if not found unaided; 'none' to ignore it."),
    ] = None
    dt: Annotated[
        float | None, _column("--dt", metavar="NUMBER", text="Sample time, in place of the file's.")
    ] = None
    sheet: Annotated[str | None, _layout("--sheet", "SHEET", "Worksheet, by name or number from 0.")] = None
    encoding: Annotated[str | None, _layout("--encoding", "NAME", "Text encoding, such as cp1251.")] = None
    delimiter: Annotated[str | None, _layout("--delimiter", "MARK", "One character, 'tab' or 'space'.")] = (
        None
    )
    decimal: Annotated[str | None, _layout("--decimal", "MARK", "Decimal mark: '.' or ','.")] = None
    date_order: Annotated[str | None, _layout("--date-order", "ORDER", "dmy, mdy or ymd.")] = None
    header_line: Annotated[
        int | None, _layout("--header-line", "LINE", "Line of the column names, from 1; 0 if there is none.")
    ] = None
    missing: Annotated[
        list[str] | None,
        _layout("--missing", "VALUE", "A value that means missing, such as -9999. Repeatable."),
    ] = None
    quiet: bool = False  # for a caller that reports the repairs itself; not an option of any command

    def keywords(self) -> dict[str, Any]:
        """Return the options that were given, for ``parsid.read(path, **keywords)``."""
        fields = dataclasses.asdict(self).items()
        return {name: value for name, value in fields if name != "quiet" and value not in (None, [])}

    def read(self, files: Sequence[Path], *, every_column: bool = False, **changes: Any) -> "Data":
        """Read ``files`` as separate runs, and unless ``quiet`` say on standard error what was repaired.

        ``changes`` replace options, as in ``inputs=model.input_names``. If no column is chosen, a file with
        several signals is refused, unless ``every_column`` allows all of them to be outputs.
        """
        from parsid.data._data import aligned, merge
        from parsid.data._read import read_quietly

        keywords = self.keywords() | changes
        chosen = every_column or keywords.get("inputs") or keywords.get("outputs")
        parts: list[Data] = []
        for file in files:
            data = read_quietly(file, **keywords)[0]  # its notes include the warnings
            if not chosen and data.n_outputs > 1:
                raise ParsidError(
                    f"{file}: choose the inputs with -u and the outputs with -y. "
                    f"The signals are {', '.join(data.output_names)}."
                )
            for note in () if self.quiet else data.notes:
                say(f"{file}: {note}")
            first = parts[0] if parts else data
            try:
                parts.append(aligned(data, first.input_names, first.output_names, first.dt, str(files[0])))
            except ParsidError as error:
                raise ParsidError(f"{file}: {error}") from None
        return parts[0] if len(parts) == 1 else merge(*parts)


def file_options(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Replace a command's ``source`` parameter by the fields of ``Source``, except those in ``without``."""
    return option_group("source", Source, without=["quiet", *without])
