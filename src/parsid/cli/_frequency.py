"""The frequency domain on the command line: its options, reading a response, and fitting it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import pi
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parsid._errors import ParsidError
from parsid._workflow._flags import flags
from parsid._workflow._recipe import Recipe
from parsid.cli._console import say
from parsid.cli._options import Source

if TYPE_CHECKING:
    from parsid._types import Progress
    from parsid._workflow._fitting import Outcome
    from parsid.data._data import Data
    from parsid.data._frequency import FrequencyData

FIT_ONLY = ("continuous", "unstable", "weighting")

_LARGEST_GUESSED = (
    2**22
)  # bytes of a table that is looked at unasked; a long record is not worth reading twice
_SHARED = ("order", "max_order", "delay", "feedthrough", "integrator", "screen", "refine")
_OF_RECORDS = {
    "time": "--time",
    "start": "--from",
    "stop": "--to",
    "hold": "--hold",
    "u_before": "--input-before",
}


def _option(flag: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Frequency response")


@dataclass(frozen=True)
class Spectral:
    """Whether and how to work on a frequency response. Each of these options implies the first."""

    frequency: Annotated[
        bool, _option("--frequency", "Work on the frequency response: the file's, or that of its signals.")
    ] = False
    band: Annotated[
        str | None, _option("--band", "Only these frequencies, in Hz: 5,200 or 5, or ,200.", "LOW,HIGH")
    ] = None
    period: Annotated[
        int | None, _option("--period", "Samples in a period of the input, if not found unaided.", "SAMPLES")
    ] = None
    continuous: Annotated[
        bool, _option("--continuous", "Fit a continuous-time model to signals that were filtered, not held.")
    ] = False
    unstable: Annotated[bool, _option("--unstable", "Allow unstable poles.")] = False
    weighting: Annotated[
        str | None,
        _option("--weighting", "Errors count against: noise (default), absolute or relative.", "KIND"),
    ] = None
    columns: Annotated[
        list[str] | None,
        _option("--columns", "A table's frequency, then two columns per response.", "COLUMNS"),
    ] = None
    form: Annotated[
        str | None,
        _option("--form", "ri: real, imaginary. ma: magnitude, phase. db: decibels, phase.", "FORM"),
    ] = None
    frequency_unit: Annotated[
        str | None, _option("--frequency-unit", "Hz, kHz, MHz, GHz, rad/s or rpm.", "UNIT")
    ] = None
    phase_unit: Annotated[str | None, _option("--phase-unit", "deg or rad.", "UNIT")] = None

    @property
    def _asked(self) -> bool:
        return any(getattr(self, field.name) not in (field.default, []) for field in fields(self))

    def refuse(self, other: str) -> None:
        """Refuse these options beside the flag ``other``."""
        if self._asked:
            raise ParsidError(f"{other} does not go with a frequency response.")

    def _limits(self) -> list[float | None] | None:
        if self.band is None:
            return None
        try:
            low, high = (2 * pi * float(part) if part.strip() else None for part in self.band.split(","))
        except ValueError:
            raise ParsidError(f"--band takes two frequencies, as in 5,200, not {self.band!r}.") from None
        return [low, high]

    def read(
        self, source: Source, files: Sequence[Path], **changes: Any
    ) -> "tuple[FrequencyData, Data | None] | None":
        """Return the response, and the record if it was measured from one; None to stay in the time domain.

        ``changes`` are for reading a record, as in ``Source.read``.
        """
        from parsid.data._frequency import as_frequency_data

        band, record = self._limits(), None
        if self._in_file(source, files[0]):
            frf = self._from_file(source, files)
        elif self._asked:
            from parsid.estimators._frequency._measure import frequency_response

            frf = frequency_response(record := source.read(files, **changes), self.period)
            say(frf.notes[-1])
        else:
            return None
        chosen = as_frequency_data(frf.replace(dt=None) if self.continuous else frf, band)
        return None if chosen is None else (chosen, record)

    def _in_file(self, source: Source, file: Path) -> bool:
        """Say whether the file holds a response. A record with named inputs is not read twice for it."""
        from parsid.data._reading._response_formats import reader_for

        if reader_for(file) or self.columns or self.form or self.frequency_unit or self.phase_unit:
            return True
        if source.inputs and not self._asked:
            return False
        from parsid.data._read_frequency import response_table
        from parsid.data._reading._choose import is_time_name
        from parsid.data._reading._response_table import holds_response
        from parsid.data._reading._table import split_unit

        try:
            if not self._asked and file.stat().st_size > _LARGEST_GUESSED:
                return False
            table = response_table(file, _text_options(source))
        except (ParsidError, OSError):  # the reader of records reports it
            return False
        timed = table.dt or any(is_time_name(split_unit(column.name)[0]) for column in table.columns)
        return holds_response(table) or (self._asked and not (source.inputs or source.outputs or timed))

    def _from_file(self, source: Source, files: Sequence[Path]) -> "FrequencyData":
        from parsid.data._read_frequency import checked_layout, read_response

        given = [flag for name, flag in _OF_RECORDS.items() if getattr(source, name)] + ["--period"] * bool(
            self.period
        )
        if given:
            raise ParsidError(f"{files[0]} holds a frequency response. Leave out {', '.join(given)}.")
        if len(files) > 1:
            raise ParsidError("Give one file with a frequency response, not several.")
        layout = checked_layout(self.columns or None, self.form, self.frequency_unit, self.phase_unit)
        frf, _ = read_response(files[0], _text_options(source), layout)
        for note in frf.notes:  # they include the warnings
            say(f"{files[0]}: {note}")
        return frf

    def fit(
        self, frf: "FrequencyData", record: "Data | None", recipe: Recipe, progress: "Progress", start: Any
    ) -> "Outcome":
        """Fit all the frequencies: a peak may rest on few, and holding some out would test little."""
        import parsid
        from parsid._workflow._fitting import Outcome, collected, judge
        from parsid.estimators._frequency._route import for_record

        unused = [
            f.name
            for f in fields(recipe)
            if f.name not in _SHARED and getattr(recipe, f.name) not in (f.default, [], 0)
        ]
        if unused:
            spelt = ", ".join(flags(Recipe)[name].spelling for name in unused)
            raise ParsidError(f"A frequency response is fitted by a method of its own. Leave out {spelt}.")
        options: dict[str, Any] = {"feedthrough": recipe.feedthrough, "weighting": self.weighting}
        options["stable"] = False if self.unstable else None
        with collected() as raised:
            if start is not None:
                model = parsid.refine(start, frf, **options)
            else:
                if recipe.delay and frf.dt is None and any(recipe.delay):
                    raise ParsidError(
                        "--delay counts samples. In continuous time give --delay 0, or leave it out."
                    )
                options |= {
                    "max_order": recipe.max_order,
                    "delay": recipe.delays,
                    "integrator": recipe.integrator,
                }
                model = parsid.identify(frf, recipe.order, **options, screen=recipe.screen, progress=progress)
        if record is not None and model.dt is not None:
            model = for_record(model, record)
        outcome = judge(model, frf, None, "estimation data")
        return Outcome(model, outcome.validation, (*raised, *outcome.warnings))


def _text_options(source: Source) -> Any:
    from parsid.data._reading._options import checked_options

    return checked_options(
        **{name: value for name, value in source.keywords().items() if name not in _OF_RECORDS}
    )
