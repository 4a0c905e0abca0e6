import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parsid
from benchmarks._snapshot_cases import quadratic, regulated, snapshots
from parsid import Data, ParsidError, ParsidWarning, from_snapshots
from parsid.plants import random_system

METHODS = ["auto", "parabolic", "gauss-newton"]
PLANT = random_system(3, inputs=2, outputs=2)


def entries(model):
    return np.block([[model.A, model.B], [model.C, model.D]])


def record(samples=120, *, seed=1, noise=0.0, process=0.0):
    rng = np.random.default_rng(seed)
    u, w = rng.standard_normal((samples, 2)), rng.normal(0, process, (samples, 3))
    driven = parsid.Model(PLANT.A, np.hstack([PLANT.B, np.eye(3)]), np.eye(3))
    x = driven.simulate(np.hstack([u, w]), rng.standard_normal(3))
    return Data(u, x @ PLANT.C.T + rng.normal(0, noise, (samples, 2))), x + rng.normal(0, noise, x.shape)


def assert_recovered(model, plant=PLANT):
    assert entries(model) == pytest.approx(entries(plant), abs=1e-7)


def test_recovers_the_large_unstable_system_and_can_predict_with_it():
    data, x, plant = regulated(0)
    model = from_snapshots(data, snapshots(x, 5))
    assert_recovered(model, plant)
    assert model.info["steps"] == ["subspace start", "gauss-newton"]
    assert parsid.validate(model, data, horizon=1).fit.min() > 99.99


def test_relaxation_alone_becomes_exact_and_reports_each_round():
    (data, x, plant), stages = regulated(0, n=4, p=3, m=2, samples=60), []
    model = from_snapshots(
        data, snapshots(x, 5), method="parabolic", progress=lambda *call: stages.append(call)
    )
    gaps = model.info["gaps"]
    assert_recovered(model, plant)
    assert model.info["steps"] == ["parabolic relaxation"]
    assert len(gaps) == len(stages) == model.info["solver"]["iterations"]
    assert gaps[-1] < 1e-8 < 1e-2 < gaps[0]
    assert model.info["initial_states"][0] == pytest.approx(x[0])


def test_default_turns_to_the_relaxation_when_the_other_starts_fail():
    data, x, plant = quadratic(3)
    model = from_snapshots(data, snapshots(x, 6), quadratic=True)
    assert "parabolic relaxation" in model.info["steps"]
    assert_recovered(model, plant)


@pytest.mark.parametrize("method", METHODS)
def test_partial_snapshots_gaps_and_runs_together(method):
    (first, x1), (second, x2), rng = record(70), record(50, seed=2), np.random.default_rng(0)
    first.y[::5], second.u[[0, 7, 8], 0] = np.nan, np.nan
    states = [np.where(rng.random(x.shape) < 0.35, x, np.nan) for x in (x1, x2)]
    before = np.vstack(states)
    assert_recovered(from_snapshots(parsid.merge(first, second), states, method=method))
    np.testing.assert_array_equal(np.vstack(states), before)


def test_stacked_states_stand_for_one_array_per_run():
    (first, x1), (second, x2) = record(41), record(50, seed=2)
    assert_recovered(from_snapshots(parsid.merge(first, second), snapshots(np.vstack([x1, x2]), 5)))


