"""Example A.4.5 of Annergren's thesis: the simulated tank under caps of 10 and 1,000 iterations."""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

warnings.filterwarnings("ignore", ".*max_iterations", parsid.ParsidWarning)  # stopping early is the point

model = parsid.plants.QuadrupleTank().linearise(levels=[15, 15, 3, 12])
figure, panels = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True, layout="constrained")
for cap, style in ((1000, "-"), (10, "--")):
    mpc = parsid.MPC(model, horizon=5, move_l1=0.1, offset_free=False, method="admm", max_iterations=cap)
    mpc.reset(x=np.ones(4))
    run = parsid.simulate_closed_loop(mpc, model, samples=11, x0=np.ones(4), noise_std=1e-3**0.5)
    moves = np.diff(run.u, axis=0, prepend=[model.u_offset])
    cost = ((run.y - run.reference) ** 2).sum() + 0.1 * np.abs(moves).sum()
    print(f"At most {cap:4} iterations: closed-loop cost {cost:.3f}")
    for i in range(2):
        panels[0, i].step(run.t, run.u[:, i], style, where="post", label=f"at most {cap} iterations")
        panels[1, i].plot(run.t, run.y[:, i], style)
for i in range(2):
    panels[0, i].set_ylabel(f"{model.input_names[i]} (V)")
    panels[1, i].set(xlabel="time (s)", ylabel=f"{model.output_names[i]} (cm)")
figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
figure.savefig(folder / "mpc_iteration_cap.png")
