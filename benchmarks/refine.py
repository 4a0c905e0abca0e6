"""Confidence bands and a real step test.

500 simulated experiments a row, each of 300 samples of white input on the poles 0.7 +- 0.4j. `refine` starts
from a subspace model of order 2. Coverage is the share of 95% intervals that hold the true value, over the
first 30 samples of the step response, 20 frequencies, or both parts of the poles.

The step test is a tank's level (github.com/daniw/rt-l), given to `identify` as plain arrays: 53,865 samples,
52 of them before the step. Its authors fitted a gain of 5.8 and a time constant of 98 s.
"""

import numpy as np
from scipy import io

import parsid
from benchmarks._harness import Table, Target, data_file

PLANT = parsid.Model([[0.7, 0.4], [-0.4, 0.7]], [0, 1], [1, 0.5])
FREQUENCIES = np.linspace(0.05, 2, 20)
SETTINGS = {
    "white noise, defaults": ([0, 0], {}),
    "coloured noise, defaults": ([0.6, 0.1], {}),
    "coloured noise, simulation focus": ([0.6, 0.1], {"focus": "simulation"}),
}


def inside(band, truth):
    return (band.lower <= truth) & (truth <= band.upper)


def coverage(gain, options, seed):
    rng = np.random.default_rng(seed)
    u, e = rng.standard_normal((2, 300))
    data = parsid.Data(u, PLANT.simulate(u) + PLANT.replace(B=gain, D=1).simulate(0.3 * e))
    model = parsid.refine(parsid.subspace(data, 2, feedthrough=False), data, **options)
    response, poles = PLANT.frequency_response(FREQUENCIES), model.pole_band()
    magnitude, phase = model.frequency_band(FREQUENCIES)
    parts = [
        inside(parsid.Band(None, part(poles.lower), part(poles.upper)), part(PLANT.poles()))
        for part in (np.real, np.imag)
    ]
    return [
        inside(model.step_band(31), PLANT.step(31))[1:].mean(),
        inside(magnitude, abs(response)).mean(),
        inside(phase, np.unwrap(np.angle(response), axis=0)).mean(),
        np.mean(parts),
    ]


def run():
    shares = {
        name: 100 * np.mean([coverage(*setting, seed) for seed in range(500)], axis=0)
        for name, setting in SETTINGS.items()
    }
    low, high = np.min(list(shares.values())), np.max(list(shares.values()))
    yield Target("Coverage of 95% bands", "90 to 98%", f"{low:.1f} to {high:.1f}%", low >= 90 and high <= 98)
    rows = [[name, *(f"{share:.1f}" for share in row)] for name, row in shares.items()]
    yield Table("Coverage in percent:", ["Experiment", "Step", "Magnitude", "Phase", "Poles"], rows)

    arrays = io.loadmat(data_file("lab/tank_level_step.mat"), squeeze_me=True)
    dt = np.median(np.diff(arrays["Zeit"]))
    model = parsid.identify(parsid.Data(arrays["PumpeRechts"], arrays["NiveauTank2"], dt))
    gain, constant = model.gain().item(), -dt / np.log(abs(model.poles()[0]))
    yield Target("Tank: gain", "within 15% of 5.8", f"{gain:.2f}", abs(gain / 5.8 - 1) <= 0.15)
    measured = f"{constant:.1f} s (order {model.without_delay().order}, and dead time)"
    yield Target("Tank: time constant", "within 15% of 98 s", measured, abs(constant / 98 - 1) <= 0.15)
