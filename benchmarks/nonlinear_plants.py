"""Nonlinear models of simulated plants.

Default `nonlinear` is fitted to 1,000 to 2,000 samples with offsets and white or coloured noise, and
simulated on as many new ones without noise. The error is in percent of the output's deviation; "linear" is
that of `identify`. The block plants have random dynamics and dead time, and a saturation, a dead band or
one of four smooth curves. A curve's error is that of the best scaled and shifted copy of the curve on the
input (Hammerstein) or on the output (Wiener), over the record's samples. The tanks' new samples often leave
the range of the record. The settings were chosen on seeds under 100, and these start at 1,000.

For the growth of time, a Wiener plant is fitted on 25,000 and on 200,000 samples.
"""

import warnings

import numpy as np

import parsid
from benchmarks import _nonlinear_plants as plants
from benchmarks._harness import Table, Target, data_file, simulation_error, timed
from parsid._parallel import parallel_map

SEEDS = {"linear": 50, "hammerstein": 12, "wiener": 12, "sandwich": 6, "spring": 6, "tanks": 6, "friction": 6}
FIRST_SEED = 1000


def curve_error(family, model, case):
    """Return the error of the curve, or infinity if it is not the only one and in the right place."""
    if model.curve_names != {"hammerstein": ("on the input u1",), "wiener": ("on the output y1",)}[family]:
        return np.inf
    z = model.curve_signals(case.train, model.initial_state(case.train))[:, 0]
    z = np.polyval(np.polyfit(case.z, z, 1), case.z) if family == "wiener" else case.train.u[:, 0]
    found, true = model.curves[0](z), case.curve(case.z)
    return 100 * np.std(true - np.polyval(np.polyfit(found, true, 1), found)) / true.std()


def trial(job):
    warnings.simplefilter("ignore")
    case = plants.case(*job)
    models = parsid.nonlinear(case.train, jobs=1), parsid.identify(case.train)
    errors = [100 * simulation_error(model, case.test) / case.test.y.std() for model in models]
    return len(models[0].curves), *errors, curve_error(job[0], models[0], case) if case.curve else np.nan


def run():
    warnings.simplefilter("ignore")
    rows = []
    for family, count in SEEDS.items():
        jobs = [(family, FIRST_SEED + seed) for seed in range(count)]
        curves, errors, linear, shapes = np.array(list(parallel_map(trial, jobs))).T
        if family == "linear":
            bare = int((curves == 0).sum())
            yield Target("Linear plants without a curve", f"at least 45 of {count}", str(bare), bare >= 45)
        if not np.isnan(shapes).all():
            right = int((shapes < 5).sum())
            measured = f"{right} of {count}; median {np.median(shapes):.1f}%"
            yield Target(
                f"{family.title()}: one curve, in its place, within 5%", "90%", measured, right >= 0.9 * count
            )
        figures = (np.median(errors), errors.max(), np.median(linear))
        rows.append(
            [
                family,
                count,
                f"{np.median(curves):g}",
                *(f"{each:.2f}" for each in figures),
                (errors > 1.001 * linear).sum(),  # the same model may differ by rounding
            ]
        )
    short, long = (plants.wiener(np.random.default_rng(FIRST_SEED), size).train for size in (25_000, 200_000))
    ratio = timed(lambda: parsid.nonlinear(long))[0] / timed(lambda: parsid.nonlinear(short))[0]
    yield Target("Time for 8 times the samples", "at most 8", f"{ratio:.1f}", ratio <= 8)
    motor = parsid.nonlinear(parsid.read(data_file("lab/motor_staircase.csv"), "c2", "c3"))
    speeds = [motor.simulate(np.full(500, level))[-1, 0] for level in range(6)]
    header = ["Plants", "Number", "Curves", "Median error", "Worst", "Linear: median", "Worse than linear"]
    yield Table("Errors in percent:", header, rows)
    caption = f"The measured motor staircase gets a curve {' and '.join(motor.curve_names)}:"
    yield Table(caption, ["Input", *range(6)], [["Speed after 10 s", *(f"{each:.2f}" for each in speeds)]])
