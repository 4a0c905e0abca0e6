"""Chapter B.4 of Annergren's thesis, in small: an experiment for MPC of the simulated quadruple tank.

The thesis also frees the tanks' area, which only scales the outlets and the pumps and cannot be told from
them. It does not print its reference, so each level steps up and down by 1 cm here.
"""

import sys
from pathlib import Path

import numpy as np

import parsid
from parsid import design, plot

TANK = parsid.plants.QuadrupleTank()
VOLTAGES = np.array([7.8, 5.25])
LEVELS = TANK.equilibrium(VOLTAGES)
NOISE = 1e-3
TRUE = {
    "a1": 0.17,
    "a2": 0.15,
    "a3": 0.11,
    "a4": 0.08,
    "valve1": 0.625,
    "valve2": 0.625,
    "k1": 4.14,
    "k2": 4.14,
}
BOUNDS = [0.01] * 4 + [0, 0, 1, 1], [1] * 4 + [1, 1, 10, 10]
REFERENCE = LEVELS[:2] + np.repeat([[1, 0], [1, 1], [0, 1], [0, 0]], 100, axis=0)
MPC = {"horizon": 10, "move_weight": 0.01, "u_bounds": (0, 15), "y_bounds": (0, 25), "soft_weight": 1e3}


def linearised(theta):
    tank = parsid.plants.QuadrupleTank(outlet_areas=theta[:4], valves=theta[4:6], pump_gains=theta[6:])
    return tank.linearise(VOLTAGES, levels=LEVELS)


STRUCTURE = design.GreyBox(linearised, TRUE, noise_variance=NOISE)


def measure(u, seed):
    """Run the nonlinear tank from rest; the pumps take 0 to 15 V."""
    u = np.clip(u, 0, 15)
    noise = np.sqrt(NOISE) * np.random.default_rng([seed, 1]).standard_normal(u.shape)
    return parsid.Data(u, TANK.simulate(u, LEVELS) + noise)


def white(power, samples, seed):
    return VOLTAGES + np.sqrt(power / 2) * np.random.default_rng(seed).standard_normal((samples, 2))


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
    folder.mkdir(parents=True, exist_ok=True)
    guess = STRUCTURE.at([0.1, 0.1, 0.1, 0.1, 0.5, 0.5, 3, 3])
    result = design.design_for_mpc(
        guess,
        REFERENCE,
        mpc=MPC,
        data=measure(white(0.2, 400, seed=0), seed=0),
        experiment=lambda u: measure(u, seed=1),
        bounds=BOUNDS,
        from_rest=True,
        samples=400,
    )  # scenarios=3000 gives the thesis's method
    print(result.plan)
    for name, fit in (("White noise of power 0.2", result.initial), ("Designed signal", result.final)):
        loss = result.performance.loss(STRUCTURE.model(), fit.model, plant=TANK)
        print(f"{name}: estimate {fit.parameters.round(3)}, tracking loss {loss:.2%} (limit 1%)")
    plot.design(result.plan, result.signal).savefig(folder / "design_tank.png")
