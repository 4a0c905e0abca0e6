import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning, PoleRegion, atomic
from parsid.estimators._atomic import atomic_candidates
from parsid.estimators._prepare import prepare
from parsid.plants import random_system

LAG = Model(0.8, 1, 1, 0)
U = np.random.default_rng(0).standard_normal(200)
Y = LAG.simulate(U)[:, 0]
NOISY = Y + 0.1 * np.random.default_rng(1).standard_normal(200)


def impulse_error(model, plant, n=100):
    return np.linalg.norm(model.impulse(n) - plant.impulse(n)) / np.linalg.norm(plant.impulse(n))


def assert_is_the_lag(model):
    np.testing.assert_allclose([*model.poles(), model.gain()[0, 0]], [0.8, 5], rtol=1e-6)


def test_exact_data_gives_the_exact_model_and_a_finite_gain_matrix():
    model = atomic(Data(U, Y))
    assert_is_the_lag(model)
    assert np.isfinite(model.K).all()
    np.testing.assert_allclose(model.simulate(U)[:, 0], Y, atol=1e-8)


@pytest.mark.parametrize("direction", [1, -1])
def test_runs_of_different_lengths_start_from_their_own_states(direction):
    runs = [Data(U[:30], LAG.simulate(U[:30], 20)), Data(U[30:80], LAG.simulate(U[30:80], -20))]
    assert_is_the_lag(atomic(parsid.merge(*runs[::direction])))


@pytest.mark.parametrize("missing_inputs", [[], [0, 7, 50, 51, 199], slice(3, None, 5)])
def test_missing_outputs_and_inputs(missing_inputs):
    u, y = U.copy(), Y.copy()
    u[missing_inputs] = y[::5] = y[-1] = np.nan
    assert_is_the_lag(atomic(Data(u, y)))


def test_a_few_outputs_at_irregular_times_are_enough():
    plant, y = random_system(3, radius=(0.6, 0.95), seed=2), np.full(200, np.nan)
    times = np.random.default_rng(0).choice(200, 35, replace=False)
    y[times] = plant.simulate(U)[times, 0]
    assert impulse_error(atomic(Data(U, y)), plant) < 1e-6


def test_too_many_missing_inputs_name_the_cure():
    u, y = U.copy(), Y.copy()
    u[::2] = np.nan
    with pytest.raises(ParsidError, match=r"parsid\.fill"):
        atomic(Data(u, y))
    y[1::2] = np.nan
    with pytest.raises(ParsidError, match=r"parsid\.fill"):
        atomic(Data(u, y))


def test_an_empty_channel_is_named():
    with pytest.raises(ParsidError, match="y2 is empty"):
        atomic(Data(U, np.column_stack([Y, np.nan * Y])))


@pytest.mark.parametrize("before", [1, 2, 50])
@pytest.mark.parametrize("level", [0, 50])
def test_a_single_step_from_rest_at_a_level(before, level):
    u = np.r_[np.full(before, 2.0), np.full(200, 3.0)]
    y = Model(0.95, 0.25, 1, 0, u_offset=2, y_offset=level).simulate(u)
    model = atomic(Data(u, y + 0.05 * np.random.default_rng(before).standard_normal(y.shape)))
    assert model.gain()[0, 0] == pytest.approx(5, rel=0.03)
    assert -1 / np.log(model.poles()) == pytest.approx([19.5], rel=0.05)


def test_an_impulse_response_as_data():
    plant, u = random_system(4, radius=(0.8, 0.95), seed=1), np.eye(100)[0]
    assert impulse_error(atomic(Data(u, plant.simulate(u))), plant) < 1e-6


def test_offsets_and_feedthrough_are_found():
    plant = Model(0.8, 1, 1, 0.5, u_offset=30, y_offset=1000)
    model = atomic(Data(U + 30, plant.simulate(U + 30, 3)))
    assert parsid.validate(model, Data(U[::-1] + 30, plant.simulate(U[::-1] + 30, 20))).fit > 99.999
    assert not atomic(Data(U + 30, plant.simulate(U + 30)), feedthrough=False).D.any()
    assert atomic(Data(U, NOISY), feedthrough=True).D.any()


def test_several_channels_share_their_poles():
    plant, u = (
        random_system(5, inputs=2, outputs=3, seed=4),
        np.random.default_rng(0).standard_normal((200, 2)),
    )
    y = plant.simulate(u, np.ones(5))
    y[::3, 0] = y[1::4, 2] = np.nan
    model = atomic(Data(u, y))
    assert model.order == 5
    assert impulse_error(model, plant) < 1e-6


