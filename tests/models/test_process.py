"""Process models, transfer functions, and approximation by a process model."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import parsid
from parsid import ParsidError, ParsidWarning, ProcessModel, ProcessPath

COLUMN = {
    "gain": [[12.8, -18.9], [6.6, -19.4]],
    "time_constants": [[[16.7], [21, 2]], [[10.9], [14.4]]],
    "dead_time": [[1, 3.3], [7.5, 3]],
}
FORMS = [
    ({"time_constants": [10, 2]}, [1], [20, 12, 1]),
    ({"time_constants": [3, 3, 3], "zero": -2}, [-2, 1], [27, 27, 9, 1]),
    ({"time_constants": [4], "zero": 1}, [1, 1], [4, 1]),
    ({"time_constants": [2, 5], "damping": 0.3}, [1], np.convolve([4, 1.2, 1], [5, 1])),
    ({"time_constants": [2], "integrator": True, "zero": 6}, [6, 1], [2, 1, 0]),
    ({"integrator": True}, [1], [1, 0]),
]


@pytest.mark.parametrize(("form", "top", "bottom"), FORMS)
@given(st.integers(0, 30))
def test_samples_are_those_of_the_transfer_function_for_any_dead_time(form, top, bottom, tenths):
    model = ProcessModel(-2, dead_time=0.05 * tenths, dt=0.5, **form)
    fine = -2 * signal.step((top, bottom), T=0.05 * np.arange(400))[1]
    assert model.step(40)[:, 0, 0] == pytest.approx(np.r_[np.zeros(tenths), fine][:400:10], abs=1e-9)
    in_s = model.transfer_function(continuous=True)
    assert in_s.numerator == pytest.approx(-2 * np.array(top) / bottom[0])
    assert in_s.denominator == pytest.approx(np.array(bottom) / bottom[0]) and in_s.delay == 0.05 * tenths


def test_each_path_has_its_own_dynamics_and_transfer_function():
    model, z = ProcessModel(**COLUMN, input_names=["reflux", "steam"]), np.exp(0.3j)
    for i, j in np.ndindex(2, 2):
        alone = ProcessModel(*(table[i][j] for table in COLUMN.values()))
        assert model.step(50)[:, i, j] == pytest.approx(alone.step(50)[:, 0, 0])
        for each in (model, model.replace(K=0)):
            path = each.transfer_function(i, j)
            assert len(path.denominator) == 1 + len(COLUMN["time_constants"][i][j])
            value = np.polyval(path.numerator, z) / np.polyval(path.denominator, z) / z**path.delay
            assert value == pytest.approx(model.frequency_response(0.3)[0, i, j])
    assert model.path("y1", "steam").time_constants == (21, 2)
    with pytest.raises(ParsidError, match="different dead times"):
        model.to_continuous()


def test_paths_into_one_output_share_an_integrator_and_an_absent_path_costs_nothing():
    tank = ProcessModel([1, -2, 0], [[[3], [], []]], [2.5, 0, 0], integrator=[True, True, False])
    assert (tank.poles() == 1).sum() == 1
    assert tank.impulse(200)[-1, 0] == pytest.approx([1, -2, 0])


@pytest.mark.parametrize("late", [2.0, 2.3])
def test_bands_follow_from_the_covariance_of_the_parameters(late):
    path, rng = ProcessPath(2.0, (2.0, 10.0), late, zero=1.0), np.random.default_rng(0)
    root = 1e-3 * rng.standard_normal((5, 5))
    model = ProcessModel._from_paths([[path]], root.T @ root)
    draws = path.parameters + rng.standard_normal((300, 5)) @ root
    steps = [ProcessModel._from_paths([[path._at(draw)]]).step(30)[3:] for draw in draws]
    band = model.step_band(30)
    assert (band.upper - band.value)[3:] / 1.96 == pytest.approx(np.std(steps, axis=0), rel=0.15)
    assert model.path().time_constants == (10, 2)
    assert model.path().time_constant_errors == pytest.approx(np.linalg.norm(root, axis=0)[[2, 1]])


def test_prints_as_a_transfer_function_with_errors():
    model = ProcessModel(2, [10], 3, parameter_covariance=np.diag([0.04, 0.25, 0.09]))
    assert "(2.0 +- 0.2) exp(-(3.0 +- 0.3) s) / (1 + (10.0 +- 0.5) s)" in repr(model)


def test_a_change_outside_the_family_gives_a_plain_model():
    model = ProcessModel(2, [10, 2], 3, parameter_covariance=0.01 * np.eye(4), y_offset=5)
    for plain in (model.reduce(2), model.replace(B=2 * model.B), model.with_delay(1), model.without_delay()):
        assert type(plain) is parsid.Model and plain.y_offset == 5
    assert model.replace(dt=0.5).path() == model.path()
    assert model.replace(gain=3).covariance is None
    with pytest.raises(ValueError, match="read-only"):
        model.A[0, 0] = 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time_constants": [-1]}, "time constant"),
        ({"time_constants": [1, 2, 3, 4]}, "at most three"),
        ({"dead_time": -1}, "dead_time"),
        ({"dead_time": 1e9}, "over the limit"),
        ({"dead_time": [1, 2]}, "shape"),
        ({"zero": 1}, "needs a lag"),
        ({"damping": 0.5}, "needs a time constant"),
        ({"parameter_covariance": [[1.0]]}, "parameter_covariance"),
    ],
)
def test_bad_arguments_are_named_and_damage_a_file(arguments, message, tmp_path):
    with pytest.raises(ParsidError, match=message):
        ProcessModel(1, **arguments)
    ProcessModel(1).save(file := tmp_path / "model.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | arguments))
    with pytest.raises(ParsidError, match="is damaged"):
        parsid.load(file)


@pytest.mark.parametrize("form", [FORMS[index][0] for index in (0, 3, 4, 5)])
def test_approximation_recovers_a_process_model_from_its_matrices(form):
    model = ProcessModel(-2, dead_time=1.2, dt=0.5, y_offset=3, **form)
    found = parsid.to_process(model.replace(K=0), tolerance=1e-4)
    assert found.path().parameters == pytest.approx(model.path().parameters, rel=1e-3)
    assert found.y_offset == 3


def test_approximation_reports_its_mismatch():
    model = ProcessModel(**COLUMN).replace(K=0)
    found = parsid.to_process(model, lags=1)
    errors = np.abs(found.step(200) - model.step(200)).max(axis=0) / np.abs(model.gain())
    assert found.info["mismatch"] == pytest.approx(errors, abs=1e-3) and errors.max() > 0.01
    with pytest.warns(ParsidWarning, match="misses the step response"):
        parsid.to_process(ProcessModel(1, [3], damping=0.1), lags=1)
    with pytest.raises(ParsidError, match="unstable"):
        parsid.to_process(parsid.Model(1.1, 1, 1, 0))
