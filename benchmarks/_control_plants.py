"""Standard plants of the MPC literature, each with its limits and a simulated run. The tests use them too."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

import parsid

SAMPLES = 120


@dataclass(frozen=True)
class Task:
    """A model, the options of ``MPC``, a reference for each sample, and the size of the noise."""

    model: parsid.Model
    options: dict
    reference: np.ndarray
    noise: float  # on the measurements
    move_l1: float  # for the runs with an l1 cost

    def with_l1(self):
        options = self.options | {"move_l1": self.move_l1}
        return Task(self.model, options, self.reference, self.noise, self.move_l1)


def sampled(A, B, C, dt):
    A, B, C = (np.array(matrix, dtype=float) for matrix in (A, B, C))
    return parsid.Model(*signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), dt)[:4], dt=dt)


def steps(*levels):
    return np.repeat(np.array(levels, dtype=float), SAMPLES // len(levels), axis=0)


def lags(gains, time_constants, dead_times, dt):
    """Return a matrix of first-order lags with dead times, rounded to whole samples."""
    (p, m), poles = np.shape(gains), np.exp(-dt / np.array(time_constants))
    late = np.round(np.array(dead_times) / dt).astype(int)
    depths = late.max(axis=0)
    n = p * m + depths.sum()
    system, C = np.zeros((n, n + m)), np.zeros((p, n))
    for j, first in enumerate(p * m + np.cumsum(depths) - depths):
        chain = [n + j, *range(first, first + depths[j])]
        system[chain[1:], chain[:-1]] = 1
        for i in range(p):
            k = i * m + j
            system[k, k], system[k, chain[late[i, j]]], C[i, k] = (
                poles[i, j],
                gains[i][j] * (1 - poles[i, j]),
                1,
            )
    return parsid.Model(system[:, :n], system[:, n:], C, dt=dt)


def aircraft():
    A = [
        [-0.0151, -60.5651, 0, -32.174],
        [-0.0001, -1.3411, 0.9929, 0],
        [0.00018, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    options = {"horizon": 10, "output_weight": 100, "move_weight": 0.01, "u_bounds": (-25, 25)}
    options["y_bounds"] = ([-0.5, -100], [0.5, 100])
    return Task(sampled(A, B, np.eye(4)[[1, 3]], 0.05), options, steps([0, 10], [0, 0]), 1e-3, 0.1)


def quadcopter():
    A = np.eye(12) + 0.1 * np.eye(12, k=6)
    A[[3, 4], [0, 1]], A[[3, 4], [6, 7]], A[[9, 10], [0, 1]] = (
        [0.0488, -0.0488],
        [0.0016, -0.0016],
        [0.9734, -0.9734],
    )
    A[[9, 10], [6, 7]], A[[3, 4, 5], [9, 10, 11]], A[[9, 10, 11], [9, 10, 11]] = (
        [0.0488, -0.0488],
        0.0992,
        0.9846,
    )
    roll, pitch, yaw, lift = [0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [1, 1, 1, 1]
    pattern = np.array([roll, pitch, yaw, roll, np.negative(pitch), lift] * 2)
    sizes = [0.0726, 0.0726, 0.0152, 0.0006, 0.0006, 0.0106, 1.4512, 1.4512, 0.3049, 0.0236, 0.0236, 0.2107]
    lower, upper = np.full(12, -np.inf), np.full(12, np.inf)
    lower[[0, 1, 5]], upper[:2] = [-np.pi / 6, -np.pi / 6, -1], np.pi / 6
    options = {"horizon": 10, "output_weight": [0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5], "input_weight": 0.1}
    options |= {"u_bounds": (9.6 - 10.5916, 13 - 10.5916), "y_bounds": (lower, upper)}
    places = np.eye(12)
    reference = steps(places[2], 2 * places[3] + places[5], -places[4])
    return Task(
        parsid.Model(A, pattern * np.array(sizes)[:, None], places, dt=0.1), options, reference, 1e-3, 0.1
    )


def masses():
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    forces = np.zeros((12, 3))
    forces[[6, 8, 9], [0, 1, 2]], forces[[7, 10, 11], [0, 1, 2]] = 1, -1
    A = np.block([[np.zeros((6, 6)), np.eye(6)], [springs, np.zeros((6, 6))]])
    options = {"horizon": 30, "input_weight": 1, "u_bounds": (-0.5, 0.5), "y_bounds": (-4, 4)}
    reference = steps(np.eye(12)[0] - np.eye(12)[1], np.zeros(12), 2 * np.eye(12)[2] - 2 * np.eye(12)[4])
    return Task(sampled(A, forces, np.eye(12), 0.5), options, reference, 1e-2, 0.1)


def double_integrator():
    options = {"horizon": 20, "move_weight": 0.1, "u_bounds": (-1, 1)}
    return Task(sampled([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0.1), options, steps([1], [-1]), 1e-3, 0.01)


def wood_berry():
    model = lags([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]], 1)
    options = {"horizon": 30, "move_weight": 1, "u_bounds": (-0.5, 0.5), "move_bounds": (-0.05, 0.05)}
    return Task(model, options, steps([1, 0], [1, 1], [0, 0]), 1e-2, 0.1)


def fractionator(control_horizon):
    gains = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]]
    model = lags(
        gains, [[50, 60, 50], [50, 60, 40], [33, 44, 19]], [[27, 28, 27], [18, 14, 15], [20, 22, 0]], 4
    )
    options = {"horizon": 30, "control_horizon": control_horizon, "move_weight": 1, "u_bounds": (-0.5, 0.5)}
    options |= {"move_bounds": (-0.2, 0.2), "y_bounds": ([-0.5, -np.inf, -0.5], [0.5, np.inf, np.inf])}
    return Task(model, options, steps([0.3, 0.3, 0], [-0.3, 0.2, -0.2], [0, 0, 0]), 5e-3, 0.1)


def pendulum(dt=0.05):
    """Return a cart of 0.5 kg with an upright rod of 0.2 kg; the outputs are its position and the angle."""
    A = [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]]
    return sampled(A, [[0], [1.8182], [0], [4.5455]], np.eye(4)[[0, 2]], dt)


TASKS = {
    "AFTI-16": aircraft(),
    "Quadcopter": quadcopter(),
    "Oscillating masses": masses(),
    "Double integrator": double_integrator(),
    "Wood-Berry column": wood_berry(),
    "Shell fractionator": fractionator(30),
    "Shell, control horizon 5": fractionator(5),
}
