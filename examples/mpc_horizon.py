"""Example A.4.4 of Annergren's thesis: the time of an ADMM iteration grows linearly with the horizon."""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

model = parsid.plants.QuadrupleTank().linearise(levels=[15, 15, 3, 12])
horizons = np.arange(5, 101, 5)
options = {"move_l1": 0.1, "method": "admm", "tol": 1e-14, "max_iterations": 200}
controllers = [parsid.MPC(model, horizon, **options) for horizon in horizons]
times = np.full(len(horizons), np.inf)
for _ in range(20):
    for i, mpc in enumerate(controllers):
        mpc.reset()
        start = time.process_time()
        plan = mpc.solve(np.ones(4), model.u_offset)
        times[i] = min(times[i], 1e6 * (time.process_time() - start) / plan.iterations)
line = np.polynomial.Polynomial.fit(horizons, times, 1).convert()
print(f"An iteration takes {line.coef[1]:.3f} microseconds more for each step of the horizon")

figure, panel = plt.subplots(figsize=(7, 4), layout="constrained")
panel.plot(horizons, times, "o", label="measured")
panel.plot(horizons, line(horizons), "k:", label="straight line")
panel.set(xlabel="horizon", ylabel="time per iteration (µs)")
panel.legend(frameon=False)
figure.savefig(folder / "mpc_horizon.png")
