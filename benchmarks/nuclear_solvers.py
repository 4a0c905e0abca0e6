"""The nuclear-norm solvers.

The hair dryer (first 250 samples) and the CD player arm (first 200) are centred; the sensor is simulated.
A parsid time is that of the whole public call, with a proved relative error of 1e-4. SCS is given the
loosest of the tolerances 1e-2, 3e-3, 1e-3, ... whose answer is in fact within 1e-4 of the optimum, and its
time includes CVXPY's modelling. The cost of an iteration includes its share of the gap checks and penalty
changes; the bare cost is that of its matrix products and one eigendecomposition in NumPy. Long records are
simulated, and their memory is the peak of what the call allocates.
"""

import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks._harness import Table, Target, data_file, timed
from benchmarks._nuclear_peers import denoise_optimum, n2sid_optimum
from parsid.plants import sensor
from parsid.solvers._nuclear._denoise import METHODS, NuclearProblem, nuclear_denoise
from parsid.solvers._nuclear._n2sid import N2sidProblem, n2sid_predictor

DENOISE_OPTIMUM, N2SID_OPTIMUM = 4.542184, 17.45811

# Iterations / seconds in Deshmane's Table 4.1, for the measured PCB-132, the dryer and the CD player arm.
THESIS = {
    "lhv": ("51 / 0.4", "55 / 0.31", "200 / 0.67"),
    "primal": ("14 / 0.11", "50 / 0.25", "353 / 1.37"),
    "gradient-armijo": ("22 / 7.38", "23 / 3.87", "limit / 74.5"),
    "gradient-wolfe": ("22 / 0.77", "23 / 0.66", "limit / 63.5"),
    "gradient-bb": ("22 / 0.48", "23 / 0.35", "limit / 60.6"),
    "bfgs-armijo": ("22 / 1.18", "23 / 0.83", "limit / 353"),
    "bfgs-wolfe": ("22 / 2.66", "23 / 1.39", "limit / 196"),
    "bfgs-bb": ("22 / 1.05", "23 / 0.94", "limit / 602"),
    "newton-armijo": ("22 / 1.79", "23 / 1.06", "limit / 62.7"),
    "newton-wolfe": ("22 / 4.17", "24 / 1.57", "limit / 79"),
    "newton-bb": ("22 / 1.92", "23 / 0.97", "limit / 64.5"),
    "interior-point": ("8 / 9.17", "9 / 6.67", "10 / 8.33"),
}
THESIS_INNER = {"gradient": (216, 208, 153), "bfgs": (14, 12, 10), "newton": (14, 8, 12)}
COLUMNS = ["Simulated sensor", "Thesis, PCB-132", "Hair dryer", "Thesis", "CD player arm", "Thesis"]

