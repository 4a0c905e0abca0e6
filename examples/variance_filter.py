"""Example A.2.1 of Annergren's thesis: a variance that steps, filtered from 1,000 simulated samples."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

variance = np.repeat([2.0, 1.0, 3.0, 1.0], 250)
y = np.sqrt(variance) * np.random.default_rng(0).standard_normal(variance.size)

automatic = parsid.covariance_filter(y)
print(f"Changes at {automatic.changes} (true: 250, 500, 750), variances {automatic.levels.round(2)}")
print(f"Default weight {automatic.weight:.0f}; the estimate is constant from {automatic.largest_weight:.0f}")

figure, panel = plt.subplots(figsize=(8, 4), layout="constrained")
panel.plot(y, ".", color="0.75", markersize=2, label="simulated samples")
panel.plot(variance, "k--", label="true variance")
# The thesis's weight lies near the largest useful one, so on many draws of the noise it flattens every step.
panel.plot(parsid.covariance_filter(y, weight=220).covariance, label="weight 220, as in the thesis")
panel.plot(automatic.covariance, label="default weight")
panel.plot(automatic.refitted, label="refitted levels")
panel.set_xlabel("sample")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig(folder / "variance_filter.png")
