"""fit, validate, simulate and demo, as a user runs them."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import parsid
from parsid.cli import main
from tests.support import FIRST_ORDER, closed_loop, experiment


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Return a function that runs a command in an empty folder: (exit code, output, messages)."""
    monkeypatch.chdir(tmp_path)

    def invoke(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return stop.value.code, *capsys.readouterr()

    return invoke


def write(name, *columns, header="heater,temp"):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
    return name


def record(name="run.csv", **options):
    data = experiment(noise=0.05, **options)
    return write(name, data.u, data.y)


COLUMNS = ["-u", "heater", "-y", "temp"]


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from parsid.cli import main\n"
        "for words in (['--help'], ['fit', '--help']):\n"
        "    try: main(words)\n"
        "    except SystemExit as stop: assert stop.code == 0\n"
        "assert not {'numpy', 'scipy', 'numba', 'pandas', 'matplotlib', 'cvxpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_demo_recovers_its_plant(run):
    code, out, err = run("demo", "--json")
    result = json.loads(out)
    assert (code, result["order"]) == (0, 2)
    assert result["gain"][0][0] == pytest.approx(0.4, rel=0.03)
    assert "Simulated" in err


def test_fit_validate_and_simulate_agree(run):
    code, out, _ = run("fit", record(), *COLUMNS, "--dt", 0.5, "--save", "m.json", "--plot", "fit.png")
    assert code == 0
    assert all(
        words in out for words in ("order 1", "poles", "gain", "simulation on held-out data (50 samples)")
    )
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")

    model, fresh = parsid.load("m.json"), experiment(noise=0.05, seed=1)
    scores = json.loads(run("validate", "m.json", record("new.csv", seed=1), "--horizon", 3, "--json")[1])
    expected = parsid.validate(model, parsid.Data(fresh.u, fresh.y, 0.5), 3)
    assert scores["validation"]["vaf"] == pytest.approx(expected.vaf)
    assert scores["validation"]["description"].startswith("3-step prediction")

    table = np.loadtxt(
        io.StringIO(run("simulate", "m.json", write("u.csv", fresh.u, header="heater"))[1]),
        delimiter=",",
        skiprows=1,
    )
    np.testing.assert_allclose(table[:, [0, 2]], np.c_[0.5 * np.arange(200), model.simulate(fresh.u)])


@pytest.mark.parametrize("method", ["n2sid", "nuclear", "atomic", "subspace", "moesp"])
def test_every_method_takes_several_runs(run, method):
    files = record("a.csv", samples=100, x0=20), record("b.csv", samples=100, x0=-20, seed=1)
    result = json.loads(run("fit", *files, *COLUMNS, "--method", method, "--order", 1, "--json")[1])
    assert result["method"] == method.replace("moesp", "subspace")
    assert result["poles"] == [[pytest.approx(0.8, abs=0.01), 0]]


def test_fit_options_take_effect(run):
    data = experiment(FIRST_ORDER.with_delay(3), noise=0.05)
    options = ["--delay", 3, "--refine", "--hold-out", 0, "--max-order", 1, "--json"]
    result = json.loads(run("fit", write("run.csv", data.u, data.y), *COLUMNS, *options)[1])
    assert (result["method"], result["delay"], result["order"]) == ("refine", [3], 4)
    assert result["validation"]["description"] == "simulation on estimation data"


@pytest.mark.parametrize("flag", ["--feedthrough", "--no-feedthrough"])
def test_feedthrough_can_be_forced(run, flag):
    assert run("fit", record(), *COLUMNS, flag, "--save", "m.json")[0] == 0
    assert parsid.load("m.json").D.any() == (flag == "--feedthrough")


def test_a_step_test_is_not_split(run):
    u = 1.0 * (np.arange(100) > 5)
    _, out, err = run("fit", write("step.csv", u, FIRST_ORDER.simulate(u)), *COLUMNS)
    assert "simulation on estimation data" in out
    assert "Nothing was held out" in err


def test_an_unstable_model_is_scored_by_prediction(run):
    _, out, err = run("fit", write("loop.csv", closed_loop().u, closed_loop().y), *COLUMNS)
    assert "1-step prediction on held-out data" in out
    assert "unstable" in err


def test_state_columns_give_a_physical_model(run):
    data = experiment()
    snapshots = np.where(np.arange(200)[:, None] % 10 == 0, data.y / 4, np.nan)
    file = write("run.csv", data.u, data.y, snapshots, header="heater,temp,core")
    assert run("fit", file, *COLUMNS, "--state", "core", "--save", "m.json")[0] == 0
    model = parsid.load("m.json")
    np.testing.assert_allclose([model.A, model.B, model.C], [[[0.8]], [[0.25]], [[4]]], rtol=1e-6)


def test_simulated_names_stay_text(run):
    FIRST_ORDER.replace(input_names=["heater"], output_names=["=1+1"]).save("m.json")
    assert run("simulate", "m.json", record(), "--save", "out.csv")[0] == 0
    with open("out.csv", newline="") as file:
        assert next(csv.reader(file)) == ["time", "heater", "'=1+1"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv", *COLUMNS], "absent.csv"),
        (["fit", "run.csv", "-u", "heatr", "-y", "temp"], "heater"),
        (["fit", "run.csv", *COLUMNS, "--method", "n2sd"], "Did you mean 'n2sid'"),
        (["fit", "run.csv", *COLUMNS, "--order", 500], "order"),
        (["fit", "run.csv", *COLUMNS, "--hold-out", 1], "--hold-out"),
        (["fit", "run.csv", *COLUMNS, "--save", "run.csv"], "would be overwritten"),
        (["fit", "run.csv", *COLUMNS, "--plot", "fit.doc"], "picture format"),
        (["validate", "run.csv", "run.csv"], "not valid JSON"),
    ],
)
def test_an_error_is_one_message(run, words, message):
    before = Path(record()).read_text()
    code, out, err = run(*words)
    assert (code, out, err.count("\n")) == (1, "", 1)
    assert err.startswith("Error: ")
    assert message in err
    assert Path("run.csv").read_text() == before


