"""Identify the nonlinear quadruple tank from simulated data, then control it with the model found."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

tank, rest, noise = parsid.plants.QuadrupleTank(dt=2.0), np.array([7.8, 5.25]), 0.03
u = rest + parsid.design.prbs(500, inputs=2, amplitude=0.7, hold=6)
y = tank.simulate(u, tank.equilibrium(rest)) + noise * np.random.default_rng(0).standard_normal(u.shape)
data = parsid.Data(u, y, dt=tank.dt, input_names=["pump 1", "pump 2"], output_names=["level 1", "level 2"])
model = parsid.identify(data[:350], max_order=6)
print(f"Order {model.order}; held-out simulation fit {parsid.validate(model, data[350:]).fit.round(1)} %")

# At 500 s a leak starts to take the flow of 1 V from pump 1. The controller is not told.
reference = np.repeat([[14.0, 15.0], [17.0, 15.0], [17.0, 13.5], [17.0, 13.5]], [30, 110, 110, 110], axis=0)
leak = np.outer(np.arange(len(reference)) >= 250, [-1.0, 0.0])
mpc = parsid.MPC(model, horizon=20, move_l1=2.0, u_bounds=(0, 12), move_bounds=(-2, 2))
mpc.reset(u_prev=rest)
run = parsid.simulate_closed_loop(mpc, tank, reference, noise_std=noise, input_disturbance=leak)
held = np.mean(np.diff(run.u, axis=0) == 0)
print(f"Last errors {(run.y - reference)[-1].round(2)} cm; a pump is left alone in {held:.0%} of samples")

figure, (levels, pumps) = plt.subplots(2, figsize=(9, 5.5), sharex=True, layout="constrained")
levels.plot(run.t, run.y, label=model.output_names)
levels.plot(run.t, run.reference, "k:", linewidth=1)
pumps.step(run.t, run.u, where="post", label=model.input_names)
levels.set_ylabel("simulated level (cm)")
pumps.set(xlabel="time (s)", ylabel="voltage (V)")
for panel in (levels, pumps):
    panel.legend(frameon=False, ncols=2)
figure.savefig(folder / "identify_and_control.png")