RESIDENT = """
import numpy as np
from parsid.solvers import n2sid_predictor
u, noise = np.random.default_rng(0).standard_normal((2, 100_000))
n2sid_predictor(u, np.convolve(u, 0.8 ** np.arange(100))[: len(u)] + 0.1 * noise).singular_values
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def centred(name, samples):
    table = np.loadtxt(data_file(name))[:samples]
    return tuple(np.hsplit(table - table.mean(axis=0), 2))


def long_record(samples):
    u, noise = np.random.default_rng(0).standard_normal((2, samples))
    y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    return u, y / y.std() + 0.1 * noise


def beside(ours, theirs):
    return [cell for pair in zip(ours, theirs, strict=True) for cell in pair]


def against_scs(name, ours, peer, optimum):
    ours()
    seconds, result = timed(ours, 51)
    error = abs(result.objective / optimum - 1)
    yield Target(
        f"{name}: hair dryer optimum", f"{optimum} to 1e-4", f"{result.objective:.6f}", error <= 1e-4
    )
    for eps in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6):
        peer_seconds, value = timed(partial(peer, solver="SCS", eps=eps))
        if abs(value / optimum - 1) <= 1e-4:
            break
    ratio = peer_seconds / seconds
    measured = f"{ratio:.0f} times ({1e3 * seconds:.2f} ms; SCS {peer_seconds:.2f} s with eps {eps:g})"
    yield Target(f"{name}: faster than CVXPY with SCS", "200 times, reaching for 500", measured, ratio >= 500)


def iteration_cost(name, solve, rows, columns, projected):
    """Time the iterations after the first, which leaves the set-up out."""
    matrix, basis = np.random.default_rng(0).standard_normal((2, rows, columns))

    def bare():
        np.linalg.eigh(matrix @ matrix.T)[1] @ matrix
        return matrix @ basis.T @ basis if projected else None

    # The three are timed in turn, so that a change in the machine's speed meets them alike.
    calls = (solve, 1), (partial(solve, max_iterations=1), 1), (bare, 15)
    whole, first, floor = np.median([[timed(*call)[0] for call in calls] for _ in range(101)], axis=0)
    each = (whole - first) / (solve().iterations - 1)
    measured = f"{each / floor:.2f} times ({1e6 * each:.0f} and {1e6 * floor:.0f} us)"
    return Target(f"{name}: an iteration over its bare cost", "at most 2 times", measured, each <= 2 * floor)


def growth(solve, repeats):
    """Return (seconds, iterations, peak megabytes) for 10,000 and for 100,000 samples."""
    figures = []
    for samples in (10_000, 100_000):
        call = partial(solve, *long_record(samples))
        seconds, result = timed(call, repeats)
        tracemalloc.start()
        call()
        figures.append((seconds, result.iterations, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    return figures


def denoising_iteration(samples):
    """No gap is checked before the fourth iteration, so both calls run to their limits."""
    solve = partial(NuclearProblem([long_record(samples)], 30).solve, 10.0)
    solve(max_iterations=4)
    one, four = (timed(partial(solve, max_iterations=count), 7)[0] for count in (1, 4))
    return (four - one) / 3


def long_records():
    (t0, i0, m0), (t1, i1, m1) = growth(n2sid_predictor, 5)
    what, goal = "from 10,000 to 100,000 samples", "at most 13 times"
    measured = f"{t1 / t0:.1f} times ({t0:.3f} s for {i0} iterations, {t1:.2f} s for {i1})"
    yield Target(f"N2SID: time {what}", goal, measured, t1 <= 13 * t0)
    yield Target(f"N2SID: memory {what}", goal, f"{m1 / m0:.1f} times ({m0:.0f}, {m1:.0f} MB)", m1 <= 13 * m0)
    if sys.platform == "linux":
        peak = int(subprocess.check_output([sys.executable, "-c", RESIDENT])) * 1024 / 1e6
        yield Target("N2SID: whole process at 100,000 samples", "under 500 MB", f"{peak:.0f} MB", peak < 500)

    t0, t1 = (denoising_iteration(samples) for samples in (10_000, 100_000))
    measured = f"{t1 / t0:.1f} times ({1e3 * t0:.1f}, {1e3 * t1:.0f} ms)"
    yield Target(f"Denoising: time of an iteration {what}", goal, measured, t1 <= 13 * t0)
    (_, _, m0), (_, _, m1) = growth(partial(nuclear_denoise, gamma=1.0), 1)
    measured = f"{m1 / m0:.1f} times ({m0:.0f}, {m1:.0f} MB)"
    yield Target(f"Denoising: memory {what}", goal, measured, m1 <= 13 * m0)


def thesis_tables(dryer):
    step = sensor(300)
    problems = [(step.u, step.y, 0.008), (*dryer, 0.119), (*centred("daisy/CD_player_arm.dat", 200), 5.298)]
    nuclear_denoise(*dryer, gamma=0.119, method="interior-point")  # loads its imports
    runs = {
        method: [timed(partial(nuclear_denoise, u, y, gamma=g, method=method), 3) for u, y, g in problems]
        for method in METHODS
    }
    error = max(abs(row[1][1].objective / DENOISE_OPTIMUM - 1) for row in runs.values())
    yield Target("Every method: hair dryer optimum", "to 1e-4", f"worst error {error:.1e}", error <= 1e-4)
    solved = sum(row[2][1].converged for row in runs.values())
    yield Target("Every method converges on the CD player arm", len(runs), solved, solved == len(runs))
    yield Table(
        "Iterations / seconds with 30 block rows and gamma 0.008, 0.119 and 5.298, beside Table 4.1 of the "
        "thesis, which stops on residuals of 1e-3, ran on a Core i7-2600, and allows 10,000 iterations.",
        ["Method", *COLUMNS],
        [
            [method, *beside([f"{result.iterations} / {t:.3f}" for t, result in row], THESIS[method])]
            for method, row in runs.items()
        ],
    )
    yield Table(
        "Inner iterations in the first iteration with Armijo steps, beside Table 4.3. Ours stop when the "
        "gradient has shrunk a hundredfold, the thesis's when its norm is 1e-3.",
        ["Direction", *COLUMNS],
        [
            [name, *beside([result.inner_iterations[0] for _, result in runs[f"{name}-armijo"]], theirs)]
            for name, theirs in THESIS_INNER.items()
        ],
    )


def run():
    dryer = centred("daisy/dryer.dat", 250)
    peer = partial(n2sid_optimum, [dryer], 15, 1.0)
    yield from against_scs("N2SID", partial(n2sid_predictor, *dryer), peer, N2SID_OPTIMUM)
    peer = partial(denoise_optimum, [dryer], 30, 0.119)
    yield from against_scs("Denoising", partial(nuclear_denoise, *dryer, gamma=0.119), peer, DENOISE_OPTIMUM)
    yield iteration_cost("N2SID", lambda **o: N2sidProblem([dryer], 15).solve(1.0, **o), 15, 236, False)
    yield iteration_cost(
        "Denoising", lambda **o: NuclearProblem([dryer], 30).solve(0.119, **o), 30, 221, True
    )
    yield from long_records()
    yield from thesis_tables(dryer)
