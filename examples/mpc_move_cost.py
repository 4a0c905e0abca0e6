"""Example A.4.1 of Annergren's thesis: a larger l1 weight moves the simulated tank's pumps less often."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

model = parsid.plants.QuadrupleTank().linearise(levels=[15, 15, 3, 12])
figure, panels = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True, layout="constrained")
for weight in (0.05, 0.1, 2, 5):
    mpc = parsid.MPC(model, horizon=5, move_l1=weight, offset_free=False)
    mpc.reset(x=np.ones(4))
    run = parsid.simulate_closed_loop(mpc, model, samples=11, x0=np.ones(4), noise_std=1e-3**0.5)
    moves = np.count_nonzero(np.diff(run.u, axis=0, prepend=[model.u_offset]))
    print(f"Weight {weight:4}: {moves:2} moves, last levels {run.y[-1].round(2)} cm")
    for i in range(2):
        panels[0, i].step(run.t, run.u[:, i], where="post", label=f"weight {weight}")
        panels[1, i].plot(run.t, run.y[:, i])
for i in range(2):
    panels[0, i].set_ylabel(f"{model.input_names[i]} (V)")
    panels[1, i].set(xlabel="time (s)", ylabel=f"{model.output_names[i]} (cm)")
    panels[1, i].axhline(15, color="k", linestyle=":")
figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.savefig(folder / "mpc_move_cost.png")
