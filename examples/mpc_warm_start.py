"""Example A.4.2 of Annergren's thesis: iterations in each sample on the simulated tank, warm and cold."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

model = parsid.plants.QuadrupleTank().linearise(levels=[15, 15, 3, 12])
figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for panel, method in zip(panels, ("admm", "polish"), strict=True):
    for colour, weight in enumerate((0.05, 0.1, 2, 5)):
        warm, cold = (parsid.MPC(model, horizon=5, move_l1=weight, method=method, tol=1e-5) for _ in range(2))
        x, u, counts = np.ones(4), model.u_offset, []
        for _ in range(11):
            cold.reset()
            plan = warm.solve(x, u)
            counts.append((plan.iterations, cold.solve(x, u).iterations))
            u = plan.u[0]
            x = model.A @ x + model.B @ (u - model.u_offset)
        warm_counts, cold_counts = np.transpose(counts)
        print(
            f"{method:6} weight {weight:4}: {warm_counts.sum():4} iterations warm, {cold_counts.sum():4} cold"
        )
        panel.plot(warm_counts, color=f"C{colour}", label=f"weight {weight}")
        panel.plot(cold_counts, ":", color=f"C{colour}")
    panel.set(title=f'method="{method}"', xlabel="time (s)")
panels[0].set_ylabel("iterations (dotted: cold start)")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig(folder / "mpc_warm_start.png")
