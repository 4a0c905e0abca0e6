"""l1 mean and covariance filters.

Every parsid time is that of the whole public call at default settings, after one call to load the kernels.
Records are simulated, except the well log. The scalar filter is timed in turn with condat-tv on the same
array. CVXPY uses Clarabel at its default accuracy, on a vectorised model where CVXPY allows one; the ratio is
for its whole `solve` call, and Clarabel's own share is listed too. "Objective" is parsid's minus CVXPY's,
relative, so a negative value means that parsid's point is the better one. The first table uses a tenth of
the largest useful weight, as the thesis does. Agreement is measured against Clarabel at a tolerance of 1e-11.

The well log is from Ó Ruanaidh and Fitzgerald (1996), and its marks are those of one annotator of the Turing
Change Point Dataset. A mark counts as found if a change lies within 30 samples. The record has bursts of
outliers, which that annotator did not mark. ruptures runs PELT at every sample with segments of at least 5:
on the squared error with the BIC penalty (noise from the median absolute difference), and with its Gaussian
kernel and a penalty of 2 log N. parsid's default shortest segment, also 5, was set after this record had been
seen; with `min_length=3` it finds the same marks among several times as many changes.
"""

import warnings
from functools import partial

import numpy as np

import parsid
from benchmarks import _filter_problems as problems
from benchmarks._harness import Table, Target, data_file, timed

MARKS = np.array([1074, 1530, 1686, 1872, 2058, 2412, 2472, 2532, 2592])
PENALTIES = ("elementwise", "group")


def agreement():
    worst = 0.0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        channels, penalty, weight = 1 + seed % 3, PENALTIES[seed % 2], 10 ** rng.uniform(-0.5, 1)
        y, covariance = problems.stepping_mean(rng, 100, channels)
        z = problems.stepping_covariance(rng, 30, channels, 2)
        for result, (problem, *_) in (
            (
                parsid.mean_filter(y, weight, covariance=covariance, penalty=penalty),
                problems.mean_problem(y, weight, covariance, penalty),
            ),
            (
                parsid.covariance_filter(z, weight, penalty=penalty),
                problems.covariance_problem(z, weight, penalty),
            ),
            (
                parsid.mean_covariance_filter(z + 1, weight, penalty=penalty),
                problems.joint_problem(z + 1, (weight, weight), penalty),
            ),
        ):
            worst = max(worst, abs(result.objective / problem.solve(solver="CLARABEL", **problems.TIGHT) - 1))
    yield Target("Objective against CVXPY, worst of 36 instances", "1e-5", f"{worst:.0e}", worst <= 1e-5)


