import datetime
import gzip
import io
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import parsid
from parsid import Data, ParsidError
from parsid.data._reading import _archives, _sizes, _text


def vectors(frame):
    return {name: values.to_numpy() for name, values in frame.items()}


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(values.T)).attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
        file.create_dataset("title", data=np.arange(60, dtype="u2")).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


SAVERS = {
    "a.xlsx": lambda path, frame: frame.to_excel(path, index=False),
    "margins.xlsx": lambda path, frame: frame.to_excel(path, startrow=3, startcol=2),
    "a.parquet": lambda path, frame: frame.to_parquet(path),
    "indexed.parquet": lambda path, frame: frame.set_index("time").to_parquet(path),
    "a.npz": lambda path, frame: np.savez_compressed(path, **vectors(frame), gains=np.ones(3)),
    "records.npz": lambda path, frame: np.savez(path, log=frame.to_records(index=False)),
    "v4.mat": lambda path, frame: savemat(path, vectors(frame), format="4"),
    "v5.mat": lambda path, frame: savemat(path, vectors(frame) | {"title": "rig"}, oned_as="column"),
    "v7.mat": lambda path, frame: savemat(path, vectors(frame), do_compression=True),
    "struct.mat": lambda path, frame: savemat(path, {"log": vectors(frame)}, do_compression=True),
    "v73.mat": lambda path, frame: save_mat73(path, vectors(frame)),
    "struct73.mat": lambda path, frame: save_mat73(path, vectors(frame.add_prefix("log/"))),
}


@pytest.mark.parametrize("name", SAVERS)
def test_formats_give_the_clean_data_whatever_the_file_is_called(name, clean, tmp_path, assert_clean):
    clean[:] = clean.round(10)  # workbooks keep 16 digits
    SAVERS[name](tmp_path / name, clean)
    path = tmp_path / name if name == "v4.mat" else (tmp_path / name).rename(tmp_path / "run.dat")
    assert_clean(parsid.read(path, "Heater", "temp"))
    assert parsid.read(path).n_outputs == 2


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.npz", "v7.mat", "v73.mat"])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_a_file_cut_short_is_refused(name, share, clean, tmp_path):
    path = tmp_path / name
    SAVERS[name](path, clean)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ParsidError, match=name):
        parsid.read(path, "heater", "temp")


@pytest.mark.parametrize(("position", "byte"), [(145, 0x08), (176, 0xE7)], ids=["complex flag", "type code"])
def test_damage_that_would_crash_scipy_is_refused(position, byte, tmp_path):
    savemat(tmp_path / "a.mat", {"u": np.ones(5), "y": np.ones(5)})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[position] = byte
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ParsidError, match="malformed"):
        parsid.read(tmp_path / "a.mat")


def test_other_things_are_refused_with_their_cause(tmp_path, write):
    for path, message in [
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path, "not a regular file"),
        (write(np.random.default_rng(0).bytes(5000), "noise"), "not text"),
        (write(gzip.compress(gzip.compress(b"a\n1\n")), "a.gz"), "Unpack"),
        (io.StringIO("a\n1\n"), "must name a file"),
    ]:
        with pytest.raises(ParsidError, match=message):
            parsid.read(path)


def test_matrices_are_chosen_whole_or_by_column(tmp_path):
    u, y = np.random.default_rng(0).normal(size=(2, 30, 2))
    savemat(tmp_path / "a.mat", {"u": u.T, "y": y, "Ts": 0.25})
    data = parsid.read(tmp_path / "a.mat", "u", "y2")
    assert (data.input_names, data.dt) == (("u1", "u2"), 0.25)
    assert_array_equal(np.c_[data.u, data.y], np.c_[u, y[:, 1]])
    np.savez(tmp_path / "a.npz", u)
    assert_array_equal(parsid.read(tmp_path / "a.npz", "c1", 1).y[:, 0], u[:, 1])


def test_arrays_that_cannot_be_signals_are_named(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "a.npz", u=np.ones(5), y=np.ones(6), z=np.ones(5) * 1j, p=np.array([Trap()] * 5))
    with pytest.raises(ParsidError, match="'u' has 5, 'y' has 6"):
        parsid.read(tmp_path / "a.npz", "u", "y")
    with pytest.raises(ParsidError, match="not read: 'p', 'z'"):
        parsid.read(tmp_path / "a.npz", "u", "p")
    assert not (tmp_path / "ran").exists()


