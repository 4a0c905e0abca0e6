"""Recover a simulated motor's physical parameters from its currents and occasional snapshots of its state."""

import sys
from pathlib import Path

import parsid
from parsid.plants import Motor

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

motor = Motor()
data, states = motor.experiment(1000, every=10, noise=0.01)
model = parsid.from_snapshots(data, states, quadratic=motor.terms, known=motor.known())
print(model)
print("Steps:", ", ".join(model.info["steps"]))

found = Motor.from_model(model, pole_pairs=motor.pole_pairs)
print(f"\n{'':14}{'true':>11}{'estimated':>11}{'error':>8}")
for name in ("resistance", "inductance_d", "inductance_q", "flux", "inertia", "friction"):
    true, estimate = getattr(motor, name), getattr(found, name)
    print(f"{name:14}{true:11.4g}{estimate:11.4g}{estimate / true - 1:8.2%}")

fresh, _ = motor.experiment(1000, noise=0.01, seed=1)
print(f"\n{parsid.validate(model, fresh, label='a second simulated run')}")
model.save(folder / "motor.json")
print(f"\nSaved {folder / 'motor.json'}")
