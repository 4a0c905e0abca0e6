import json

import numpy as np
import pytest
from scipy.io import savemat

import parsid
from parsid.cli._app import main

A, B = [[0.9, 0.2], [-0.3, 0.7]], [[0.5], [1.0]]
U = np.random.default_rng(0).standard_normal((120, 1))
X = parsid.Model(A, B, np.eye(2)).simulate(U)
Y = X @ [[2.0], [1.0]]
SNAPSHOTS = np.where(np.arange(120)[:, None] % 6 == 0, X, np.nan)


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([U, Y, SNAPSHOTS, X[:, 0], SNAPSHOTS + 15])
    np.savetxt("run.csv", table, delimiter=",", header="u,y,a,b,full,high_a,high_b", comments="")
    savemat("run.mat", {"u": U, "y": Y, "x": SNAPSHOTS})

    def run(words):
        with pytest.raises(SystemExit) as stop:
            main(["fit", *words.split()])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("words", "outputs", "states"),
    [
        ("run.csv -y y --state a --state b", ["y"], ["a", "b"]),
        ("run.csv -y y --state a,b --order 2", ["y"], ["a", "b"]),
        ("run.csv -y y --state 2,3", ["y"], ["a", "b"]),
        ("run.csv -y y,full --state full,b", ["y", "full"], ["full", "b"]),
        ("run.mat -y y --state x", ["y"], ["x1", "x2"]),
    ],
)
def test_states_are_named_like_any_other_columns(fit, words, outputs, states):
    code, out, _ = fit(f"{words} -u u --json")
    facts = json.loads(out)
    assert (code, facts["outputs"], facts["states"]) == (0, outputs, states)
    np.testing.assert_allclose(np.hstack([facts["A"], facts["B"]]), np.hstack([A, B]), atol=1e-7)


def test_prints_the_matrices_and_the_operating_point(fit):
    lines = [line.split() for line in fit("run.csv -u u -y y --state high_a,high_b")[1].splitlines()]
    top = lines.index(["A", "high_a", "high_b"])
    assert lines[top + 1 : top + 3] == [["high_a", "0.9", "0.2"], ["high_b", "-0.3", "0.7"]]
    assert lines[-1][3] == "deviations" and float(lines[-1][-1].rstrip(".")) == pytest.approx(15, abs=0.5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-y y --state c", "no column 'c' for --state"),
        ("--state a", "name the outputs"),
        ("-y y --state a,a", "chosen twice"),
        ("-y y --state u", "chosen twice"),
    ],
)
def test_mistakes_get_one_message(fit, words, message):
    code, _, err = fit(f"run.csv -u u {words}")
    assert code == 1 and message in err


@pytest.mark.parametrize(
    ("info", "code"),
    [
        ({"states": 3}, 1),
        ({"states": [None, "b"]}, 1),
        ({"states": ["a", "b"], "state_offset": "x"}, 1),
        ({"states": ["a", "b", "before a reduction"]}, 0),
    ],
)
def test_state_names_that_cannot_label_the_matrices(fit, capsys, info, code):
    parsid.Model(A, B, [2, 1], input_names=["u"], output_names=["y"], info=info).save("m.json")
    assert parsid.load("m.json").info == info
    with pytest.raises(SystemExit) as stop:
        main(["validate", "m.json", "run.csv"])
    assert (stop.value.code, "is damaged" in capsys.readouterr().err) == (code, bool(code))
