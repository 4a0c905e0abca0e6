"""Section VI-C of Yilmaz et al.: a simulated step response, measured only at rest and at its extrema.

The extrema lie half a period apart. They fix the final value and the decay, but the frequency only up to
aliases, and they hardly see the part of the oscillation that crosses zero at them. The repeats below show
what is recovered and how much a frequency band helps.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

plant = parsid.Model([[1.78, -0.9], [1, 0]], [1, 0], [0.1037, -0.08657], 0)
u = np.r_[0.0, np.ones(99)]
response = plant.simulate(u)[:, 0]
times = np.r_[0, np.flatnonzero(np.diff(np.sign(np.diff(response[1:])))) + 2]


def measure(seed):
    y = np.full(len(u), np.nan)
    y[times] = response[times] + 0.02 * np.random.default_rng(seed).standard_normal(len(times))
    return parsid.Data(u, y)


def describe(model):
    error = np.linalg.norm(model.simulate(u)[:, 0] - response) / np.linalg.norm(response)
    return model.gain()[0, 0], abs(model.poles()[0]), abs(np.angle(model.poles()[0])), 100 * error


priors = {"no prior": None, "frequency 0.1 to 0.6": parsid.PoleRegion(frequency=(0.1, 0.6))}
figure, panels = plt.subplots(2, figsize=(8, 6), sharex=True, sharey=True, layout="constrained")
print(f"{len(times)} samples. True gain, pole modulus and angle: {np.round(describe(plant)[:3], 3)}")
for panel, (name, region) in zip(panels, priors.items(), strict=True):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", parsid.ParsidWarning)  # doubtful fits are counted like any other
        models = [parsid.atomic(measure(seed), region=region) for seed in range(30)]
    found = np.array([describe(model) for model in models])
    close = abs(found[:, 2] / describe(plant)[2] - 1) < 0.1
    print(f"{name}: frequency within 10% in {close.sum()} of 30 repeats")
    for label, column in zip(("gain", "modulus", "angle", "response error, %"), found.T, strict=True):
        print(f"  {label:18} median {np.median(column):.3f}, from {column.min():.3f} to {column.max():.3f}")
    for model in models:
        panel.plot(model.simulate(u), color="C0", alpha=0.25, linewidth=1)
    panel.plot(response, "k--", label="true response")
    panel.plot(times, response[times], "o", color="C3", label="measured here, with noise")
    panel.set_title(f"30 estimates, {name}")
panels[0].legend(frameon=False)
panels[1].set_xlabel("sample")
figure.savefig(folder / "step_at_extrema.png")