@pytest.mark.parametrize(
    "plant", [Model(0.8 * np.eye(2), np.eye(2), np.eye(2)), Model([[0.8, 1], [0, 0.8]], [0, 1], [1, 0], 0)]
)
def test_repeated_poles(plant):
    u = np.random.default_rng(0).standard_normal((200, plant.n_inputs))
    model = atomic(Data(u, plant.simulate(u)))
    assert model.order == 2
    assert impulse_error(model, plant) < 1e-5


def test_a_free_decay_needs_no_input():
    model = atomic(Data(None, 3 + 0.95 ** np.arange(80) * np.cos(0.4 * np.arange(80))))
    np.testing.assert_allclose(model.poles(), 0.95 * np.exp([0.4j, -0.4j]), atol=1e-7)
    with pytest.warns(ParsidWarning, match="free decay"):
        atomic(Data(None, U))


@pytest.mark.parametrize("y", [Y, NOISY])
@pytest.mark.parametrize("order", [1, 2, 4, 7])
def test_a_given_order_is_kept(y, order):
    model = atomic(Data(U, y), order)
    assert model.order == order
    assert impulse_error(model, LAG) < 0.05


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_change_nothing(factor):
    plant, rng = random_system(3, outputs=2, seed=5), np.random.default_rng(0)
    y = plant.simulate(U) + 0.05 * rng.standard_normal((200, 2))
    expected = atomic(Data(U, y)).poles()
    np.testing.assert_allclose(atomic(Data(U / factor, y * [1, factor])).poles(), expected, atol=1e-6)


def test_drift_is_mostly_left_to_the_noise_model():
    drifts = [Model(0.97, 0.1, 1, 0).simulate(w) for w in np.random.default_rng(5).standard_normal((9, 200))]
    first_order = [model for drift in drifts if (model := atomic(Data(U, Y + drift[:, 0]))).order == 1]
    assert len(first_order) >= 5
    assert all(abs(model.poles()[0] - 0.8) < 0.06 and model.K.any() for model in first_order)


def test_lightly_damped_systems_are_fitted_better_than_by_a_subspace_method_told_the_order():
    rng, errors = np.random.default_rng(0), []
    for seed in range(8):
        plant, u = random_system(4, radius=(0.98, 0.999), seed=seed), rng.choice([-1.0, 1.0], 120)
        y = plant.simulate(u)
        data = Data(u, y + 0.05 * abs(y).max() * rng.uniform(-1, 1, y.shape))
        errors.append([impulse_error(atomic(data), plant), impulse_error(parsid.subspace(data, 4), plant)])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < min(0.06, 0.75 * theirs)


@given(
    radius=st.floats(0.3, 1),
    slowest=st.floats(0.3, 5),
    band=st.sampled_from([(0, 0), (0, 2), (1, 4), (3, 3), (0, 40), (25, None)]),
    damping=st.sampled_from([0, 0.2, 0.6]),
    order=st.sampled_from([2, 4]),
)
def test_poles_lie_in_the_region(radius, slowest, band, damping, order):
    region = PoleRegion(radius=radius, time_constant=(0.03, slowest), frequency=band, damping=damping)
    y = random_system(4, radius=(0.7, 0.99), seed=order).simulate(U)
    s = np.log(atomic(Data(U, y, dt=0.1), order, region=region).poles() + 0j) / 0.1
    assert (np.exp(0.1 * s.real) <= radius).all()
    assert ((-1 / s.real >= 0.03) & (-1 / s.real <= slowest)).all()
    assert (
        (abs(s.imag) >= band[0] - 1e-9) & (abs(s.imag) <= (np.inf if band[1] is None else band[1]) + 1e-9)
    ).all()
    assert (-s.real / abs(s) >= damping).all()


def test_a_pole_outside_the_region_is_put_on_its_edge():
    assert atomic(Data(U, Y), 1, region=PoleRegion(radius=0.7)).poles() == pytest.approx([0.7])
    ringing = Model([[0.7, 0.3], [-0.3, 0.7]], [1, 0], [0, 1], 0).simulate(U)
    assert np.isrealobj(atomic(Data(U, ringing), 2, region=PoleRegion(damping=1)).poles())


def test_a_frequency_band_resolves_aliasing():
    pole, u, y = 0.97 * np.exp(2.0j), np.r_[0.0, np.ones(119)], np.full(120, np.nan)
    plant = Model([[pole.real, pole.imag], [-pole.imag, pole.real]], [1, 0], [1, 1], 0)
    y[::4] = plant.simulate(u)[::4, 0]
    model = atomic(Data(u, y), region=PoleRegion(frequency=(1.7, 2.3)))
    assert model.poles()[0] == pytest.approx(pole)


