"""Every option that a refusal names makes that file readable."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import parsid
from parsid import ParsidError

pytestmark = pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")

K = np.arange(60)
SIGNALS = {"u": np.sin(K).round(3), "y": np.cos(K).round(3)}
IRREGULAR = np.cumsum(np.random.default_rng(2).exponential(1.0, 60))
UNTIMED = {"time=False": {"time": False, "dt": 0.5}}
NO_TIME = {"dt": UNTIMED["time=False"], **UNTIMED}  # the two are named together


def table(sep=",", **columns):
    return pd.DataFrame(columns | {k: v for k, v in SIGNALS.items() if k not in columns}).to_csv(
        index=False, sep=sep
    )


def with_line(text, number, line):
    lines = text.splitlines()
    return "\n".join([*lines[:number], line, *lines[number + 1 :]])


def archive(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        for name, text in files.items():
            file.writestr(f"{name}.csv", text)
    return buffer.getvalue()


def workbook():
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        for name in "AB":
            pd.DataFrame(SIGNALS).to_excel(book, sheet_name=name)
    return buffer.getvalue()


def long(time):
    return pd.DataFrame({"time": time, **SIGNALS}).melt("time", var_name="tag").to_csv(index=False)


DAYS = pd.date_range("2024-01-01", periods=60, freq="4h").strftime("%d/%m/%Y %H:%M")
MONTHS = [f"01/{1 + k % 12:02}/2024" for k in range(10)]
BAD_CLOCK = [f"08:{77 if k == 9 else k:02}:00" for k in K]
# The file, what it is read with, and for each option that its refusal may name, the arguments that follow it.
CASES = {
    "irregular": (table(time=IRREGULAR), {}, {"dt": {"dt": 1}, **UNTIMED}),
    "coarse clock": (table(time=K // 4), {}, {"dt": {"dt": 0.25}, **UNTIMED}),
    "coarse, uneven clock": (
        table(time=np.floor(IRREGULAR / 4)),
        {},
        NO_TIME,
    ),
    "clock stands": (table(time=0 * K), {}, NO_TIME),
    "two times": (table(time=K, elapsed=4 * K), {}, {"time": {"time": "elapsed"}}),
    "bad stamp": (table(time=BAD_CLOCK), {}, NO_TIME),
    "bad stamp, long": (long(BAD_CLOCK), {}, {}),
    "open date order": (
        table(time=MONTHS, u=K[:10] % 2, y=K[:10] % 3),
        {},
        {"date_order": {"date_order": "mdy"}, **NO_TIME},
    ),
    "no date in any order": (with_line(table(time=DAYS), 9, "45/45/2024 00:00,1,1"), {}, NO_TIME),
    "wrong date order": (
        table(time=[f"13/01/2024 00:{k:02}" for k in K]),
        {"date_order": "mdy"},
        {"date_order": {"date_order": "dmy"}, **NO_TIME},
    ),
    "several mistyped numbers": (
        with_line(with_line(table(time=K), 9, "8,1,1O.5"), 19, "18,1,2.2.2"),
        {},
        {"missing": {"missing": "unreadable"}},
    ),
    "mistyped number": (with_line(table(time=K), 9, "8,1,1O.5"), {}, {"missing": {"missing": "1O.5"}}),
    "mistyped time": (
        with_line(table(time=K), 9, "8x8,1,1"),
        {},
        {"missing": {"missing": "8x8"}, **NO_TIME},
    ),
    "wrong decimal mark": (table(";").replace(".", ","), {"decimal": "."}, {"decimal": {"decimal": ","}}),
    "open decimal mark": ("u\ty\n1\t1,234\n2\t5,678\n", {}, {"decimal": {"decimal": ","}}),
    "text": (table(y=["red", "blue"] * 30), {}, {}),
    "short header": (
        with_line(table(time=K, a=K % 3, b=K % 5), 0, "time,u,y"),
        {},
        {"header_line": {"header_line": 0, "inputs": 3, "outputs": 4}},
    ),
    "long line": (with_line(table(time=K), 9, "8,1,5,2,25"), {}, {}),
    "strange delimiter": (table("~"), {}, {"delimiter": {"delimiter": "~"}}),
    "wrong delimiter": (table(time=K), {"delimiter": ";"}, {"delimiter": {"delimiter": ","}}),
    "only words": ("a few words\nand some more\n", {}, {}),
    "wrong header line": (table(time=K), {"header_line": 99}, {"header_line": {"header_line": 1}}),
    "wrong encoding": (
        table(é=K % 3).encode("cp1252"),
        {"encoding": "utf-8"},
        {"encoding": {"encoding": "cp1252"}},
    ),
    "two sheets": (workbook(), {}, {"sheet": {"sheet": "B"}}),
    "two files in a zip": (archive(a=table(), b=table()), {}, {"sheet": {"sheet": "b.csv"}}),
    "no sheets": (table(), {"sheet": 1}, {"sheet": {"sheet": None}}),
    "rows of two lengths": (long(K).rsplit("\n", 5)[0], {"time": False}, {"time": {"time": None}}),
    "dates as a signal": (table(time=K, y=DAYS), {}, {}),
    "stretch outside": (
        table(time=K),
        {"start": 99},
        {"start": {"start": 9}, "stop": {"start": 0, "stop": 9}},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_cure_that_is_named_works(case, write):
    content, given, cures = CASES[case]
    path, options = write(content), {"inputs": "u", "outputs": "y", **given}
    with pytest.raises(ParsidError) as refusal:
        parsid.read(path, **options)
    named = set(re.findall(r"([\w=]+) \(--", str(refusal.value)))
    assert named == cures.keys(), str(refusal.value)
    for cure in cures.values():
        data = parsid.read(path, **options | cure)
        assert data.n_inputs == data.n_outputs == 1 and np.isfinite(data.y).mean() > 0.9