def test_the_sheet_is_found_or_asked_for(clean, tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["Rig 4"]}).to_excel(book, sheet_name="About")
        clean[:20].to_excel(book, sheet_name="One")
        clean.rename(columns={"heater": "fan"}).to_excel(book, sheet_name="Two")
    assert len(parsid.read(path, "fan", "temp")) == 60
    with pytest.raises(ParsidError, match=r"'One', 'Two'.*--sheet"):
        parsid.read(path, outputs="temp")
    assert [len(parsid.read(path, outputs="temp", sheet=sheet)) for sheet in ("one", 2)] == [20, 60]


def test_a_worksheet_mixes_numbers_text_dates_and_errors(tmp_path, read_quietly):
    book = openpyxl.Workbook()
    rows = [["Historian export"], [], ["When", "Level"], [None, "cm"]]
    start = datetime.datetime(2024, 5, 1, 23, 59, 58)
    rows += [
        [start + datetime.timedelta(seconds=k), v] for k, v in enumerate([1.234, "2,5", "Bad", "#N/A", 4])
    ]
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    data = read_quietly(tmp_path / "a.xlsx")
    assert_array_equal(data.y[:, 0], [1.234, 2.5, np.nan, np.nan, 4])
    assert (data.dt, data.output_units) == (1, ("cm",))
    assert "#N/A" in " ".join(data.notes)


def lvm(x_columns, segments, mark="."):
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{mark}\n***End_of_Header***\t\n"
    for first in range(0, 4 * segments, 4):
        text += "\t\nChannels\t2\t\t\nSamples\t4\t4\t\nY_Unit_Label\tV\tK\t\nDelta_X\t0.125\t0.125\t\n"
        text += "***End_of_Header***\t\t\t\nX_Value\tu\ty\tComment\n"
        text += "".join(
            f"{k / 8 if x_columns else ''}\t{k % 2}.000\t{k + 1}.500\n" for k in range(first, first + 4)
        )
    return text.replace(".", mark)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(("x_columns", "segments", "runs"), [(False, 1, 1), (False, 2, 2), (True, 2, 1)])
def test_labview_segments(x_columns, segments, runs, mark, write):
    data = parsid.read(write(lvm(x_columns, segments, mark), "a.lvm"), "u", "y")
    assert (data.dt, len(data.runs), data.input_units + data.output_units) == (0.125, runs, ("V", "K"))
    assert_array_equal(data.y[:, 0], 1.5 + np.arange(4 * segments))


def test_frames_take_the_same_path(clean, assert_clean):
    before = clean.copy()
    signals = clean[["heater", "temp"]]
    assert_clean(Data.from_frame(clean[::-1], "HEATER", "temp"))
    assert_clean(Data.from_frame(clean.astype(str), "heater", "temp"))
    assert_clean(Data.from_frame(clean.convert_dtypes(), 1, 2))
    assert_clean(Data.from_frame(pd.DataFrame(signals.to_numpy()), "c1", 1, dt=0.5))
    for index in (
        pd.date_range("2024-10-27 01:59:50", periods=60, freq="500ms", tz="Europe/Berlin"),
        pd.timedelta_range(0, periods=60, freq="500ms"),
        clean.time.to_numpy(),
    ):
        assert_clean(Data.from_frame(signals.set_index(index), "heater", "temp"))
    pd.testing.assert_frame_equal(clean, before)
    with pytest.raises(ParsidError, match="DataFrame"):
        Data.from_frame({"a": [1]})


def huge_text(path):
    with open(path, "wb") as file:
        file.truncate(2**30 + 1)


