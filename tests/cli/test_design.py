import csv
import json
from pathlib import Path

import numpy as np
import pytest

import parsid
from parsid.cli import main
from parsid.models._quadratic import QuadraticModel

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


@pytest.mark.parametrize("goal", ["control", "step"])
def test_a_fitted_integrator_gets_a_short_signal_with_a_horizon(run, goal):
    tank = parsid.Model(0.9998, 1, 0.1, noise_covariance=0.0025)
    code, out, _ = run("--amplitude", "1", "--horizon", "100", "--goal", goal, "--json", model=tank)
    facts = json.loads(out)
    assert (code, facts["met"], facts["samples"]) == (0, True, 200)
    # In a steady state, which it never reaches, white noise would seem to need a few samples.
    assert facts["white_samples"] > 100
    assert facts["white_power_ratio"] > 1


def test_a_model_that_hardly_settles_is_pointed_out(run):
    tank = parsid.Model(0.9998, 1, 0.1, noise_covariance=0.0025)
    code, _, err = run("--amplitude", "1", "--samples", "300", model=tank)
    assert code == 0
    assert "give --horizon" in err


def test_spare_amplitude_buys_a_reserve(run):
    lag = parsid.Model(0.9, 1, 0.1, noise_covariance=0.01)
    facts = json.loads(run("--amplitude", "10", "--json", model=lag)[1])
    assert (facts["samples"], facts["margin"]) == (200, pytest.approx(2, rel=0.05))


def test_the_advised_fit_meets_the_goal(run):
    lag = parsid.Model(0.9, 1, 0.1, noise_covariance=0.01).with_delay(2)
    options = json.loads(run("--amplitude", "1", "--goal", "step", "--json", model=lag)[1])["fit_options"]
    u, step = np.loadtxt("plant-signal.csv", delimiter=",", skiprows=1)[:, 1:], lag.step(40)
    np.savetxt("run.txt", np.c_[u, lag.simulate(u) + 0.1 * np.random.default_rng(0).standard_normal(u.shape)])
    with pytest.raises(SystemExit):
        main(["fit", "run.txt", "-u", "0", "-y", "1", "--save", "new.json", *options.split()])
    new = parsid.load("new.json")
    assert (new.order, new.delay) == (lag.order, lag.delay)
    assert np.linalg.norm(new.step(40) - step) <= 0.05 * np.linalg.norm(step)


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
        (["--amplitude", "0.001,50", "--samples", "50", "--goal", "step"], MODEL, "limit of =heater binds"),
        (["--amplitude", "1e200"], MODEL, "from 1e-30 to 1e30"),
        (["--amplitude", "1", "--noise", "1e200"], MODEL, "from 1e-30 to 1e30"),
        (["--amplitude", "1", "--seed", "-1"], MODEL, "--seed must be"),
        (["--amplitude", "1", "--samples", "99999999999"], MODEL, "--samples must be"),
        (["--amplitude", "1", "--goal", "step", "--tolerance", "1e-200"], MODEL, "tolerance must be"),
        (["--amplitude", "1", "--probability", "1e-30"], MODEL, "probability must be"),
        (["--amplitude", "1", "--horizon", "3"], MODEL, "outlast the dead time"),
        (["--amplitude", "1", "--plot", "p.foo"], MODEL, "picture format"),
        (["--amplitude", "1"], QuadraticModel(0.5, 1, 1, F=[[0.1]], terms=[(0, 0)]), "without --quadratic"),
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
