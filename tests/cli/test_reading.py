"""The file options, as each command that reads takes them."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import parsid
from parsid.cli import main
from parsid.cli._options import Source
from parsid.plot._signals import as_logged, signals

PLANT = parsid.Model(0.9, 0.07, 1, 0, dt=2, y_offset=21, input_names=["heater"], output_names=["temp"])
FIT = ["-u", "heater", "-y", "temp", "--method", "subspace", "--order", "1"]


@pytest.fixture
def record():
    heater = np.repeat([0.0, 50, 20, 70, 10, 60, 0, 40], 25)
    time = pd.date_range("2024-05-01 08:00", periods=200, freq="2s")
    return pd.DataFrame({"time": time, "heater": heater, "temp": PLANT.simulate(heater, [30])[:, 0]})


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, record):
    """Return a function that runs a command beside wide.csv, long.csv and model.json."""
    monkeypatch.chdir(tmp_path)
    record.to_csv("wide.csv", index=False)
    rows = record.melt("time", var_name="tag")
    rows[rows.value.diff() != 0].to_csv("long.csv", index=False)
    PLANT.save("model.json")

    def invoke(*words):
        with pytest.raises(SystemExit) as stop:
            main(list(words))
        return stop.value.code, *capsys.readouterr()

    return invoke


@pytest.mark.parametrize(("source", "target"), [("~/wide.csv", "wide.csv"), ("wide.csv", "~/wide.csv")])
def test_an_input_under_an_unexpanded_home_is_not_overwritten(source, target, run, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    before = Path("wide.csv").read_bytes()
    for words in (
        ["fit", source, *FIT, "--save"],
        ["simulate", "model.json", source, "--save"],
        ["validate", "~/model.json", source, "--report"],
        ["inspect", source, "--plot"],
    ):
        code, _, messages = run(*words, target)
        assert code == 1 and "would be overwritten" in messages
    assert Path("wide.csv").read_bytes() == before


def test_a_long_table_and_separate_files_give_the_model_of_the_clean_twin(run, record):
    record[["time", "heater"]][::25].to_csv("u.csv", index=False)
    record[["time", "temp"]].to_csv("y.csv", index=False)
    twin, *others = (
        run("fit", *files, *FIT, "--json") for files in (["wide.csv"], ["long.csv"], ["u.csv", "y.csv"])
    )
    for _, output, messages in others:
        assert output == twin[1] and "Held each value of 'heater'" in messages
    assert json.loads(twin[1])["gain"][0][0] == pytest.approx(0.7)


def test_every_command_that_reads_takes_a_stretch(run):
    stretch = ["long.csv", "--from", "08:01", "--to", "2024-05-01 08:04:58", "--json"]
    assert json.loads(run("inspect", *stretch, *FIT[:4])[1])["samples"] == 120
    assert json.loads(run("segment", *stretch, "-y", "temp")[1])["samples"] == 120
    assert len(json.loads(run("simulate", "model.json", "wide.csv", *stretch[1:])[1])["y"]) == 120
    for words in (["fit", *FIT], ["validate", "model.json"]):
        assert run(*words, *stretch)[0] == 0
        assert "runs from 2024-05-01 08:00:00" in run(*words, "long.csv", "--from", "2025-01-01")[2]


def test_inspect_lists_the_tags_and_draws_them(run):
    code, output, _ = run("inspect", "long.csv", "--plot", "a.svg")
    assert code == 0 and "from 2024-05-01 08:00:00 to 2024-05-01 08:06:38" in output
    assert all(word in Path("a.svg").read_text() for word in ("heater", "temp", "08:02"))
    columns = json.loads(run("inspect", "long.csv", "--json")[1])["columns"]
    assert [(c["name"], c["logged"], c["interval"]) for c in columns] == [("heater", 8, 50), ("temp", 200, 2)]


def test_inspect_lists_many_tags_without_aligning_them(run):
    Path("many.csv").write_text("time,tag,value\n" + "".join(f"{k**1.5},T{k % 20},{k}\n" for k in range(200)))
    code, output, messages = run("inspect", "many.csv", "--plot", "a.svg")
    assert code == 0 and "T19" in output and "choose some" in output
    assert "T19" in Path("a.svg").read_text() and "Warning" not in messages


def test_signals_are_drawn_in_a_panel_each(record):
    figure = signals(parsid.Data.from_frame(record, "heater", "temp"))
    assert [panel.get_ylabel() for panel in figure.axes] == ["heater", "temp"]
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), record.temp)
    with pytest.raises(parsid.ParsidError, match="cannot be drawn"):
        as_logged([], "")


def test_an_assumed_sample_time_is_said_beside_the_time_constants(run, record):
    record[["heater", "temp"]].to_csv("bare.csv", index=False)
    lines = run("fit", "bare.csv", *FIT)[1].splitlines()
    said = next(number for number, line in enumerate(lines) if "Times are in samples" in line)
    assert "time constant" in lines[said - 1]
    for words in (
        ["fit", "bare.csv", *FIT, "--dt", "1"],
        ["fit", "wide.csv", *FIT],
        ["validate", "model.json", "bare.csv"],
    ):
        assert "Times are in samples" not in run(*words)[1]


def test_the_level_before_is_one_number_or_one_for_each_input(run, record):
    record.assign(fan=1).to_csv("two.csv", index=False)
    for given, levels in ((["-2"], [-2, -2]), (["1,2.5"], [1, 2.5]), (["1", "2.5"], [1, 2.5])):
        source = Source(inputs=["heater,fan"], outputs=["temp"], u_before=given)
        assert source.read([Path("two.csv")]).u_before.tolist() == levels
    assert run("validate", "model.json", "wide.csv", "--input-before", "0")[0] == 0
    for wrong in ("cold", "1,2"):
        assert "--input-before" in run("fit", "wide.csv", *FIT, "--input-before", wrong)[2]


def test_simulate_can_start_from_the_measured_outputs(run, record):
    at_rest, measured = (
        json.loads(run("simulate", "model.json", "long.csv", "--json", *words)[1])["y"]
        for words in ([], ["--start-measured"])
    )
    assert at_rest[0] == [21] and len(at_rest) >= 176
    np.testing.assert_allclose(np.ravel(measured), record.temp)
    assert "--start-measured" in run("simulate", "model.json", "wide.csv", "-y", "temp")[2]


def test_redirected_simulation_is_what_save_writes_whatever_the_console(run, monkeypatch):
    PLANT.replace(output_names=["Δp\x1b[2J"]).save("model.json")
    run("simulate", "model.json", "wide.csv", "--save", "out.csv")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(buffer := io.BytesIO(), "cp1252", newline="\r\n"))
    run("simulate", "model.json", "wide.csv")
    assert buffer.getvalue() == Path("out.csv").read_bytes()
    assert buffer.getvalue().startswith("time,heater,Δp?[2J\n".encode())
