"""Disturbances and physical parameters.

All data is simulated. **Coverage:** a resonance (damping 0.3, 0.4 radians a sample, gain 1) is driven for
1,000 samples by a binary signal held for 3, either directly or as the set point of a PI loop. The output
noise is white, AR(1) with pole 0.9, or a random walk under white noise. Default `refine` starts from the
plant with its poles 5% too fast. A band holds the truth if it holds the step response after 60 samples, or,
for "whole response", on average over those samples. The last row is 3,000 samples long and starts from
`subspace`.

**Grey box:** a house with two resistances and two capacities, heated by a binary signal under a varying
outdoor temperature, is fitted without bounds from the 16 starts that have each parameter ten times too large
or too small. It reaches the truth if each estimate is within 10%.

**Dead time:** one step on a lag of 2,250 samples, 12,000 samples long, is refined, validated and given step
bands, with and without a dead time of 670 samples. The time is the median of five.
"""

import itertools
import warnings

import numpy as np
from scipy.signal import lfilter

import parsid
from benchmarks._harness import Table, Target, timed
from parsid import design

REPEATS = 300
_POLE = np.exp(0.4 * (-0.3 + 1j * np.sqrt(1 - 0.3**2)))
_RAW = parsid.Model([[_POLE.real, _POLE.imag], [-_POLE.imag, _POLE.real]], [0, 1], [1, 0])
RESONANCE = _RAW.replace(B=_RAW.B / _RAW.gain())
NOISES = {
    "white": lambda e: 0.2 * e[0],
    "AR(1)": lambda e: lfilter([0.1], [1, -0.9], e[0]),
    "integrated": lambda e: 0.03 * np.cumsum(e[0]) + 0.05 * e[1],
}
HOUSE = {"R_inner": 2e-3, "R_outer": 8e-3, "C_air": 2e6, "C_wall": 2e7}


def resonance_record(noise, closed, seed, samples=1000):
    rng = np.random.default_rng(seed)
    signal = np.repeat(rng.choice([-1.0, 1.0], samples // 3 + 1), 3)[:samples]
    v = NOISES[noise](rng.standard_normal((2, samples)))
    if not closed:
        return parsid.Data(signal, RESONANCE.simulate(signal)[:, 0] + v)
    u, y, x, integral = np.zeros(samples), np.zeros(samples), np.zeros(2), 0.0
    for k in range(samples):
        y[k] = x[0] + v[k]
        integral += 0.05 * (signal[k] - y[k])
        u[k] = 0.3 * (signal[k] - y[k]) + integral
        x = RESONANCE.A @ x + RESONANCE.B[:, 0] * u[k]
    return parsid.Data(u, y)


def coverage(noise, closed, seeds, samples=1000, from_subspace=False):
    """Return the percentages of final values and of all values that the band holds, and the gain's bias."""
    hits, gains, truth = [], [], RESONANCE.step(61)
    for seed in seeds:
        data = resonance_record(noise, closed, seed, samples)
        start = parsid.subspace(data, 2) if from_subspace else RESONANCE.replace(A=0.95 * RESONANCE.A)
        band = parsid.refine(start, data).step_band(61)
        hits.append(((band.lower <= truth) & (truth <= band.upper))[1:, 0, 0])
        gains.append(band.value[-1, 0, 0] - truth[-1, 0, 0])
    return 100 * np.mean(hits, axis=0)[-1], 100 * np.mean(hits), np.mean(gains) / np.std(gains)


def house(theta):
    inner, outer, air, wall = theta
    A = [[-1 / (inner * air), 1 / (inner * air)], [1 / (inner * wall), -(1 / inner + 1 / outer) / wall]]
    return A, [[1 / air, 0], [0, 1 / (outer * wall)]], [1, 0]


def house_fits(seed=0):
    """Yield, for each start, whether the fit reached the truth and whether it warned."""
    truth, rng = design.GreyBox(house, HOUSE, dt=900, continuous=True), np.random.default_rng(seed)
    days = np.arange(1000) / 96
    outdoors = 5 + 4 * np.sin(2 * np.pi * days) + 3 * np.sin(2 * np.pi * days / 6.3)
    u = np.column_stack([np.repeat(rng.choice([0.0, 3000.0], 50), 20), outdoors])
    y = truth.model().simulate(u, [20, 16]) + 0.05 * rng.standard_normal((1000, 1))
    for factors in itertools.product([0.1, 10], repeat=4):
        guess = dict(zip(HOUSE, truth.parameters * factors, strict=True))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = design.fit_parameters(
                design.GreyBox(house, guess, dt=900, continuous=True), parsid.Data(u, y, 900)
            )
        yield np.allclose(fit.parameters, truth.parameters, rtol=0.1, atol=0), bool(caught)


def long_step(delay):
    pole, u = np.exp(-1 / 2250), 1.0 * (np.arange(12_000) >= 500)
    plant = parsid.Model(pole, 1 - pole, 1).with_delay(delay)
    data = parsid.Data(u, plant.simulate(u)[:, 0] + 0.01 * np.random.default_rng(0).standard_normal(len(u)))

    def job():
        model = parsid.refine(plant, data)
        return parsid.validate(model, data), model.step_band(len(u))

    return timed(job, 5)[0]


def run():
    seeds = range(1000, 1000 + REPEATS)
    found = {
        (noise, "PI loop" if closed else "open loop"): coverage(noise, closed, seeds)
        for noise, closed in itertools.product(NOISES, (False, True))
    }
    found["AR(1)", "open loop, long"] = coverage("AR(1)", False, seeds, 3000, from_subspace=True)
    low, high = (limit([row[:2] for row in found.values()]) for limit in (np.min, np.max))
    yield Target("Coverage of 95% bands", "90 to 98%", f"{low:.1f} to {high:.1f}%", low >= 90 and high <= 98)
    reached, warned = np.transpose(list(house_fits()))
    yield Target("House: starts that reach the truth", "15 of 16", reached.sum(), reached.sum() >= 15)
    silent = (~reached & ~warned).sum()
    yield Target("House: misses without a warning", "none", silent, silent == 0)
    ratio = long_step(670) / long_step(0)
    yield Target("Time with dead time over time without", "at most 2", f"{ratio:.1f}", ratio <= 2)
    rows = [
        [*key, f"{last:.1f}", f"{whole:.1f}", f"{bias:+.2f}"] for key, (last, whole, bias) in found.items()
    ]
    header = ["Noise", "Experiment", "Final value, %", "Whole response, %", "Bias in standard deviations"]
    yield Table(f"Coverage over {REPEATS} repeats:", header, rows)