def far_cell(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1000000"] = 1, 2
    book.save(path)


def repeated_string(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
        archive.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'x' * 10**6}</t></si></sst>")
        archive.writestr("xl/worksheets/sheet1.xml", '<c t="s"><v>0</v></c>' * 1000)


def boastful_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("y.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        )


def boastful_mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(100))
    path.write_bytes(
        b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\x01IM" + struct.pack("<II", 15, len(packed)) + packed
    )


def unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", shape=(10**10,), dtype=float, chunks=(1000,))


def wide_parquet(path):
    pd.DataFrame(np.zeros((1, 5001))).rename(columns=str).to_parquet(path)


OVERSIZED = {
    "bytes": huge_text,
    "columns": lambda path: path.write_text("1," * 6000 + "\n"),
    "line": lambda path: path.write_text("1" * 3 * 2**20),
    "workbook": far_cell,
    "shared string": repeated_string,
    "npz": boastful_npz,
    "mat": boastful_mat,
    "hdf5": unwritten_hdf5,
    "parquet": wide_parquet,
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_oversized_files_are_refused_before_allocating(kind, tmp_path):
    OVERSIZED[kind](tmp_path / "big")
    tracemalloc.start()
    try:
        with pytest.raises(ParsidError, match="limit of"):
            parsid.read(tmp_path / "big")
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_laboratory_files_need_only_their_column_names(data_file, read_quietly):
    scope = read_quietly(data_file("lab/scope_integrator.csv"), "IN1", "IN2")
    assert (len(scope), np.isnan(scope.y).sum(), scope.y[-1, 0]) == (1024, 2, 4.347534)
    assert scope.dt == pytest.approx(1000 / 1024, rel=1e-5)
    impact = parsid.read(data_file("lab/labview_vibration.lvm"), "F", ["m_1", "m_2"])
    assert (list(map(len, impact.runs)), impact.dt) == ([8192, 8192], 0.000977)
    tank = parsid.read(data_file("lab/tank_level_step.mat"), "PumpeRechts", "NiveauTank2")
    assert (len(tank), tank.dt) == (53865, 0.01)


@pytest.mark.parametrize(
    ("name", "first", "dt"), [("dryer", 0, 1), ("cstr", 1, 0.1), ("exchanger", 1, 1), ("powerplant", 1, 1)]
)
def test_public_data_match_numpy(name, first, dt, data_file):
    path = data_file(f"daisy/{name}.dat")
    data = parsid.read(path)
    assert_array_equal(data.y, np.loadtxt(path)[:, first:])
    assert data.dt == dt


def save_arrays(path, **arrays):
    savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path


@pytest.mark.parametrize(("name", "text"), [("a.npz", str), ("a.mat", str), ("a.mat", object)])
def test_arrays_of_text_give_dates_and_column_names(name, text, tmp_path, clean, assert_clean):
    stamps = pd.date_range("2024-05-01", periods=60, freq="10s").astype(str).to_numpy(text)
    names, matrix = np.array(["heater", "temp"], text), clean[["heater", "temp"]].to_numpy()
    path = save_arrays(tmp_path / name, time=stamps[::-1].copy(), data=matrix[::-1], columns=names)
    assert_clean(parsid.read(path, "heater", "temp"), dt=10)


def test_a_time_that_cannot_be_loaded_is_not_passed_over_silently(tmp_path, clean):
    path = save_arrays(tmp_path / "a.npz", time=clean.time.to_numpy(object), temp=clean.temp)
    with pytest.warns(parsid.ParsidWarning, match="Could not read 'time'"):
        parsid.read(path)


def test_the_column_numbers_that_pandas_writes_to_a_worksheet_are_no_sample(tmp_path, clean):
    pd.DataFrame(clean.round(9).to_numpy()).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(parsid.ParsidWarning, match="Took line 1 for the header"):
        data = parsid.read(tmp_path / "a.xlsx", 1, 2)
    np.testing.assert_array_equal(data.y[:, 0], clean.temp.round(9))


@pytest.mark.parametrize("zero", [45000, 739000])
@pytest.mark.parametrize("dt", [0.1, 0.02, 0.5])
def test_serial_dates_faster_than_a_second(zero, dt, clean, assert_clean):
    assert_clean(Data.from_frame(clean.assign(time=zero + dt * np.arange(60) / 86400), "heater", "temp"), dt)


@pytest.mark.parametrize(("first", "style"), [(0.99, "h:mm:ss"), (-0.01, "[h]:mm:ss")])
def test_worksheet_times_past_midnight_and_below_zero(first, style, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "y"])
    for k in range(40):
        book.active.append([(round(1440 * first) + k) / 1440, k % 7])
        book.active.cell(k + 2, 1).number_format = style
    book.save(tmp_path / "a.xlsx")
    data = parsid.read(tmp_path / "a.xlsx")
    assert (data.dt, data.y[:, 0].tolist()) == (60, [k % 7 for k in range(40)])


def test_an_error_cell_warns_only_where_it_is_used(clean, tmp_path):
    clean.astype(object).mask(clean == clean.temp[4], "#N/A").to_excel(tmp_path / "a.xlsx", index=False)
    assert not parsid.read(tmp_path / "a.xlsx", outputs="heater").has_gaps
    with pytest.warns(parsid.ParsidWarning, match="#N/A"):
        assert parsid.read(tmp_path / "a.xlsx", outputs="temp").has_gaps


@pytest.mark.parametrize("labels", [[1, 2], ["cold", "warm"]])
@pytest.mark.parametrize("names", [["run", "time"], [None, None], ["rig", "t"]])
def test_a_multiindex_gives_runs_and_time(labels, names, clean):
    frame = clean[["heater", "temp"]].set_axis(
        pd.MultiIndex.from_product([labels, clean.time[:30]], names=names)
    )
    for each in (
        frame,
        frame.sort_index(level=1),
        frame.set_axis([frame.index.get_level_values(0), clean.time]),
    ):
        data = Data.from_frame(each, "heater")
        assert (list(map(len, data.runs)), data.dt, data.output_names) == ([30, 30], 0.5, ("temp",))
        assert_array_equal(data.y[:, 0], clean.temp)


def test_arrow_dates_and_delta_encoded_text(clean, tmp_path, assert_clean):
    days = pd.Series(pd.date_range("2024-01-01", periods=60).date, dtype="date32[pyarrow]")
    assert_clean(Data.from_frame(clean.assign(time=days), "heater", "temp"), dt=86400)
    encoding = {"use_dictionary": False, "column_encoding": {"who": "DELTA_LENGTH_BYTE_ARRAY"}}
    clean.assign(who="a").to_parquet(tmp_path / "a.parquet", **encoding)
    assert_clean(parsid.read(tmp_path / "a.parquet", "heater", "temp"))


def test_version_7_3_is_told_by_its_number_and_has_names_in_a_cell_array(clean, tmp_path, assert_clean):
    save_mat73(path := tmp_path / "a.mat", {"data": clean.to_numpy()})
    with h5py.File(path, "r+") as file:
        words = [
            file.create_dataset(f"#refs#/{name}", data=np.array([*map(ord, name)], "u2")) for name in clean
        ]
        for word in words:
            word.attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("colheaders", data=[[word.ref] for word in words], dtype=h5py.ref_dtype)
    path.write_bytes(path.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0"))
    assert_clean(parsid.read(path, "heater", "temp"))


def test_labview_names_are_unescaped(write):
    assert parsid.read(write(lvm(True, 1).replace("\ty\t", "\ty\\2C out\t"))).output_names == ("u", "y, out")


@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_an_archive_is_held_to_the_limit_after_unpacking(kind, write, monkeypatch):
    monkeypatch.setattr(_archives, "check_bytes", lambda size, verb: _sizes.check_bytes(size, verb, 2**20))
    content = b"1,2\n" * 2**21
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    with pytest.raises(ParsidError, match=r"unpacks to.*limit of 1 MiB"):
        parsid.read(write(gzip.compress(content) if kind == "gz" else buffer.getvalue()))


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8", "\r\n\r\n"), ("utf-16", "\r\n")])
def test_rows_are_counted_before_they_are_parsed(encoding, end, write, read_quietly, monkeypatch):
    monkeypatch.setattr(_text, "MAX_ROWS", 2000)
    monkeypatch.setattr(_sizes, "MAX_ROWS", 2000)
    assert len(read_quietly(write(("y" + end + f"1.5{end}" * 2000).encode(encoding)))) == 2000
    monkeypatch.setattr(_text, "table_from_rows", None)
    with pytest.raises(ParsidError, match="2,001 rows, over the limit"):
        parsid.read(write(("y" + end + f"1.5{end}" * 2001).encode(encoding)))


@pytest.mark.parametrize(
    ("opening", "library", "extra"), [(b"TDSm", "nptdms", "tdms"), (b"MDF     ", "asammdf", "mdf")]
)
def test_a_missing_extra_and_a_damaged_recording_are_named(opening, library, extra, write, monkeypatch):
    with pytest.raises(ParsidError, match=r"damaged|no vectors"):
        parsid.read(path := write(opening + bytes(range(200))))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ParsidError, match=rf"parsid\[{extra}\]. Run: pip install "):
        parsid.read(path)
