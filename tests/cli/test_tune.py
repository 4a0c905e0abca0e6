"""From a simulated record to a polynomial model, and on to a PID."""

import json
from pathlib import Path

import numpy as np
import pytest

import parsid
from parsid.cli import main
from tests.support import experiment

PLANT = parsid.ProcessModel(2, [6], 2)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = experiment(PLANT, 400, noise=0.005)
    np.savetxt("run.csv", np.hstack([data.u, data.y]), delimiter=",", header="u,y", comments="")

    def command(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize("options", ["arx", "armax --na 1 --nc 1", "oe --nb 1 --nf 1 --nk 3", "bj --nd 1"])
def test_fit_and_tune(run, options):
    code, out, _ = run(f"fit run.csv -u u -y y --method {options} --save model.json --json")
    assert code == 0 and json.loads(out)["polynomials"]["B"][:4] == pytest.approx([0, 0, 0, 0.307], abs=0.01)
    code, out, _ = run("tune model.json --max-sensitivity 1.6 --json")
    assert json.loads(out)["ki"] == pytest.approx(parsid.tune_pid(PLANT, "pi", 1.6).ki, rel=0.05)
    assert json.loads(out)["margins"]["sensitivity"] == pytest.approx(1.6, rel=1e-3)


def test_tune_prints_the_forms_and_plots(run):
    PLANT.save("model.json")
    code, out, _ = run("tune model.json --kind pid --series -u 0 -y y1 --plot loop.png")
    assert code == 0 and out.count("Td = ") == 2 and "margins" in out and Path("loop.png").stat().st_size


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit run.csv -u u -y y --na 2", "--na goes with --method arx or armax"),
        ("fit run.csv -u u -y y --method oe --order 2", "takes --nb, --nf, --nk"),
        ("tune run.csv", "not a model file"),
    ],
)
def test_misplaced_options_are_refused(run, line, message):
    code, _, err = run(line)
    assert code == 1 and message in err
