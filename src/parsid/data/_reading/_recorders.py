"""NI TDMS and ASAM MDF files, through the libraries that are maintained for them."""

from pathlib import Path
from typing import Any

import numpy as np

from parsid._errors import ParsidError, missing_extra
from parsid._types import Array
from parsid.data._reading._arrays import column_from_array, table_from_arrays
from parsid.data._reading._choose import is_time_name
from parsid.data._reading._clocks import clock_of, even_clock
from parsid.data._reading._long import tag_filter
from parsid.data._reading._options import Options
from parsid.data._reading._sizes import check_bytes, check_shape
from parsid.data._reading._table import Column, Table, split_unit


def _check_sizes(lengths: list[int]) -> None:
    check_shape(1, len(lengths))
    check_shape(max(lengths, default=0), 1)
    check_bytes(8 * sum(lengths), "unpacks to")


def read_tdms(path: Path, options: Options) -> Table:
    """Return the channels, as "group.channel". Time is a channel of the group, or else the waveform's."""
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise missing_extra("A TDMS file", "tdms", "nptdms") from None

    with path.open("rb") as stream, TdmsFile.open(stream) as file:
        found = [channel for group in file.groups() for channel in group.channels() if len(channel)]
        channels = [channel for channel in found if channel.dtype.kind in "biufM"]
        _check_sizes([len(channel) for channel in channels])
        arrays = {f"{channel.group_name}.{channel.name}": channel[:] for channel in channels}
        cut_short = file.file_status.incomplete_final_segment
    properties = dict(zip(arrays, (channel.properties for channel in channels), strict=True))
    timed = any(c.dtype.kind == "M" or is_time_name(split_unit(c.name)[0]) for c in channels)
    if timed or not channels or not all(own.get("wf_increment", 0) > 0 for own in properties.values()):
        table = table_from_arrays(arrays, [], options)
    else:
        table = _waveforms(arrays, properties)
    for column in table.columns:
        column.unit = column.unit or str(properties.get(column.name, {}).get("unit_string", ""))
    if cut_short:
        table.repairs.doubt("The file was cut short; read the samples before that.")
    return table


def _waveforms(arrays: dict[str, Array], properties: dict[str, Any]) -> Table:
    stamps = {name: own.get("wf_start_time") for name, own in properties.items()}
    # LabVIEW writes 1904 where it has no date.
    dated = {k: v for k, v in stamps.items() if isinstance(v, np.datetime64) and v > np.datetime64("1971")}
    table, clocks = Table([]), {}
    for name, values in arrays.items():
        late = (dated[name] - min(dated.values())) / np.timedelta64(1, "s") if name in dated else 0.0
        own = properties[name]
        timing = len(values), float(own["wf_increment"]), late + float(own.get("wf_start_offset", 0))
        if timing not in clocks:
            clocks[timing] = even_clock(*timing)
        table.columns.append(column_from_array(name, values, (name.partition(".")[2],), ""))
        table.columns[-1].clock = clocks[timing]
    return table


def read_mdf(path: Path, options: Options) -> Table:
    """Return the channels, each with the time of its group. Those not asked for are named, but left empty."""
    try:
        from asammdf import MDF
    except ImportError:
        raise missing_extra("An MDF file", "mdf", "asammdf") from None

    table, is_needed, needed = Table([]), tag_filter(options), []
    with path.open("rb") as stream, MDF(stream) as file:
        names = [channel.name for group in file.groups for channel in group.channels]
        for number, group in enumerate(file.groups):
            for index, channel in enumerate(group.channels):
                if index != file.masters_db.get(number) and group.channel_group.cycles_nr:
                    name = channel.name if names.count(channel.name) == 1 else f"{number}.{channel.name}"
                    column = Column(name, np.empty(0), aliases=(channel.name, name.rpartition(".")[2]))
                    if is_needed(name, len(table.columns)):
                        needed.append((column, number, index))
                    table.columns.append(column)
        if not table.columns:
            raise ParsidError("The file holds no samples. It may be damaged: export it again.")
        _check_sizes([file.groups[number].channel_group.cycles_nr for _, number, _ in needed])
        clocks: dict[int, Table] = {}
        for column, number, index in needed:
            signal = file.get(group=number, index=index, ignore_invalidation_bits=True)
            if signal.samples.dtype.kind not in "biuf":  # a table that gives states their names
                signal = file.get(group=number, index=index, ignore_invalidation_bits=True, raw=True)
            column.clock = clocks.setdefault(number, clock_of(np.array(signal.timestamps, dtype=float)))
            if signal.samples.dtype.kind not in "biuf" or signal.samples.ndim > 1:
                column.kind, column.problem = "text", f"Channel {column.name!r} holds no plain numbers."
                continue
            column.values, column.unit = np.array(signal.samples, dtype=float), str(signal.unit)
            if signal.invalidation_bits is not None and np.any(signal.invalidation_bits):
                column.values[np.asarray(signal.invalidation_bits, dtype=bool)] = np.nan
                column.repairs.doubt(
                    f"Read the samples of {column.name!r} that are marked invalid as missing."
                )
    return table
