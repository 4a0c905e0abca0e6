"""Named arrays, as MAT and NumPy files hold them, to a ``Table``."""

import math
import re
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._choose import is_time_name
from parsid.data._reading._clocks import is_ordered, owners
from parsid.data._reading._options import Options, option
from parsid.data._reading._sizes import check_bytes, check_shape
from parsid.data._reading._spelling import is_stamp
from parsid.data._reading._table import Column, Table, folded, listed, quoted, split_unit, trimmed

_SAMPLE_TIMES = ("dt", "ts", "sample time", "sampletime")
_SAMPLE_RATES = ("fs", "sample rate", "samplerate")
_LISTS_OF_NAMES = ("names", "columns", "header", "headers", "colheaders", "labels", "channels")
_SIMULINK_VALUES = re.compile(r"\.(?:signals\.values|values\.data|data|values?)$", re.IGNORECASE)


def read_numpy(path: Path, options: Options) -> Table:
    """Return the arrays of an npz or npy file. Pickled objects are never loaded."""
    if not zipfile.is_zipfile(path):
        return table_from_arrays({"": np.load(path, mmap_mode="r", allow_pickle=False)}, [], options)
    arrays, unread, size = {}, [], 0
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        check_shape(1, len(members))
        for member in members:
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                shape, _, dtype = (
                    np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                )(file)
            check_shape(max(shape, default=1), 1)
            size += math.prod(shape) * max(dtype.itemsize, 8)
            if dtype.hasobject:
                unread.append(member.removesuffix(".npy"))
        check_bytes(size, "unpacks to")
        for member in members:
            if (name := member.removesuffix(".npy")) not in unread:
                with archive.open(member) as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    return table_from_arrays(arrays, unread, options)


def table_from_arrays(arrays: dict[str, Array], unread: list[str], options: Options) -> Table:
    """Return the vectors and matrices of one length as columns. ``unread`` names what could not be loaded."""
    signals, scalars, unread = {}, {}, list(unread)
    names: list[str] = []
    for name, array in _fields(arrays).items():
        array = np.squeeze(array)
        if array.dtype.kind in "SU" and array.ndim == 1 and array.size:
            texts = np.strings.strip(array.astype(np.dtypes.StringDType()))
            if _short(name) in _LISTS_OF_NAMES:
                names = list(map(trimmed, texts.tolist()))
            elif any(map(is_stamp, texts[:20].tolist())):
                signals[name] = texts[:, None]
            else:
                unread.append(name)
        elif array.dtype.kind not in "biufmM" or array.ndim > 2 or array.size == 0:
            unread.append(name)
        elif array.ndim == 0:
            scalars[name] = array
        else:
            matrix = array.reshape(len(array), -1)
            signals[name] = matrix if len(matrix) >= matrix.shape[1] else matrix.T
    hint = (
        f" Not plain real arrays, and so not read: {listed(unread)}. Save signals as numeric arrays."
        if unread
        else ""
    )
    if not signals:
        raise ParsidError(f"The file holds no vectors or matrices of numbers.{hint}")
    times = _own_times(signals, options)
    length = 0 if times else _common_length(signals, options)
    kept = {name: matrix for name, matrix in signals.items() if name in times or len(matrix) == length}
    check_shape(length, sum(matrix.shape[1] for matrix in kept.values()))
    table, sources = Table([], hint=hint), []
    for name, matrix in kept.items():
        short = name.rpartition(".")[2]
        holder = _SIMULINK_VALUES.sub("", name)  # which is how Simulink's users know the signal
        sources += [name] * matrix.shape[1]
        if matrix.shape[1] == 1:
            table.columns.append(column_from_array(name, matrix[:, 0], (short, holder), ""))
            continue
        for index, values in enumerate(matrix.T, 1):
            label = f"{name}{index}"
            own = (f"{short}{index}", label)
            table.columns.append(column_from_array(label if len(kept) > 1 else "", values, own, name))
    clocks = {name: Table([table.columns[sources.index(name)]]) for name in times.values()}
    for source, column in zip(sources, table.columns, strict=True):
        if source in clocks:
            column.is_time = True
        elif times:
            column.clock = clocks[times[source]]
    if others := [name for name in signals if name not in kept]:
        cause = "for want of a time that is plainly its own" if times else f"whose length is not {length:,}"
        table.repairs.note(f"Left out {listed(others, 8)}, {cause}.")
        table.hint += f" Left out {listed(others, 8)}, {cause}."
    name_columns(table, names)
    _take_sample_time(table, scalars, options)
    lost = [name for name in unread if is_time_name(_short(name))]
    if lost and options.time is None and not (options.dt or table.dt):
        table.repairs.doubt(f"Could not read {listed(lost)}; if that is time, save it as numbers or text.")
    return table


