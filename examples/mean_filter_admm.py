"""Example A.3.1 of Annergren's thesis: a mean that steps, by chain ADMM and by the exact method."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

mean = np.repeat([0.0, 1.0, 0.0, 2.0], 100)
y = mean + np.random.default_rng(0).standard_normal(mean.size)
weight = 10.0


def fit_samples(v, rho):
    return (y + rho * v) / (1 + rho)


def shrink_steps(v, rho):
    return v - v.clip(-weight / rho, weight / rho)


admm = parsid.solvers.chain_admm(fit_samples, shrink_steps, y, rho=weight, relaxation=1.8, tol=1e-4)
exact = parsid.mean_filter(y, weight=weight)
automatic = parsid.mean_filter(y)
print(f"Weight {weight:g} of a largest useful {exact.largest_weight:.0f}")
print(
    f"ADMM is within {np.abs(admm.x - exact.mean).max():.0e} of the optimum in {admm.iterations} iterations"
)
print(f"Changes at {automatic.changes} (true: 100, 200, 300), levels {automatic.levels.round(2)}")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), layout="constrained")
top.plot(y, ".", color="0.75", markersize=3, label="simulated samples")
top.plot(mean, "k--", label="true mean")
top.plot(admm.x, label="ADMM")
top.plot(automatic.refitted, label="refitted levels")
top.set_xlabel("sample")
top.legend(ncols=2, frameon=False)
bottom.semilogy(np.arange(1, admm.iterations + 1), admm.residuals, label=["primal", "dual"])
bottom.set(xlabel="iteration", ylabel="relative residual")
bottom.legend(frameon=False)
figure.savefig(folder / "mean_filter_admm.png")
