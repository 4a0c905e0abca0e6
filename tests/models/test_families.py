"""Process and polynomial models go wherever a ``Model`` goes."""

import numpy as np
import pytest

import parsid
from parsid.report._tables import source
from tests.support import experiment

PLANT = parsid.ProcessModel(2, [6], 2.5, dt=0.5, y_offset=20)
DATA = experiment(PLANT, 400, noise=0.02)


def recursive():
    online = parsid.RecursiveARX(4, 4, 6, dt=0.5)
    for pair in zip(DATA.u, DATA.y, strict=True):
        online.update(*pair)
    return online.model


MODELS = {
    "process": lambda: PLANT.replace(
        dead_time=2.45,
        parameter_covariance=1e-3 * np.eye(3),
        noise_covariance=4e-4,
        disturbance=parsid.Disturbance([1, -0.8], [1, -0.9]),
    ),
    "arx": lambda: parsid.arx(DATA),
    "armax": lambda: parsid.armax(DATA, 1, 1, 1),
    "oe": lambda: parsid.oe(DATA, 1, 1),
    "bj": lambda: parsid.bj(DATA, 1, 0, 1, 1),
    "recursive": recursive,
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]()


def test_saves_and_loads_as_its_own_kind(model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = parsid.load(tmp_path / "model.json")
    assert type(loaded) is type(model) and repr(loaded) == repr(model) and loaded.info == model.info
    for name in ("A", "B", "C", "D", "K", "covariance", "noise_covariance", "y_offset"):
        assert np.array_equal(getattr(loaded, name), getattr(model, name))
    assert loaded.disturbance == model.disturbance


def test_validates_plots_and_reports(model):
    assert parsid.validate(model, DATA).vaf[0] > 98 and parsid.validate(model, DATA, 1).vaf[0] > 98
    assert parsid.plot.step(model).axes[0].collections and parsid.plot.bode(model).axes[0].collections
    assert ("exp(-" if isinstance(model, parsid.ProcessModel) else "B(q)") in parsid.report.build(
        model, DATA
    ).html


def test_exports(model):
    scope = {}
    exec(source(model), scope)
    assert scope["model"].step(30) == pytest.approx(model.step(30))
    assert model.to_control().dcgain() == pytest.approx(model.gain().item())
    assert model.to_scipy().dt == 0.5


def test_controls_the_plant(model):
    loop = parsid.simulate_closed_loop(parsid.MPC(model, horizon=30), PLANT, np.full(200, 21.0))
    assert loop.y[-1] == pytest.approx(21, abs=0.02)
    assert parsid.tune_pid(model, robust=True).ki == pytest.approx(parsid.tune_pid(PLANT).ki, rel=0.3)


def test_designs_the_next_experiment(model, tmp_path, capsys):
    from parsid.cli import main

    model.save(tmp_path / "model.json")
    # The goal "control" builds a thousand controllers, so one family stands for all there.
    goal = "control" if model.info.get("method") == "bj" else "step"
    files = [str(tmp_path / "model.json"), "--save", str(tmp_path / "u.csv")]
    with pytest.raises(SystemExit) as stop:
        main(["design", *files, "--amplitude", "1", "--goal", goal])
    assert stop.value.code == 0, capsys.readouterr().err
    assert (
        np.abs(np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[:, 1] - model.u_offset).max() < 1.001
    )
