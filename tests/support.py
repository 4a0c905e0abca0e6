"""Simulated experiments that many tests share. The plant is x[k+1] = 0.8 x[k] + u[k], y = x, unless given."""

import numpy as np

import parsid

FIRST_ORDER = parsid.Model(0.8, 1, 1, 0)


def experiment(plant=FIRST_ORDER, samples=200, *, noise=0.0, x0=None, seed=0):
    """White input, and white output noise of standard deviation ``noise``."""
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((samples, plant.n_inputs))
    y = plant.simulate(u, x0) + noise * rng.standard_normal((samples, plant.n_outputs))
    return parsid.Data(u, y, plant.dt)


def innovation_experiment(plant, samples, *, noise=1.0, seed=0):
    """White input, and innovations that also enter through the plant's K."""
    rng = np.random.default_rng(seed)
    u, e = rng.standard_normal((samples, plant.n_inputs)), rng.standard_normal((samples, plant.n_outputs))
    disturbance = parsid.Model(plant.A, plant.K, plant.C, np.eye(plant.n_outputs)).simulate(noise * e)
    return parsid.Data(u, plant.simulate(u) + disturbance, plant.dt)


def closed_loop(samples=300, noise=0.01, seed=0):
    """The pole 1.1 under the feedback u = r - 0.6 y."""
    rng = np.random.default_rng(seed)
    u, y, x = np.zeros(samples), np.zeros(samples), 0.0
    for k in range(samples):
        y[k] = x + noise * rng.standard_normal()
        u[k] = rng.standard_normal() - 0.6 * y[k]
        x = 1.1 * x + u[k]
    return parsid.Data(u, y)


def response_error(model, plant, samples=60):
    """The impulse response's relative error."""
    return np.linalg.norm(model.impulse(samples) - plant.impulse(samples)) / np.linalg.norm(
        plant.impulse(samples)
    )


LAGS = parsid.ProcessModel(gain=0.7, time_constants=[20, 4], dead_time=3.4, dt=1)


def process(plant=LAGS, samples=600, *, noise=0.03, seed=0):
    """A binary input about 40 that is held for 12 samples, and an output about 50 with white noise."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], samples // 12 + 1), 12)[:samples]
    return parsid.Data(40 + u, 50 + plant.simulate(u) + noise * rng.standard_normal((samples, 1)))


def pi_loop(*, steps, samples=900, seed=0):
    """``LAGS`` under PI control against a slow disturbance; the set point moves if ``steps``."""
    rng = np.random.default_rng(seed)
    u, y, x, integral, slow = np.zeros(samples), np.zeros(samples), np.zeros(LAGS.order), 0.0, 0.0
    for k in range(samples):
        slow = 0.98 * slow + 0.02 * rng.standard_normal()
        y[k] = LAGS.C[0] @ x + slow + 0.01 * rng.standard_normal()
        error = steps * [0, 1, 0, -1][k // 150 % 4] - y[k]
        integral += error / 20
        u[k] = 1.5 * (error + integral)
        x = LAGS.A @ x + LAGS.B[:, 0] * u[k]
    return parsid.Data(40 + u, 50 + y)
