"""Identify a simulated heater from a short, noisy record with gaps, check the model, and write a report."""

import sys
from pathlib import Path

import parsid

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

plant, data = parsid.plants.heater(500)
estimation, held_out = data.split(0.6)

model = parsid.identify(estimation)
validation = parsid.validate(model, held_out, label="held-out data")
report = parsid.report.build(model, validation)
print(f"The simulated plant\n{plant}\n\nThe estimate\n{model}\n\n{report.verdict}")

parsid.plot.save(parsid.plot.comparison(validation), folder / "fit.png")
parsid.plot.save(parsid.plot.bode(model, reference=plant), folder / "bode.png")
report.save(folder / "report.html")
print(f"\nWrote fit.png, bode.png and report.html in {folder}")