@settings(max_examples=10)
@given(powers=st.lists(st.integers(-9, 9), min_size=7, max_size=7))
def test_units_only_rescale_the_model(powers):
    (data, x), (x_unit, u_unit, y_unit) = record(60, noise=0.02), np.split(10.0 ** np.array(powers), [3, 5])
    model = from_snapshots(data, snapshots(x, 3))
    scaled = from_snapshots(Data(data.u * u_unit, data.y * y_unit), snapshots(x, 3) * x_unit)
    units = np.r_[x_unit, y_unit][:, None] / np.r_[x_unit, u_unit]
    assert entries(scaled) / units == pytest.approx(entries(model), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_known_entries_are_kept_and_settle_a_state_that_is_never_seen(method):
    data, x = record()
    A = np.where(np.eye(3), PLANT.A, np.nan)
    known = {"A": A, "C": PLANT.C, "D": 0}
    model = from_snapshots(data, snapshots(x, 4) * [1, 1, np.nan], known=known, method=method)
    assert_recovered(model)
    assert (model.A.diagonal() == PLANT.A.diagonal()).all()
    assert not model.D.any()
    assert model.info["unique"]


@pytest.mark.parametrize("method", METHODS)
def test_quadratic_terms(method):
    data, x, plant = quadratic(0, n=2, samples=80)
    model = from_snapshots(data, snapshots(x, 2), quadratic=True, method=method)
    assert_recovered(model, plant)
    assert pytest.approx(plant.F, abs=1e-6) == model.F


def test_without_inputs():
    plant = parsid.Model([[0.95, 0.2], [-0.2, 0.95]], None, np.eye(2))
    x = plant.simulate(np.empty((40, 0)), [1, 0])
    assert pytest.approx(plant.A) == from_snapshots(Data(None, x[:, 0]), snapshots(x, 5)).A


@pytest.mark.parametrize("method", METHODS)
def test_a_good_start_is_used(method):
    data, x = record()
    model = from_snapshots(data, snapshots(x, 40), start=PLANT.replace(A=1.001 * PLANT.A), method=method)
    assert_recovered(model)
    assert model.info["solver"]["iterations"] <= 5


@pytest.mark.parametrize(("method", "process"), [("auto", 0.0), ("auto", 0.2), ("parabolic", 0.0)])
def test_noise_levels_and_covariance_are_right(method, process):
    data, x = record(400, noise=0.05, process=process)
    model = from_snapshots(data, snapshots(x, 4), method=method)
    noise, error = model.info["noise"], (entries(model) - entries(PLANT)).ravel()
    assert noise["outputs"] == pytest.approx([0.05] * 2, abs=0.04 if process else 0.008)
    assert noise["process"] == pytest.approx([process] * 3, rel=0.25, abs=1e-3)
    assert 0.4 < error @ np.linalg.solve(model.covariance, error) / error.size < 2
    assert model.info["steps"][-1] == "maximum likelihood"
    assert parsid.validate(model, data, horizon=1).passed


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("fault", ["hidden state", "equal inputs"])
def test_warns_when_the_answer_is_not_unique(fault, noise):
    data, x = record(noise=noise)
    if fault == "hidden state":
        x[:, 2] = np.nan
    else:
        data = Data(data.u[:, [0, 1, 1]], data.y)
    with pytest.warns(ParsidWarning, match=r"not unique.*[ABCD]\[\d, \d\]"):
        model = from_snapshots(data, snapshots(x, 5), max_iterations=10)
    assert model.info["smallest_singular_value"] < 1e-8
    assert not model.info["unique"]


@pytest.mark.parametrize(("method", "offset"), [("auto", 0.1), ("auto", 1000), ("parabolic", 1)])
def test_a_sensor_offset_is_found_and_leaves_the_states_alone(method, offset):
    data, x = record()
    model = from_snapshots(Data(data.u, data.y + offset), snapshots(x, 5), method=method)
    assert_recovered(model)
    assert model.y_offset == pytest.approx([offset] * 2)
    assert not np.any(model.info["state_offset"]) and not model.u_offset.any()


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_plant_is_modelled_about_its_operating_point(noise):
    data, x = record(noise=noise)
    data, x = Data(data.u + 7, data.y + 300), x + 15
    model = from_snapshots(data, snapshots(x, 3))
    assert entries(model) == pytest.approx(entries(PLANT), abs=1e-7 + 3 * noise)
    assert model.u_offset == pytest.approx([7, 7], abs=0.5)
    simulated = model.simulate(data.u, x[0] - model.info["state_offset"])
    assert simulated == pytest.approx(data.y, abs=1e-6 + 10 * noise)
    assert not noise or model.covariance.shape == (25, 25)


def test_a_quadratic_model_needs_a_constant_input_for_an_offset():
    (data, x), options = record(60), {"quadratic": [(0, 0)]}
    with pytest.warns(ParsidWarning) as caught:
        from_snapshots(Data(data.u, data.y + 1), snapshots(x, 3), max_iterations=20, **options)
    assert "always 1" in str(caught[-1].message)
    model = from_snapshots(Data(np.c_[data.u, np.ones(60)], data.y + 1), snapshots(x, 3), **options)
    assert model.D[:, 2] == pytest.approx([1, 1])


def test_the_relaxation_survives_large_quadratic_coefficients():
    data, x, plant = quadratic(0, n=2, samples=40)
    with pytest.warns(ParsidWarning):
        model = from_snapshots(
            data,
            snapshots(x, 4),
            quadratic=True,
            method="parabolic",
            start=plant.replace(F=np.full(plant.F.shape, 300.0)),
            max_iterations=2,
        )
    assert np.isfinite(model.info["gaps"]).all() and min(model.info["gaps"]) >= 0


@pytest.mark.parametrize("method", ["parabolic", "gauss-newton"])
def test_warns_at_the_iteration_limit(method):
    data, x = record()
    with pytest.warns(ParsidWarning, match="iteration limit"):
        model = from_snapshots(data, snapshots(x, 5), method=method, max_iterations=1)
    assert model.info["solver"]["status"] == "iteration limit"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"states": np.ones((119, 3))}, "120 samples"),
        ({"states": np.ones((3, 120))}, "one row for each"),
        ({"states": np.full((120, 3), np.nan)}, "no snapshot"),
        ({"states": np.full((120, 3), np.inf)}, "inf"),
        ({"states": np.ones((120, 90))}, "size limit"),
        ({"data": np.ones(120)}, "Expected Data"),
        ({"data": Data(np.full(120, np.nan), np.ones(120))}, "u1 is empty"),
        ({"method": "parabolc"}, "Did you mean 'parabolic'"),
        ({"quadratic": [(0, 3)]}, "from 0 to 2"),
        ({"quadratic": [(0, 1), (1, 0)]}, "twice"),
        ({"known": {"F": 0}}, "key of known"),
        ({"known": {"A": np.eye(2)}}, r"shape \(3, 3\)"),
        ({"known": dict.fromkeys("ABCD", 0)}, "nothing to estimate"),
        ({"known": np.eye(3)}, "must be a dict"),
        ({"start": parsid.Model(0.5, 1, 1)}, "start.A"),
        ({"start": PLANT.replace(A=1e160 * PLANT.A)}, "start has an entry far too large"),
        ({"known": {"A": 1e160}}, "known has an entry far too large"),
        ({"start": np.eye(3)}, "must be a Model"),
    ],
)
def test_bad_input(changes, words):
    data, x = record()
    with pytest.raises(ParsidError, match=words):
        from_snapshots(**{"data": data, "states": x, **changes})
