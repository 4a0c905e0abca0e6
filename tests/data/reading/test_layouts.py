"""One simulated record, saved as historians and instruments save it, reads back as the same ``Data``."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from pathlib import Path

import asammdf
import nptdms
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import parsid

pytestmark = pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")

MORNING = pd.Timestamp("2024-05-13 23:58:00")


def simulated(seed, dt):
    """A heater that is set anew every 8 to 24 samples, and a noisy temperature."""
    rng = np.random.default_rng(seed)
    levels = np.cumsum(rng.integers(1, 7, 14)) % 7 * 12.5
    heater = np.repeat(levels, 4 * rng.integers(2, 7, 14))
    temp = 21 + parsid.Model(0.9, 0.07, 1, 0).simulate(heater)[:, 0] + rng.normal(0, 0.1, len(heater))
    return pd.DataFrame({"time": dt * np.arange(len(heater)), "heater": heater, "temp": temp.round(4)})


def stamps(frame, late=0.0):
    return MORNING + pd.to_timedelta((1000 * (frame.time + late)).round(), unit="ms")


def changes(frame):
    return frame[frame.heater.diff() != 0]


def step(frame):
    return frame.time[1]


def stacked(frame, heater=None):
    """Columns time, tag and value, among the rows of a third tag on another clock."""
    parts = {"heater": frame if heater is None else heater, "temp": frame, "fan": frame[::7].assign(fan=1.5)}
    own = [pd.DataFrame({"time": part.time, "tag": tag, "value": part[tag]}) for tag, part in parts.items()]
    return pd.concat(own, ignore_index=True)


def by_time(rows):
    return rows.sort_values("time", kind="stable")


def beside(*frames):
    return pd.concat([frame.reset_index(drop=True) for frame in frames], axis=1)


def pairs(frame):
    return beside(frame[["time", "temp"]], frame[["time", "heater"]][::4])


def dated_pairs(frame):
    frame = frame.assign(time=stamps(frame).dt.strftime("%d.%m.%Y %H:%M:%S.%f"))
    return beside(changes(frame)[["time", "heater"]], frame[["time", "temp"]])


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def wincc(frame):
    rows = by_time(stacked(frame))
    days = (stamps(rows) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    lines = [
        f'"{tag}";"{stamp:%d.%m.%Y %H:%M:%S}";' + f"{value};1;{1e6 * day:.4f}".replace(".", ",")
        for tag, stamp, value, day in zip(rows.tag, stamps(rows), rows.value, days, strict=True)
    ]
    ending = ['"$RT_OFF$";"14.05.2024 08:00:00";0;2;45426333333,3333', '"$RT_COUNT$";17']
    return "\r\n".join(['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', *lines, *ending])


def home_assistant(frame):
    rows = stacked(frame, changes(frame))
    when = stamps(rows, 0.06 * step(frame) * (rows.tag == "temp")).dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    text = csv(pd.DataFrame({"entity_id": "sensor." + rows.tag, "state": rows.value, "last_changed": when}))
    return text + "climate.hall,heat,2024-05-14T00:00:00.000Z\nsensor.up,1d 2h,2024-05-14T00:00:00.000Z\n"


def pi(frame):
    rows = stacked(frame, changes(frame))[::-1]
    when = stamps(rows).dt.strftime("%d-%b-%y %H:%M:%S.%f")
    return csv(pd.DataFrame({"Tag": rows.tag, "Timestamp": when, "Value": rows.value, "Status": "Good"}))


def ignition(frame):
    rows = by_time(stacked(frame, changes(frame)))
    when = (stamps(rows) - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1)
    whole = rows.value % 1 == 0
    values = {"intvalue": rows.value.where(whole), "floatvalue": rows.value.mask(whole)}
    return csv(pd.DataFrame({"tagpath": "oven/" + rows.tag, **values, "dataintegrity": 192, "t_stamp": when}))


def influx(frame):
    rows = stacked(frame)
    lines = [
        f",,0,2024-05-13T00:00:00Z,2024-05-15T00:00:00Z,{stamp.isoformat()}Z,{value},{tag},oven"
        for stamp, value, tag in zip(stamps(rows), rows.value, rows.tag, strict=True)
    ]
    head = "#group,false,false,true,true,false,false,true,true\n#default,_result,,,,,,,\n"
    return head + ",result,table,_start,_stop,_time,_value,_field,_measurement\n" + "\n".join(lines)


def union_of_rows(frame):
    late = frame.assign(time=frame.time + 0.1 * step(frame))
    return csv(by_time(pd.concat([changes(frame)[["time", "heater"]], late[["time", "temp"]]])))


def twincat(frame):
    head = (
        "Name\tYT Project\nFile\tC:\\scope.csv\nStarttime of export\t133600000000000000\tMonday\t08:00:00\n\n"
    )
    keys = {"Name": ("temp", "heater"), "SymbolName": ("MAIN.temp", "MAIN.heater"), "Port": (851, 851)}
    keys |= {
        "Data-Type": ("REAL64",) * 2,
        "SampleTime[ms]": (1, 4),
        "Offset": (0, 0),
        "Unit": ("(None)",) * 2,
    }
    head += "".join(f"{key}\t{first}\t{key}\t{second}\n" for key, (first, second) in keys.items())
    body = csv(pairs(frame.assign(time=1000 * frame.time)), sep="\t", decimal=",", header=False)
    return f"{head}\n{body}\nEOF\n"


def lvm(segments, x_columns="No"):
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{x_columns}\n***End_of_Header***\t\n"
    for header, names, body in segments:
        text += "\t\nChannels\t2\n" + "".join(f"{key}\t{values}\n" for key, values in header.items())
        text += f"***End_of_Header***\nX_Value\t{names}\tComment\n" + csv(body, sep="\t", header=False)
    return text


def lvm_rates(frame, multi):
    dt, count, gap = step(frame), len(frame), "\t" * (1 + multi)
    settings = {"Samples": f"{count}{gap}{count // 4}", "X0": f"0{gap}0", "Delta_X": f"{dt}{gap}{4 * dt}"}
    if multi:
        return lvm([(settings, "temp\tX_Value\theater", pairs(frame))], "Multi")
    return lvm([(settings, "temp\theater", pairs(frame).iloc[:, [0, 1, 3]])], "One")


def lvm_blocks(frame, size):
    delta = step(frame) if size > 1 else 1
    blocks = [frame[first : first + size] for first in range(0, len(frame), size)]
    return lvm(
        (
            {"Samples": f"{size}\t{size}", "X0": f"{t}\t{t}", "Delta_X": f"{delta}\t{delta}"},
            "heater\ttemp",
            block.assign(time=""),
        )
        for block in blocks
        for t in [block.time.iloc[0]]
    )


def signal_lines(frame, pattern):
    return "".join(
        pattern.format(k=k, **row) for k, row in enumerate(frame.assign(at=stamps(frame)).to_dict("records"))
    )


def tektronix(frame):
    def channel(name):
        keys = [
            ("Record Length", len(frame)),
            ("Sample Interval", step(frame)),
            ("Trigger Point", 0),
            ("", ""),
        ]
        keys += [("Source", name), ("Vertical Units", "V"), ("Firmware Version", "FV:v22.01")]
        return beside(pd.DataFrame(keys).assign(a=""), frame[["time", name]].assign(b=""))

    return csv(beside(channel("heater"), channel("temp")), header=False)


def displayed(frame):
    first, second = frame[["time", "heater"]] / 100, frame[["temp"]] / 100
    blocks = [part.to_string(header=False, index=False, float_format="%.8f") for part in (first, second)]
    return "time heater temp\nM =\n 1.0e+02 *\n\n  Columns 1 through 2\n\n{}\n\n  Column 3\n\n{}\n".format(
        *blocks
    )


TEXTS = {
    "time for each tag": lambda f: csv(pairs(f), header=["temp time", "temp", "heater time", "heater"]),
    "times named after devices": lambda f: csv(pairs(f), header=["Zeit PT100", "temp", "Zeit SPS", "heater"]),
    "times that no name betrays": lambda f: csv(pairs(f), header=["a", "temp", "b", "heater"]),
    "JSON lines": lambda f: f.to_json(orient="records", lines=True),
    "labels after a bare time": lambda f: signal_lines(f, "{time},heater:{heater},temp:{temp}\n"),
    "times of one name": lambda f: csv(pairs(f)),
    "times as pandas renames them": lambda f: csv(pairs(f), header=["Time", "temp", "Time.1", "heater"]),
    "times after their values": lambda f: csv(pairs(f).iloc[:, ::-1]),
    "times in two units": lambda f: csv(
        pairs(f) * [1, 1, 1000, 1], header=["t [s]", "temp", "t [ms]", "heater"]
    ),
    "WinCC trend": lambda f: csv(
        dated_pairs(f), sep=";", header=["heater Time", "heater ValueY", "temp Time", "temp ValueY"]
    ),
    "tag above its time": lambda f: "heater,,temp,\n" + csv(dated_pairs(f), header=False),
    "tag above time and value": lambda f: (
        "heater,,temp,\n" + csv(dated_pairs(f), header=["Time", "Value"] * 2)
    ),
    "blank until a change": lambda f: csv(f.assign(heater=changes(f).heater)),
    "blank until a change, newest first": lambda f: csv(f.assign(heater=changes(f).heater)[::-1]),
    "a row for each event": union_of_rows,
    "long": lambda f: csv(by_time(stacked(f))),
    "long without a header": lambda f: csv(by_time(stacked(f.assign(time=stamps(f)))), header=False),
    "long in another language": lambda f: csv(stacked(f), sep=";", header=["Zeit", "Bezeichnung", "Anzeige"]),
    "WinCC": wincc,
    "WinCC under blank rows": lambda f: wincc(f).replace("\r\n", "\r\n" + ";;;;\r\n" * 3000, 1),
    "Home Assistant": home_assistant,
    "PI": pi,
    "Ignition": ignition,
    "InfluxDB": influx,
    "TwinCAT": twincat,
    "lvm at two rates": lambda f: lvm_rates(f, False),
    "lvm with X for each": lambda f: lvm_rates(f, True),
    "lvm in blocks": lambda f: lvm_blocks(f, 4),
    "lvm in points": lambda f: lvm_blocks(f, 1),
    "Rigol": lambda f: (
        f"X,heater,temp,Start,Increment,\nSequence,Volt,Volt,-4e-4,{step(f):e}\n"
        + signal_lines(f, "{k},{heater:e},{temp},\n")
    ),
    "newer Rigol": lambda f: (
        f"heater,temp,t0 = -5e-03s, tInc = {step(f):e},\n" + signal_lines(f, "{heater},{temp},,\n")
    ),
    "Siglent": lambda f: (
        f"Record Length,{len(f)}\nSample Interval,CH1:{step(f)} CH2:{step(f)}\n"
        + "Vertical Units,CH1:V CH2:V,,\nSource,heater,temp\nSecond,Volt,Volt\n"
        + csv(f.assign(time=f.time.round()), header=False) * bool(step(f) % 1 == 0)
        + csv(f, header=False) * bool(step(f) % 1)
    ),
    "Tektronix": tektronix,
    "a rate in the title": lambda f: f"# Sampling rate: {1e-3 / step(f)} kHz\n" + csv(f[["heater", "temp"]]),
    "serial monitor": lambda f: (
        "23:57:59.000 -> Booting v1.2\n23:57:59.100 -> heater,temp\n"
        + signal_lines(f, "{at:%H:%M:%S.%f} -> {heater},{temp}\n")
    ),
    "serial plotter": lambda f: "Kp=2\n" + signal_lines(f, "t:{time},heater:{heater},temp:{temp}\r\n"),
    "labels with units": lambda f: signal_lines(
        f, "[{at:%H:%M:%S.%f}] heater = {heater} %  temp = {temp} C\n"
    ),
    "a label on each line": lambda f: signal_lines(f, "time: {time}\nheater: {heater}\ntemp: {temp}\n\n"),
    "MATLAB matrix": lambda f: (
        "% time heater temp\nM = [" + signal_lines(f, " {time} {heater} {temp};\n") + "];"
    ),
    "MATLAB vectors": lambda f: "".join(f"{name} = {values.tolist()};\n" for name, values in f.items()),
    "MATLAB display": displayed,
    "Scilab display": lambda f: (
        "time heater temp\n M  =\n\n" + signal_lines(f, "!  {time}   {heater}   {temp} !\n")
    ),
}


def in_files(folder, frame):
    (folder / "heater.csv").write_text(csv(changes(frame)[["time", "heater"]], header=["time", "value"]))
    (folder / "b.csv").write_text(csv(frame[["time", "temp"]]))
    return [folder / "heater.csv", folder / "b.csv"]


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Logged on a Monday.")
        for name, text in files.items():
            archive.writestr(name, text)


def tdms(path, frame):
    def waveform(name, every):
        timing = {"wf_increment": every * step(frame), "wf_start_offset": 0.0}
        return nptdms.ChannelObject("oven", name, frame[name].to_numpy()[::every].copy(), timing)

    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([waveform("heater", 4), waveform("temp", 1)])


def tdms_with_time(path, frame):
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(
            [nptdms.ChannelObject("oven", k, v.to_numpy(copy=True)) for k, v in frame.items()]
        )


def mdf(path, frame, version):
    with asammdf.MDF(version=version) as file:
        for name, part in (("heater", changes(frame)), ("temp", frame)):
            file.append([asammdf.Signal(part[name].to_numpy(), part.time.to_numpy(), name=name)])
        file.save(path).rename(path)


def arrays(frame, name, time="time"):
    return {time: frame.time.to_numpy(), name: frame[name].to_numpy()}


def simulink(frame, name):
    return {"time": frame.time.to_numpy(), "signals": {"values": frame[name].to_numpy()}}


BINARY = {
    "structs.mat": lambda p, f: savemat(p, {"a": arrays(f[::4], "heater"), "b": arrays(f, "temp")}),
    "simulink.mat": lambda p, f: savemat(
        p, {"heater": simulink(changes(f), "heater"), "temp": simulink(f, "temp")}
    ),
    "vectors.npz": lambda p, f: np.savez(
        p, **arrays(f[::2], "heater", "t_heater"), **arrays(f, "temp", "t_temp")
    ),
    "long.parquet": lambda p, f: stacked(f).assign(time=stamps(stacked(f))).to_parquet(p),
    "levels.parquet": lambda p, f: stacked(f).set_index(["tag", "time"]).to_parquet(p),
    "long.xlsx": lambda p, f: stacked(f, changes(f)).assign(time=stamps).to_excel(p, index=False),
    "a.csv.gz": lambda p, f: p.write_bytes(gzip.compress(wincc(f).encode("utf-16"))),
    "a.csv.bz2": lambda p, f: p.write_bytes(bz2.compress(csv(f).encode())),
    "a.csv.xz": lambda p, f: p.write_bytes(lzma.compress(csv(f).encode())),
    "one.zip": lambda p, f: zipped(p, {"../logs/a.csv": csv(f)}),
    "two.zip": lambda p, f: zipped(
        p, {"a.csv": csv(f[["time", "heater"]][::4]), "b.csv": csv(f[["time", "temp"]])}
    ),
    "waveforms.tdms": tdms,
    "timed.tdms": tdms_with_time,
    "a.mf4": lambda p, f: mdf(p, f, "4.10"),
    "a.mdf": lambda p, f: mdf(p, f, "3.30"),
}


def saved(layout, frame, folder):
    if layout == "separate files":
        return in_files(folder, frame)
    if layout in TEXTS:
        (path := folder / "log.txt").write_bytes(TEXTS[layout](frame).encode())
    else:
        BINARY[layout](path := folder / layout, frame)
    return path


LAYOUTS = [*TEXTS, *BINARY, "separate files"]


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), dt=st.sampled_from([0.25, 2.0, 60.0]))
def test_every_layout_reads_back_as_the_same_data(layout, seed, dt):
    frame = simulated(seed, dt)
    with tempfile.TemporaryDirectory() as folder:
        data = parsid.read(saved(layout, frame, Path(folder)), "heater", "temp")
    assert (data.dt, len(data.runs), data.input_names, data.output_names) == (dt, 1, ("heater",), ("temp",))
    assert_allclose(
        np.c_[data.u, data.y], frame[["heater", "temp"]], rtol=1e-14 * (layout == "MATLAB display")
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_a_stretch(layout, tmp_path):
    frame = simulated(1, 2.0)
    path = saved(layout, frame, tmp_path)
    data = parsid.read(path, "heater", "temp", start=41, stop=181)
    assert_array_equal(np.c_[data.u, data.y].round(4), frame[["heater", "temp"]][21:91])