def _own_times(signals: dict[str, Array], options: Options) -> dict[str, str]:
    """Return the name of each signal's vector of time, and each such vector's own, if there are several."""
    shorts = set(map(_short, signals))
    times = [
        name
        for name, matrix in signals.items()
        if matrix.shape[1] == 1
        and (
            matrix.dtype.kind in "MT"
            or is_time_name(re.sub(r"\W*\d+$", "", split_unit(_short(name))[0]))
            or owners(_short(name)) & shorts
        )
        and folded(name) not in {folded(str(key)) for key in options.signals}
        and is_ordered(column_from_array(name, matrix[:, 0], (), ""))
    ]

    def kinship(name: str, time: str) -> tuple[int, bool, bool]:
        struct = time.count(".") if name.startswith(time[: time.rfind(".") + 1]) else -1
        numbers = [re.findall(r"\d+$", text) for text in (name, time)]
        return struct, _short(name) in owners(_short(time)), numbers[0] == numbers[1]

    found = {}
    for name in signals.keys() - times:
        fitting = [time for time in times if len(signals[time]) == len(signals[name])]
        best = [time for time in fitting if kinship(name, time) == max(kinship(name, t) for t in fitting)]
        if best and all(np.array_equal(signals[time], signals[best[0]]) for time in best[1:]):
            found[name] = best[0]
    used = set(found.values())
    # One time that the caller names is meant for all signals, unless they stand in structs with their own.
    if len(used) < 2 or (options.time and not all("." in name for name in used)):
        return {}
    return found | {time: time for time in used}


def _short(name: str) -> str:
    """Return the folded name of a variable, or of a struct's field."""
    return folded(name.rpartition(".")[2])


def name_columns(table: Table, names: list[str]) -> None:
    """Give ``names`` to the columns of the table's matrix, if they are as many."""
    columns = [column for column in table.columns if column.group]
    if len(columns) == len(names):
        for column, name in zip(columns, names, strict=True):
            column.name, column.unit = name, split_unit(name)[1]


def _fields(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return ``arrays`` with each field of a record array as an array of its own."""
    flat: dict[str, Array] = {}
    for name, array in arrays.items():
        if array.dtype.names:
            flat |= {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}
        else:
            flat[name] = array
    return flat


def _common_length(signals: dict[str, Array], options: Options) -> int:
    wanted = set(map(folded, options.names))
    named = {name: len(matrix) for name, matrix in signals.items() if folded(name) in wanted} or {
        name: len(matrix) for name, matrix in signals.items() if _short(name) in wanted
    }
    if len(set(named.values())) > 1:
        lengths = ", ".join(f"{quoted(name)} has {length:,}" for name, length in named.items())
        raise ParsidError(
            f"The signals differ in their number of samples: {lengths}. Choose some of one length."
        )
    cells: Counter[int] = Counter()
    for name in named or signals:
        cells[len(signals[name])] += signals[name].size
    return cells.most_common(1)[0][0]


def column_from_array(name: str, values: Array, aliases: tuple[str, ...], group: str) -> Column:
    """Return a vector of numbers, dates or durations as a column."""
    if values.dtype.kind in "MT":
        return Column(name, np.array(values), "date", aliases=aliases, group=group)
    if values.dtype.kind == "m":
        return Column(
            name, values / np.timedelta64(1, "s"), unit="s", aliases=aliases, group=group, is_time=True
        )
    with np.errstate(invalid="ignore", over="ignore"):
        return Column(name, np.array(values, dtype=float), aliases=aliases, group=group)


def _take_sample_time(table: Table, scalars: dict[str, Array], options: Options) -> None:
    stated = {}
    for name, scalar in scalars.items():
        key = _short(name)
        if key in _SAMPLE_TIMES + _SAMPLE_RATES and scalar.dtype.kind in "iuf" and 0 < scalar < math.inf:
            stated[name] = float(scalar) if key in _SAMPLE_TIMES else 1 / float(scalar)
    if stated and options.dt is None:
        if not math.isclose(min(stated.values()), max(stated.values()), rel_tol=1e-6):
            raise ParsidError(f"{listed(stated)} give different sample times. Set {option('dt')}.")
        table.dt = next(iter(stated.values()))
