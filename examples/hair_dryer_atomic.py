"""Section VI-D of Yilmaz et al.: the DaISy hair dryer, fitted on its first half and tested on its second."""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import parsid

path = Path(os.environ.get("PARSID_DATA", "")) / "daisy" / "dryer.dat"
if not path.is_file():
    print("Skipped: set PARSID_DATA to a folder that holds daisy/dryer.dat.")
    sys.exit()
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

halves = parsid.Data(*np.loadtxt(path).T).split(0.5)


def unexplained(model):
    return [100 - parsid.validate(model, half).vaf[0] for half in halves]


default = parsid.atomic(halves[0])
print(f"Order {default.order} leaves {np.round(unexplained(default), 2)}% of the halves' variance.")
print("The paper reports errors of 1.8% and 1.75%, without defining them.")

bounds = np.linspace(0.6, 1.8, 7)
models = [parsid.atomic(halves[0], bound=bound) for bound in bounds]
figure, (errors, orders) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
errors.semilogy(bounds, [unexplained(model) for model in models], "o-", label=["first half", "second half"])
errors.set_ylabel("variance unexplained, %")
errors.legend(frameon=False)
orders.plot(bounds, [model.order for model in models], "o-")
orders.set(
    xlabel="bound on the atomic norm (signals of unit variance)", ylabel="order", yticks=range(0, 11, 2)
)
figure.savefig(folder / "hair_dryer_atomic.png")
