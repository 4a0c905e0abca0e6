"""Example A.4.3 of Annergren's thesis: cost and residuals of ADMM on the simulated tank's first problem."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

# Problem (A.4.13): the previous input joins the state, and the moves are the inputs.
model = parsid.plants.QuadrupleTank().linearise(levels=[15, 15, 3, 12])
A, B = np.block([[model.A, model.B], [np.zeros((2, 4)), np.eye(2)]]), np.vstack([model.B, np.eye(2)])
problem = A, B, np.eye(2, 6), None, None, np.eye(2), [1, 1, 1, 1, 0, 0]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
best = parsid.solvers.l1_control(*problem, horizon=5, weight=0.1, tol=1e-12).objective
for method in ("admm", "polish"):
    options = {"horizon": 5, "weight": 0.1, "method": method}
    final = parsid.solvers.l1_control(*problem, **options)
    print(f"{method:6}: cost {final.objective:.5f} after {final.iterations} iterations")
    counts = np.unique(np.geomspace(1, final.iterations, 80).round().astype(int))
    results = [parsid.solvers.l1_control(*problem, **options, max_iterations=count) for count in counts]
    (line,) = left.semilogy(
        counts, [abs(result.objective - best) + 1e-16 for result in results], label=method
    )
    style = {"color": line.get_color()}
    right.semilogy(counts, [result.primal_residual for result in results], label=f"{method}, primal", **style)
    right.semilogy(
        counts, [result.dual_residual for result in results], ":", label=f"{method}, dual", **style
    )
for panel, label in ((left, "error in the cost"), (right, "relative residual")):
    panel.set(xlabel="iteration", ylabel=label, ylim=(1e-12, 10))
    panel.legend(frameon=False)
figure.savefig(folder / "mpc_convergence.png")
