import csv
import json
from pathlib import Path

import numpy as np
import pytest

import parsid
from parsid.cli import main

MODEL = parsid.Model(
    0.9,
    [[1, 0.02]],
    0.1,
    K=1,
    dt=0.5,
    u_offset=[40, 1000],
    y_offset=20,
    input_names=["=heater", "fan, rpm"],
    noise_covariance=0.01,
).with_delay([3, 0])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(*words, model=MODEL):
        model.save("plant.json")
        with pytest.raises(SystemExit) as stop:
            main(["design", "plant.json", *words])
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize("goal", ["control", "step"])
def test_writes_a_limited_signal_around_the_operating_point(run, goal):
    code, out, _ = run(
        "--amplitude", "0.2,10", "--tolerance", "0.03", "--goal", goal, "--json", "--plot", "p.png"
    )
    facts = json.loads(out)
    header, *rows = csv.reader(Path("plant-signal.csv").read_text().splitlines())
    table = np.array(rows, dtype=float)
    assert (code, header, facts["met"]) == (0, ["time", "'=heater", "fan, rpm"], True)
    np.testing.assert_allclose(table[:, 0], 0.5 * np.arange(facts["samples"]))
    assert (abs(table[:, 1:] - [40, 1000]).max(axis=0) <= np.array([0.2, 10]) + 1e-12).all()
    assert facts["white_samples"] > facts["samples"]
    assert Path("p.png").stat().st_size > 0


def test_the_design_does_not_depend_on_units(run):
    other = MODEL.replace(B=MODEL.B * [1, 1e3], C=MODEL.C * 1e4, K=MODEL.K / 1e4, noise_covariance=1e6)
    first = json.loads(run("--amplitude", "1,50", "--samples", "500", "--json")[1])
    second = json.loads(run("--amplitude", "1,0.05", "--samples", "500", "--json", model=other)[1])
    assert second["inputs"][0]["rms"] == pytest.approx(first["inputs"][0]["rms"], rel=0.02)


def test_a_binary_signal_is_no_larger_than_needed(run):
    code, out, _ = run("--amplitude", "100,5000", "--samples", "300", "--method", "binary", "--save", "u.csv")
    levels = np.unique(np.loadtxt("u.csv", delimiter=",", skiprows=1)[:, 1])
    assert (code, len(levels)) == (0, 2)
    assert np.ptp(levels) < 10
    assert "gives 100% of the information" in out
    assert "White noise of equal power needs" in out


@pytest.mark.parametrize(
    ("words", "model", "message"),
    [
        (["--amplitude", "0.001,0.05", "--samples", "50"], MODEL, "the amplitude limit of =heater"),
        (["--amplitude", "1,2,3"], MODEL, "one for each of =heater"),
        (["--amplitude", "-1"], MODEL, "must be positive"),
        (["--amplitude", "1", "--save", "plant.json"], MODEL, "would be overwritten"),
        (["--amplitude", "1", "--goal", "stepp"], MODEL, "Did you mean 'step'"),
        (["--amplitude", "1"], parsid.Model(0.5, 1, 1, noise_covariance=1e-30), "any signal would do"),
        (["--amplitude", "1"], parsid.Model(0.5, 1, 1), "Give --noise"),
        (["--amplitude", "1", "--noise", "1"], parsid.Model(1, 1, 1), "needs feedback"),
        (["--amplitude", "1", "--noise", "1"], parsid.Model(0, 1, -1, 1), "--goal step"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(run, words, model, message):
    code, _, err = run(*words, model=model)
    assert code == 1
    assert message in err
    assert not Path("plant-signal.csv").exists()