def test_the_hair_dryer(run, data_file):
    result = json.loads(run("fit", data_file("daisy/dryer.dat"), "-u", "c1", "-y", "c2", "--json")[1])
    assert result["order"] <= 6
    assert result["validation"]["data"] == "held-out data"
    assert result["validation"]["vaf"][0] >= 98


@pytest.mark.parametrize(
    ("name", "inputs", "outputs"),
    [
        ("scope_integrator.csv", "IN1", "IN2"),
        ("labview_vibration.lvm", "F", "m_1,m_2"),
        ("tank_level_step.mat", "PumpeRechts", "NiveauTank2"),
    ],
)
def test_laboratory_files_fit_as_they_are(run, data_file, name, inputs, outputs):
    result = json.loads(run("fit", data_file(f"lab/{name}"), "-u", inputs, "-y", outputs, "--json")[1])
    assert min(result["validation"]["vaf"]) > 80


@pytest.mark.parametrize("method", ["auto", "process", "oe"])
def test_a_spike_is_left_out_of_the_fit_and_the_score_unless_it_is_kept(run, method):
    data = experiment(noise=0.05)
    data.y[[60, 180]] = 500
    words = ["fit", write("run.csv", data.u, data.y), *COLUMNS, "--method", method, "--json"]
    screened, kept = (json.loads(run(*words, *extra)[1]) for extra in ([], ["--no-screen"]))
    assert screened["gain"][0][0] == pytest.approx(5, rel=0.03) and screened["verdict"]["grade"] == "good"
    assert sum("temp has a spike" in text for text in screened["warnings"]) == 1
    assert kept["gain"][0][0] != pytest.approx(5, rel=0.03) and "spike" not in " ".join(kept["warnings"])


def test_an_integrator_can_be_forced(run):
    assert json.loads(run("fit", record(), *COLUMNS, "--integrator", "--json")[1])["poles"][0] == [1, 0]
    assert "--method auto or process" in run("fit", "run.csv", *COLUMNS, "--integrator", "--method", "cva")[2]
