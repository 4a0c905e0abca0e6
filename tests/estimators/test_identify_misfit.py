"""``identify`` under loads and slow drifts, and on nonlinear plants. All data is simulated."""

import numpy as np
import pytest
from scipy import signal

from parsid import Data, Model, ProcessModel, identify

pytestmark = pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")
RNG = np.random.default_rng


def binary(rng, samples, hold):
    return np.repeat(rng.choice([-1.0, 1.0], samples // hold + 1), hold)[:samples]


def coloured(rng, samples, *poles):
    noise = signal.lfilter([1], np.poly(poles), rng.standard_normal(2 * samples))[samples:]
    return (noise - noise.mean()) / noise.std()


def sampled(numerator, denominator):
    return Model(*signal.cont2discrete(signal.tf2ss(numerator, denominator), 1)[:4])


def step_error(model, plant, samples):
    return np.linalg.norm(model.step(samples) - plant.step(samples)) / np.linalg.norm(plant.step(samples))


def controlled(plant, law, load, noise):
    """Return the record of a loop with the input ``law(k, y)``, where y is the outputs so far."""
    u, y, x = np.zeros(len(load)), np.zeros(len(load)), np.zeros(plant.order)
    for k in range(len(load)):
        y[k] = plant.C[0] @ x + noise[k]
        u[k] = law(k, y)
        x = plant.A @ x + plant.B[:, 0] * (u[k] + load[k])
    return Data(u, y)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_load_on_a_level_is_not_given_the_plants_states(seed):
    rng, plant = RNG(seed), sampled([0.02], [10, 1, 0])
    wanted, load = binary(rng, 1000, 80), 0.3 * coloured(rng, 1000, 0.98)
    data = controlled(plant, lambda k, y: 2 * (wanted[k] - y[k]), load, 1e-3 * rng.standard_normal(1000))
    assert step_error(identify(data), plant, 50) < 0.08


def test_a_controller_is_not_taken_for_an_unstable_plants_feedthrough():
    rng, plant = RNG(0), sampled([1], [400, 0, -1])
    added = 4 * binary(rng, 800, 40) + 0.3 * binary(rng, 800, 3)  # hides the law from the screening
    load, noise = 0.2 * coloured(rng, 800, 0.9), 0.002 * rng.standard_normal(800)
    model = identify(controlled(plant, lambda k, y: added[k] - 64 * y[k] + 60 * y[k - 1], load, noise))
    assert not model.D.any()
    assert step_error(model, plant, 20) < 0.1


def test_a_resonance_under_drift_gets_no_slow_mode():
    rng, plant = RNG(4), sampled([0.16], np.convolve([1, 0.2, 0.16], [2, 1]))
    u = binary(rng, 800, 4)
    y = plant.simulate(u)[:, 0] + 0.03 * rng.standard_normal(800)
    model = identify(Data(u, y + np.linspace(0, 1.5, 800) + 0.4 * coloured(rng, 800, 0.999)))
    assert np.abs(model.poles()).max() < 0.95
    assert step_error(model, plant, 70) < 0.04


@pytest.mark.parametrize("seed", [1, 3])
def test_a_load_that_the_plant_could_mimic_is_still_a_load(seed):
    rng, plant = RNG(seed), ProcessModel(1, [20, 5], 3.3)
    u = binary(rng, 600, 12) + np.linspace(0, 1, 600)
    y = plant.simulate(u + 2 * (np.arange(600) > 300))[:, 0] + 0.04 * rng.standard_normal(600)
    assert step_error(identify(Data(u, y)), plant, 120) < 0.05


def two_tanks(rng, samples):
    """The flows follow the root of each level, and the upper tank overflows."""
    u, y, upper, lower = 1 + 0.3 * coloured(rng, samples, 0.9, 0.9).clip(-2, 2), np.zeros(samples), 1.0, 1.0
    for k in range(samples):
        y[k] = lower
        upper, lower = min(upper + (u[k] - upper**0.5) / 8, 1.8), lower + (upper**0.5 - lower**0.5) / 12
    return Data(u, y + 0.002 * rng.standard_normal(samples))


@pytest.mark.parametrize("seed", [6, 8])
def test_a_nonlinear_plant_gets_no_states_for_one_records_misfit(seed):
    assert identify(two_tanks(RNG(seed), 600)).without_delay().order == 2


def sliding_mass(friction):
    rng, y, speed = RNG(0), np.zeros(1500), 0.0
    u = 4 * np.sin(np.arange(1500) / 30) + 2 * binary(rng, 1500, 10)
    for k in range(1, len(u)):
        change = (u[k - 1] - speed - 0.4 * friction(speed)) / 20
        y[k], speed = y[k - 1] + speed + change / 2, speed + change
    return Data(u, y + 1e-4 * rng.standard_normal(len(u)))


def test_a_mass_with_dry_friction_keeps_its_two_states():
    model = identify(sliding_mass(np.sign))
    assert model.without_delay().order == 2
    assert np.abs(model.poles()).max() == pytest.approx(1, abs=1e-3)


def test_a_mass_whose_errors_no_filter_whitens_is_fitted_to_simulate_whatever_the_rounding():
    data = sliding_mass(lambda speed: np.tanh(2 * speed))
    rounded = (data.y * (1 + 1e-13 * RNG(seed).standard_normal(data.y.shape)) for seed in range(3))
    models = [identify(Data(data.u, y)) for y in rounded]
    for model in models:
        assert model.without_delay().order == 2 and "simulates best" in model.info["reason"]
        assert model.step(200) == pytest.approx(models[0].step(200), rel=0.01, abs=0.01)


@pytest.mark.parametrize("seed", [1, 2])
def test_an_early_impact_is_not_left_to_the_initial_state(seed):
    rng, time = RNG(seed), np.arange(1000)
    pulse = sum(np.exp(-0.004 * time) * np.sin(w * time) for w in (0.15, 0.5, 0.9, 1.7))
    u = 0.002 * rng.standard_normal(1000) + np.roll(0.03 * pulse * (time < 900), 45)  # the hammer rings too
    u[38:45] += [0.5, -2, 6, -18, 5, -2, 0.5]
    model = identify(Data(u, np.convolve(u, pulse)[:1000] + 0.05 * rng.standard_normal(1000)))
    assert model.delay[0] <= 1
    assert np.linalg.norm(model.impulse(300).ravel() - pulse[:300]) < 0.05 * np.linalg.norm(pulse[:300])
