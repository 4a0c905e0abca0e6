import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from parsid import ParsidError
from parsid.cli import main
from parsid.cli._options import Source


@pytest.fixture
def log(tmp_path):
    k = np.arange(200)
    frame = pd.DataFrame({"time [s]": 2 * k, "noise": np.random.default_rng(0).normal(size=200)})
    frame = frame.assign(sine=np.sin(k), flat=3.5, step=(k > 9) * 1, twice=2 * frame.noise, who="Kim")
    frame.to_csv(tmp_path / "whole.csv", index=False)
    frame.drop([50, 51]).to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    return tmp_path / "log.csv"


@pytest.fixture
def inspect(capsys):
    def run(*words, code=0):
        with pytest.raises(SystemExit) as stop:
            main(["inspect", *map(str, words)])
        assert stop.value.code == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return run


def test_inspect_needs_no_options(log, inspect):
    text = inspect(log)
    for expected in (
        "Sample time: 2 s",
        "2 from sample 50",
        "noise: rich",
        "flat: none",
        "step: a single step",
    ):
        assert expected in text
    assert "decimal commas" in text


def test_json_gives_roles_gaps_and_excitation(log, inspect):
    facts = json.loads(inspect(log, "-u", "noise,twice", "-y", "3", "--json"))
    roles = [column["role"] for column in facts["columns"]]
    assert roles == ["time", "input", "unused", "output", "unused", "input", "text"]
    assert (facts["dt"], facts["gaps"]) == (2, [{"run": 0, "start": 50, "samples": 2}])
    assert facts["joint_excitation_order"] == 0
    whole = json.loads(inspect(log.with_name("whole.csv"), "--json"))
    assert whole["columns"][2]["excitation_order"] == 2


def test_problems_are_listed_beside_what_can_be_read(tmp_path, inspect):
    (tmp_path / "a.csv").write_text("time,a,b\n" + "5,1,2\n5,3,1\n" * 5 + "5,4,1O\n")
    text = inspect(tmp_path / "a.csv")
    assert "does not advance" in text and "'1O'" in text and "11 samples" in text
    assert "'1O'" in inspect(tmp_path / "a.csv", "-y", "b", code=1)
    assert "does not exist" in inspect(tmp_path / "b.csv", code=1)


def test_several_files_become_runs_and_repairs_go_to_standard_error(log, capsys):
    data = Source(inputs=["noise"], outputs=["sine", "flat"]).read([log, log.with_name("whole.csv")])
    assert (len(data.runs), data.n_outputs) == (2, 2)
    captured = capsys.readouterr()
    assert not captured.out and captured.err.count("Marked 2 samples") == 1


def test_columns_must_be_chosen_and_files_must_agree(log):
    with pytest.raises(ParsidError, match=r"-y.*noise, sine"):
        Source().read([log])
    assert Source().read([log], every_column=True).n_outputs == 5
    Path(log.with_name("fast.csv")).write_text("t,sine\n0,1\n1,5\n2,2\n")
    with pytest.raises(ParsidError, match=r"fast\.csv.*sample time 1"):
        Source(outputs=["sine"]).read([log, log.with_name("fast.csv")])


def test_a_quiet_source_keeps_its_repairs_in_the_notes(log, capsys):
    data = Source(outputs=["sine"], quiet=True).read([log])
    assert data.notes and not capsys.readouterr().err


def test_a_file_of_inputs_alone_can_be_inspected(tmp_path, inspect):
    (tmp_path / "plan.csv").write_text("time,valve\n" + "".join(f"{k},{int(k > 9)}\n" for k in range(40)))
    assert "valve: a single step" in inspect(tmp_path / "plan.csv", "-u", "valve")