def scalar():
    from condat_tv import tv_denoise

    rng, samples = np.random.default_rng(0), 1_000_000
    noise = rng.standard_normal(samples)
    records = {
        "10 noisy steps": np.repeat(rng.normal(0, 2, 10), samples // 10) + noise,
        "1,000 noisy steps": np.repeat(rng.normal(0, 2, 1000), samples // 1000) + noise,
        "white noise": noise,
        "random walk": 0.1 * noise.cumsum(),
        "sine without noise": np.sin(2e-5 * np.arange(samples)),
    }
    rows, ratios = [], {}
    for name, y in records.items():
        cells = []
        for weight in (1.0, 10.0, 100.0, 1000.0):
            calls = partial(parsid.mean_filter, y, weight=weight), partial(tv_denoise, y, weight)
            np.testing.assert_allclose(calls[0]().mean, calls[1](), atol=1e-8)
            ours, theirs = np.median([[timed(call)[0] for call in calls] for _ in range(21)], axis=0)
            ratios[name, weight] = ours / theirs
            cells.append(f"{1e3 * ours:.1f} / {1e3 * theirs:.1f}")
        rows.append((name, *cells))
    for kind, names in (("steps and noise", list(records)[:3]), ("smooth records", list(records)[3:])):
        values = [ratio for (name, _), ratio in ratios.items() if name in names]
        what = f"Scalar mean filter, N = 1,000,000, {kind}: time over condat-tv's"
        yield Target(what, "at most 1", f"{min(values):.2f} to {max(values):.2f}", max(values) <= 1)
    header = ("Record", "Weight 1", "Weight 10", "Weight 100", "Weight 1,000")
    yield Table("Milliseconds at N = 1,000,000, parsid / condat-tv:", header, rows)


def cases(samples):
    """Yield a name, parsid's call and a maker of CVXPY's problem, both still without a weight."""
    rng = np.random.default_rng(0)
    segments = samples // 200  # the record grows by more segments, so the work per sample is the same
    y, covariance = problems.stepping_mean(rng, samples, 3, segments)
    z = problems.stepping_covariance(rng, samples, 3, segments)
    for penalty in PENALTIES:
        call = partial(parsid.mean_filter, y, covariance=covariance, penalty=penalty)
        yield (
            f"Mean of 3 channels, {penalty}",
            call,
            partial(problems.mean_problem, y, covariance=covariance, penalty=penalty),
        )
    for penalty in PENALTIES:
        call = partial(parsid.covariance_filter, z, penalty=penalty)
        yield f"3 x 3 covariance, {penalty}", call, partial(problems.covariance_problem, z, penalty=penalty)


def vector():
    rows, weights = [], {}
    for name, call, model in cases(1000):
        largest = call(weight=1.0).largest_weight
        weights[name] = 0.1 * largest
        quick = name.startswith("Mean")  # CVXPY takes many seconds over the others
        for share in (0.1, 0.01) if quick else (0.1,):
            ours, result = timed(partial(call, weight=share * largest), 21)
            runs = []
            for _ in range(5 if quick else 1):
                problem = model(share * largest)[0]
                runs.append(
                    (timed(partial(problem.solve, solver="CLARABEL"))[0], problem.solver_stats.solve_time)
                )
            theirs, inner = np.median(runs, axis=0)
            excess = (result.objective - problem.value) / abs(problem.value)
            times = f"{1e3 * ours:.2f}", f"{1e3 * theirs:,.0f}", f"{1e3 * inner:,.0f}"
            rows.append((name, share, len(result.jumps), *times, f"{theirs / ours:,.0f}", f"{excess:.0e}"))
            if share == 0.1:
                what = f"{name}, N = 1,000, a tenth of the largest weight: speed over CVXPY's"
                yield Target(
                    what, "at least 50", f"{theirs / ours:,.0f}", theirs / ours >= 50 and excess < 1e-6
                )
    header = (
        "Problem",
        "Weight / largest",
        "Jumps",
        "parsid, ms",
        "CVXPY, ms",
        "Clarabel, ms",
        "Ratio",
        "Objective",
    )
    yield Table("Against CVXPY at N = 1,000:", header, rows)
    yield from growth(weights)


def growth(weights):
    sizes, times = (1000, 10_000, 100_000), {name: [] for name in weights}
    for samples in sizes:
        for name, call, _ in cases(samples):
            times[name].append(timed(partial(call, weight=weights[name]), 3)[0])
    slope = max(np.polyfit(np.log(sizes), np.log(row), 1)[0] for row in times.values())
    yield Target(
        "Exponent of time in N, 1,000 to 100,000, worst case",
        "about 1 (under 1.25)",
        f"{slope:.2f}",
        slope < 1.25,
    )
    rows = [(name, *(f"{1e3 * time:,.1f}" for time in row)) for name, row in times.items()]
    yield Table(
        "Milliseconds with a change every 200 samples:", ("Problem", *(f"N = {n:,}" for n in sizes)), rows
    )


def well_log():
    import ruptures

    y = np.loadtxt(data_file("series/well_log.txt"))
    noise, price = np.median(np.abs(np.diff(y))) / 0.9539, 2 * np.log(len(y))

    def pelt(kernel, penalty):
        return np.array(ruptures.KernelCPD(kernel, min_size=5).fit(y / noise).predict(pen=penalty)[:-1])

    methods = {
        "parsid, default": lambda: parsid.mean_filter(y).changes,
        "ruptures, squared error": partial(pelt, "linear", price),
        "ruptures, Gaussian kernel": partial(pelt, "rbf", price),
    }
    rows = [("marked", len(MARKS), "", "", ", ".join(map(str, MARKS)))]
    for name, method in methods.items():
        seconds, changes = timed(method, 3)
        found = int((np.abs(changes[:, None] - MARKS).min(axis=0) <= 30).sum())
        listed = ", ".join(map(str, changes[:25])) + ", ..." * (len(changes) > 25)
        rows.append((name, len(changes), found, f"{1e3 * seconds:.0f}", listed))
        if name.startswith("parsid"):
            measured = f"{found} of {len(MARKS)}, among {len(changes)} changes"
            yield Target("Well log, default weight: marks found", "all", measured, found == len(MARKS))
    yield Table("Changes in the well log:", ("Method", "Changes", "Marks found", "ms", "Where"), rows)


def run():
    warnings.filterwarnings(
        "ignore", category=UserWarning, message="Solution may be|.*too many subexpressions"
    )
    yield from agreement()
    yield from scalar()
    yield from vector()
    yield from well_log()
