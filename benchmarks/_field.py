"""Simulated field experiments: plants with known responses, recorded as badly as real ones are."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, signal

import parsid

_FINE = 20  # the plants run this much faster than they are sampled, so dead times fall between samples


@dataclass(frozen=True)
class Experiment:
    data: parsid.Data
    truth: np.ndarray  # (samples, outputs, inputs) step response, or impulse response if ``pulse``
    pulse: bool = False

    def error(self, model):
        response = (model.impulse if self.pulse else model.step)(len(self.truth))
        return float(
            np.nan_to_num(np.linalg.norm(response - self.truth) / np.linalg.norm(self.truth), nan=np.inf)
        )


@dataclass(frozen=True)
class Process:
    gain: float
    lags: tuple
    dead_time: float
    integrates: bool = False

    @classmethod
    def draw(cls, rng, longest=120):
        lag = np.exp(rng.uniform(np.log(6), np.log(longest)))
        faster = lag * rng.uniform(0.05, 0.5, rng.integers(3))
        return cls(
            rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1), (lag, *faster), lag * rng.uniform(0.03, 0.6)
        )

    @property
    def span(self):
        """Samples in which the response settles."""
        return int(5 * sum(self.lags) + self.dead_time)

    def step(self, samples):
        time = np.arange(samples * _FINE)
        response = self.gain * (time > round(self.dead_time * _FINE))
        for pole in np.exp(-1 / (_FINE * np.array(self.lags))):
            response = signal.lfilter([1 - pole], [1, -pole], response)
        return (np.cumsum(response) / _FINE / self.span if self.integrates else response)[::_FINE]

    def respond(self, u):
        return signal.fftconvolve(np.diff(u, prepend=0), self.step(len(u)))[: len(u)]


def _binary(rng, plant, samples):
    hold = max(2, round(sum(plant.lags) / 2))
    return np.repeat(rng.choice([-1.0, 1.0], samples // hold + 1), hold)[:samples]


def _recorded(rng, u, y, truth, **options):
    levels = (rng.uniform(20, 60, np.shape(part)[1:]) for part in (u, y))
    data = parsid.Data(*(part + level for part, level in zip((u, y), levels, strict=True)))
    return Experiment(data, truth if truth.ndim == 3 else truth[:, None, None], **options)


def binary(rng, fault=None, plant=None):
    """A binary input for 30 dominant lags, at least 600 samples, with white noise of 10% and one fault."""
    plant = plant or Process.draw(rng)
    samples = int(np.clip(30 * plant.lags[0], 600, 4000))
    u = _binary(rng, plant, samples + plant.span)
    u, y = u[plant.span :], plant.respond(u)[plant.span :]
    size, time = y.std(), np.arange(samples) / samples
    y = y + 0.1 * size * rng.standard_normal(samples)
    if fault == "ramp":
        y += 4 * size * time * rng.choice([-1, 1])
    elif fault == "walk":
        walk = np.cumsum(rng.standard_normal(samples))
        y += 0.7 * size * walk / walk.std()
    elif fault == "load":
        y += (
            2.5
            * size
            / plant.gain
            * rng.choice([-1, 1])
            * plant.respond(1.0 * (time > rng.uniform(0.3, 0.7)))
        )
    experiment = _recorded(rng, u, y, plant.step(plant.span))
    measured = experiment.data.y
    if fault == "zeros":
        measured[rng.choice(samples, samples // 150, replace=False)] = 0.0
    elif fault == "frozen":
        first = int(samples * rng.uniform(0.1, 0.7))
        measured[first : first + samples // 5] = measured[first]
    return experiment


def step(rng, before=None, length=1.3, drift=0.0):
    """One step, with noise of 1% and a resolution of 1% of the response, for ``length`` settling times."""
    plant = Process.draw(rng)
    before = before or max(10, plant.span // 10)
    u = 5.0 * (np.arange(before + max(60, int(length * plant.span))) >= before)
    size = 5 * abs(plant.gain)
    y = plant.respond(u) + size * (0.01 * rng.standard_normal(len(u)) + drift * np.linspace(0, 1, len(u)))
    return _recorded(rng, u, np.round(y / (0.01 * size)) * 0.01 * size, plant.step(plant.span))


def feedback(rng, moves=True):
    """PI control against a slow disturbance, with six set-point steps of four times its size or none."""
    plant = Process.draw(rng, longest=60)
    samples, total = max(600, 6 * plant.span), sum(plant.lags)
    pole = np.exp(-1 / (3 * total))
    slow = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(2 * samples))[samples:]
    noise = abs(plant.gain) * (0.25 * slow + 0.02 * rng.standard_normal(samples))
    wanted = moves * abs(plant.gain) * np.repeat([0, 1, 0, -1, 0, 1, 0], samples // 7 + 1)[:samples]
    proportional = plant.lags[0] / (total + 2 * plant.dead_time) / plant.gain
    pulse, u, y, integral = np.diff(plant.step(samples + 1)), np.zeros(samples), np.zeros(samples), 0.0
    for k in range(samples):
        y[k] = pulse[:k] @ u[:k][::-1] + noise[k]
        integral += (wanted[k] - y[k]) / total
        u[k] = proportional * (wanted[k] - y[k] + integral)
    return _recorded(rng, u, y, plant.step(plant.span))


def integrating(rng):
    plant = Process.draw(rng, longest=30)
    return binary(rng, plant=Process(plant.gain, plant.lags[:1], plant.dead_time, integrates=True))


def stiff(rng):
    """Lags of 3 and 200 side by side, each with half the gain, under a slow and a fast binary signal."""
    dead_time = rng.uniform(1, 6)
    parts = [Process(0.5, (lag,), dead_time) for lag in (3, 200)]
    u = sum(_binary(rng, part, 5000) for part in parts)
    y = sum(part.respond(u) for part in parts)[1000:]
    truth = sum(part.step(1000) for part in parts)
    return _recorded(rng, u[1000:], y + 0.1 * y.std() * rng.standard_normal(4000), truth)


def three_by_three(rng):
    def path():
        lag = np.exp(rng.uniform(np.log(6), np.log(60)))
        return Process(rng.choice([-1, 1]) * rng.uniform(0.3, 2), (lag,), rng.uniform(0, 15))

    paths = [[path() for _ in range(3)] for _ in range(3)]
    u = np.repeat(rng.choice([-1.0, 1.0], (230, 3)), 10, axis=0)
    y = np.transpose(
        [sum(each.respond(column) for each, column in zip(row, u.T, strict=True)) for row in paths]
    )
    truth = np.moveaxis([[each.step(300) for each in row] for row in paths], 2, 0)
    noise = 0.1 * y.std(axis=0) * rng.standard_normal((2000, 3))
    return _recorded(rng, u[300:], y[300:] + noise, truth)


def modes(rng, band=None):
    """8 to 12 modes damped by 0.5 to 3%, under white noise; or 4 close ones under a multisine in ``band``."""
    count, (low, high) = (4, band) if band else (rng.integers(8, 13), (0.1, 2.6))
    w = low + (high - low) * (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
    poles = np.exp(w * (1j - rng.uniform(0.005, 0.03, count)))
    A = linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in poles))
    weights = np.repeat(
        rng.choice([-1, 1], count) * rng.uniform(0.5, 1.5, count) * np.sqrt(1 - abs(poles)), 2
    )
    plant = parsid.Model(A, np.tile([0, 1], count), weights * np.tile([1, 0], count))
    u = rng.standard_normal(6000)
    if band:
        lines = np.linspace(0, np.pi, 3001)
        u = np.fft.irfft(np.exp(2j * np.pi * rng.random(3001)) * (lines > 0.8 * low) * (lines < 1.1 * high))
    y = plant.simulate(u)[2000:, 0]
    noise = 0.05 * y.std() * rng.standard_normal(4000)
    return _recorded(rng, u[2000:], y + noise, plant.impulse(500), pulse=True)


# name: (how it is made, the target for the median error in percent, whether it is clean and should not warn)
FAMILIES = {
    "Binary input, white noise": (binary, 1, True),
    "Step, settled": (step, 1, True),
    "Step, one sample before it": (partial(step, before=1), 1.5, True),
    "Step, cut short": (partial(step, length=0.5), 1.5, False),
    "Step, with drift": (partial(step, drift=0.05), 3.5, False),
    "Ramp": (partial(binary, fault="ramp"), 2, False),
    "Random walk": (partial(binary, fault="walk"), 9, False),
    "Load step": (partial(binary, fault="load"), 6, False),
    "Sensor reads 0 now and then": (partial(binary, fault="zeros"), 1.5, False),
    "Sensor freezes": (partial(binary, fault="frozen"), 2, False),
    "PI control, set-point steps": (feedback, 8, False),
    "PI control, constant set point": (partial(feedback, moves=False), None, False),
    "Integrating plant": (integrating, 1, True),
    "Lags of 3 and 200": (stiff, 1, True),
    "3 x 3": (three_by_three, 3.5, True),
    "8 to 12 modes": (modes, 2, True),
}


def experiment(family, seed):
    return FAMILIES[family][0](np.random.default_rng([seed, list(FAMILIES).index(family)]))