@pytest.mark.parametrize(
    "options",
    [
        {"radius": 1.1},
        {"radius": (0.9, 0.5)},
        {"damping": 2},
        {"frequency": (1, 2, 3)},
        {"time_constant": "5"},
    ],
)
def test_a_bad_region_names_its_option(options):
    with pytest.raises(ParsidError, match=next(iter(options))):
        PoleRegion(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must"),
        ({"order": 2.5}, "order must"),
        ({"order": 500}, "order must"),
        ({"method": "dasst"}, "Did you mean 'dast'"),
        ({"noise": 0}, "noise must"),
        ({"noise": [1, 1]}, "noise must"),
        ({"noise": 1, "bound": 1}, "not both"),
        ({"region": PoleRegion(frequency=(4, 5))}, "No stable pole"),
        ({"region": PoleRegion(frequency=(1, 2)), "order": 3}, "must be even"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ParsidError, match=message):
        atomic(Data(U, Y), **options)


@pytest.mark.parametrize("method", ["corrective", "frank-wolfe", "dast"])
def test_every_method_finds_the_plant_repeatably(method):
    first, second = (atomic(Data(U, NOISY), method=method) for _ in range(2))
    assert first.poles() == pytest.approx([0.8], abs=0.01)
    assert first.info["tuning"]["method"] == method
    np.testing.assert_array_equal(first.A, second.A)


def test_a_stated_noise_level_sets_the_order():
    y = NOISY + Model(-0.7, 0.2, 1, 0).simulate(U)[:, 0]
    assert [atomic(Data(U, y), noise=noise).order for noise in (0.1, 0.5)] == [2, 1]
    with pytest.warns(ParsidWarning, match="stated noise level"):
        atomic(Data(U, y), noise=0.01, max_order=3)


def test_a_given_bound_shrinks_the_model():
    gains = [atomic(Data(U, NOISY), bound=bound).gain()[0, 0] for bound in (0.5, 1.0, 2.0)]
    assert gains[0] < gains[1] < gains[2] == pytest.approx(5, rel=0.05)
    with pytest.warns(ParsidWarning, match="convex stage"):
        atomic(Data(U, NOISY), bound=2, max_iterations=1)


@pytest.mark.parametrize("u", [np.sin(0.3 * np.arange(200)), np.ones(200), np.column_stack([U, U])])
def test_a_poor_input_is_reported(u):
    with pytest.warns(ParsidWarning, match="cannot support"):
        atomic(Data(u, LAG.simulate(u.reshape(200, -1)[:, 0])), 3)


@pytest.mark.parametrize("pole", [1.02, 1.1])
def test_an_unstable_plant_is_not_silently_stabilised(pole):
    x, u, y = 0.0, U.copy(), 0.01 * np.random.default_rng(2).standard_normal(200)
    for k in range(200):
        y[k] += x
        u[k] -= 0.6 * y[k]
        x = pole * x + u[k]
    with pytest.warns(ParsidWarning, match="assumes stability"):
        model = atomic(Data(u, y))
    assert abs(model.poles()).max() < 1


def test_memory_grows_linearly():
    peaks = []
    for samples in (2_000, 20_000):
        u = np.random.default_rng(0).standard_normal(samples)
        data = Data(u, LAG.simulate(u))
        tracemalloc.start()
        assert_is_the_lag(atomic(data))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 13 * peaks[0]


def test_candidates_come_one_for_each_order():
    candidates = atomic_candidates(prepare(Data(U, NOISY), None, 3))
    assert [candidate.fit.order for candidate in candidates] == [1, 2, 3]
    assert all(candidate.simulation[0] < 1.1 * 0.1**2 / NOISY.var() for candidate in candidates)


def test_hair_dryer(data_file):
    data = Data(*np.loadtxt(data_file("daisy/dryer.dat")).T)
    model = atomic(data[:500])
    assert model.order <= 5
    assert parsid.validate(model, data[500:]).vaf > 99


def test_a_dead_time_that_the_model_cannot_hold_is_named():
    u = np.random.default_rng(0).standard_normal(200)
    y = parsid.Model(0.8, 1, 1).with_delay(25).simulate(u)
    with pytest.warns(parsid.ParsidWarning, match="dead time of about 25 samples"):
        parsid.atomic(parsid.Data(u, y))
