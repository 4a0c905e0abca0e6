import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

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
    code, _, err = run("--amplitude", "1", "--samples", "300", "--goal", "step", model=tank)
    assert code == 0
    assert "give --horizon" in err


def test_the_true_cost_is_acceptable_as_often_as_stated(run):
    """Least squares on the written signal and on white noise of the printed length, independent of parsid."""
    lag = parsid.Model(0.8, 1, 0.2, noise_covariance=0.01)
    facts = json.loads(
        run(
            "--amplitude",
            "0.2",
            "--goal",
            "step",
            "--horizon",
            "30",
            "--probability",
            "0.8",
            "--json",
            model=lag,
        )[1]
    )
    u, rng = np.loadtxt("plant-signal.csv", delimiter=",", skiprows=1)[:, 1], np.random.default_rng(0)
    white = facts["inputs"][0]["rms"] * rng.choice([-1, 1], facts["white_samples"])
    binary = np.repeat(rng.choice([-0.2, 0.2], facts["binary_samples"]), facts["binary_hold"])
    poles = np.linspace(0.7, 0.9, 201)
    steps = 1 - poles[:, None] ** np.arange(30)

    def success(u):
        shapes = np.array([lfilter([0, 1 - pole], [1, -pole], u) for pole in poles])
        shapes -= shapes.mean(axis=1, keepdims=True)
        overlap, size = (
            (shapes[100] + 0.1 * rng.standard_normal((1000, len(u)))) @ shapes.T,
            (shapes**2).sum(axis=1),
        )
        best = (overlap**2 / size).argmax(axis=1)
        fitted = (overlap / size)[np.arange(1000), best, None] * steps[best]
        return np.mean(np.linalg.norm(fitted - steps[100], axis=1) <= 0.05 * np.linalg.norm(steps[100]))

    assert facts["success_probability"] == pytest.approx(0.8, abs=0.002)
    assert [success(u), success(white)] == pytest.approx([0.8, 0.8], abs=0.05)
    assert success(binary[: facts["binary_samples"]]) == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize(
    "plant",
    [
        parsid.Model(0.9, 1, 0.1, noise_covariance=0.01, dt=0.5, input_names=["heater power"]).with_delay(2),
        parsid.ProcessModel(2, [10], 2.5, noise_covariance=0.04, u_offset=40),
        parsid.ProcessModel([[2], [1]], [[[10]], [[4]]], [[1], [30]], noise_covariance=0.01 * np.eye(2)),
    ],
)
def test_the_printed_fit_uses_every_sample_and_keeps_the_structure(run, plant):
    out = run("--amplitude", "1", "--goal", "step", "--probability", "0.999", model=plant)[1]
    u, step = np.loadtxt("plant-signal.csv", delimiter=",", skiprows=1)[:, 1:], plant.step(60)
    y = plant.simulate(u)
    y += np.sqrt(plant.noise_covariance[0, 0]) * np.random.default_rng(0).standard_normal(y.shape)
    header = ",".join([*plant.input_names, *plant.output_names])
    np.savetxt("RUN.csv", np.c_[u, y], delimiter=",", header=header, comments="")
    with pytest.raises(SystemExit, match="0"):
        main(shlex.split(out.splitlines()[-1])[1:])
    new = parsid.load("plant-new.json")
    assert (new.order, new.delay, new.dt, new.info["samples"]) == (plant.order, plant.delay, plant.dt, len(u))
    assert np.linalg.norm(new.step(60) - step) <= 0.05 * np.linalg.norm(step)


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["fit", "--start", "plant.json", "--save", "plant.json"], 1, "would be overwritten"),
        (["fit", "--start", "plant.json", "--order", "2", "--delay", "1"], 1, "Leave out --order, --delay"),
        (["fit", "--start", "square.json"], 1, "not a linear model"),
        (["fit", "--start", "plant.json", "-u", "u", "-y", "y"], 1, "the model has 2"),
        (["batch", "--start", "plant.json"], 2, "No such option"),
    ],
)
def test_refusals_of_a_start(tmp_path, monkeypatch, capsys, words, code, message):
    monkeypatch.chdir(tmp_path)
    MODEL.save("plant.json")
    QuadraticModel(0.5, 1, 1, F=[[0.1]], terms=[(0, 0)]).save("square.json")
    np.savetxt("run.csv", np.random.default_rng(0).random((99, 2)), delimiter=",", header="u,y", comments="")
    before = Path("plant.json").read_bytes()
    with pytest.raises(SystemExit) as stop:
        main([*words, "run.csv"])
    assert (stop.value.code, Path("plant.json").read_bytes()) == (code, before)
    assert message in capsys.readouterr().err


def test_the_operating_point_shifts_the_signal(run):
    signals = []
    for words in ([], ["--operating-point", "-5,0"]):
        facts = json.loads(run("--amplitude", "1,50", "--goal", "step", "--json", *words)[1])
        signals.append(np.loadtxt("plant-signal.csv", delimiter=",", skiprows=1)[:, 1:])
    assert [row["operating_point"] for row in facts["inputs"]] == [-5, 0]
    np.testing.assert_allclose(signals[0] - [40, 1000], signals[1] - [-5, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("plant", "as_well"),
    [
        (parsid.Model(0.8, 1, 0.2, noise_covariance=0.01), True),
        (parsid.Model([[0, 1], [-0.95, -1.2]], [0, 0.1], [1, 0], noise_covariance=0.01), False),
    ],
)
def test_it_says_when_a_random_binary_signal_does_as_well(run, plant, as_well):
    out = run(
        "--amplitude", "0.2", "--goal", "control" if as_well else "step", "--tolerance", "0.01", model=plant
    )[1]
    assert ("it does as well as the design" in out) == as_well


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
        (["--amplitude", "1", "--operating-point", "nan"], MODEL, "--operating-point must be finite"),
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
