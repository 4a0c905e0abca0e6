"""Finding changes, and the trend filter.

All series are simulated, on seeds that were not used to set `find_changes`. Each family has 60 series with
one to four changes and 60 with none, a third each of 100, 300 and 600 samples. F1 allows a margin of 5
samples and counts the start as a change; covering is the overlap of true and found segments.

ruptures runs in four ways, on series with gaps interpolated and segments of at least 5: PELT on the squared
error with the noise taken from the differences; the same on the standardised series; PELT with the Gaussian
kernel; and binary segmentation into straight lines, with splits tried at every fifth sample. Each gets the
penalty, of 1, 2, 3, 6, 12 and 24 times log N, with the best F1 over all these series. "Best for the family"
picks both the way and the penalty with hindsight, family by family, which no user can do. The scores that
choose count the series without changes too.

The trend filter is timed at a hundredth of the largest useful weight for 1,000 samples, with a kink every
200, against CVXPY's whole `solve` call with Clarabel.
"""

from functools import partial

import numpy as np

from benchmarks import _change_series as series
from benchmarks._filter_problems import trend_problem
from benchmarks._harness import Table, Target, timed
from parsid import covariance_filter
from parsid.filtering import find_changes, trend_filter

LENGTHS, REPEATS, FACTORS = (100, 300, 600), 20, (1, 2, 3, 6, 12, 24)
WAYS = "squared error", "standardised", "Gaussian kernel", "lines"


def peers(y):
    """Return ruptures' changes for each way and penalty."""
    import ruptures

    class Lines(ruptures.base.BaseCost):
        """The squared error about a line, from running sums: far faster than ruptures' own regression."""

        model, min_size = "lines", 3

        def fit(self, signal):
            self.signal, t = signal, np.arange(len(signal))[:, None]
            terms = np.stack([signal, signal * t, signal**2], axis=1)
            self.sums = np.concatenate([0 * terms[:1], terms.cumsum(axis=0)])
            return self

        def error(self, start, end):
            n, (y, ty, yy) = end - start, self.sums[end] - self.sums[start]
            ty = ty - y * (start + end - 1) / 2
            return sum(yy) - y @ y / n - 12 * (ty @ ty) / (n**3 - n)

    k = np.arange(len(y))
    y = np.column_stack([np.interp(k, k[~np.isnan(c)], c[~np.isnan(c)]) for c in y.reshape(len(y), -1).T])
    scaled = y / (np.median(np.abs(np.diff(y, axis=0)), axis=0) / 0.9539)
    searches = (
        ruptures.KernelCPD("linear", min_size=5).fit(scaled),
        ruptures.KernelCPD("linear", min_size=5).fit(y / y.std(axis=0)),
        ruptures.KernelCPD("rbf", min_size=5).fit(scaled),
        ruptures.Binseg(custom_cost=Lines(), min_size=5, jump=5).fit(scaled),
    )
    return [search.predict(pen=factor * np.log(len(y)))[:-1] for search in searches for factor in FACTORS]


def scores(family, make):
    """Return (with changes or without, series, method, [F1, covering, any found]); parsid is method 0."""
    table = [[], []]
    for n in LENGTHS:
        for seed in range(REPEATS):
            rng = np.random.default_rng([2024, family, n, seed])
            for rows, count in zip(table, (rng.integers(1, 5), 0), strict=True):
                truth = series.places(rng, n, count)
                y = make(rng, n, truth)
                every = [find_changes(y).changes, *peers(y)]
                rows.append([(series.f1(c, truth), series.covering(c, truth, n), len(c) > 0) for c in every])
    return np.array(table)


def detection():
    table = np.array([scores(*pair) for pair in enumerate(series.FAMILIES.values())]).mean(axis=2)
    merit = table[:, :, 1:, 0].mean(axis=1)
    tuned = 1 + merit.mean(axis=0).reshape(len(WAYS), -1).argmax(axis=1) + len(FACTORS) * np.arange(len(WAYS))
    single, best = 1 + merit.mean(axis=0).argmax(), 1 + merit.argmax(axis=1)

    def cell(part):
        return f"{part[0, 0]:.2f} / {part[0, 1]:.2f} / {part[1, 2]:.0%}"

    overall = table.mean(axis=0)
    false = overall[1, 0, 2]
    measured = f"{false:.1%} (worst family {table[:, 1, 0, 2].max():.0%})"
    yield Target("Series without changes that get one", "at most 5%", measured, false <= 0.05)
    for k, name in enumerate(("F1", "Covering")):
        ours, theirs = overall[0, 0, k], overall[0, tuned, k].max()
        yield Target(
            f"{name} on series with changes", f"above ruptures' {theirs:.3f}", f"{ours:.3f}", ours > theirs
        )
    rows = [
        (name, cell(part[:, 0]), cell(part[:, single]), cell(part[:, k]))
        for name, part, k in zip(series.FAMILIES, table, best, strict=True)
    ]
    hindsight = np.mean([part[:, k] for part, k in zip(table, best, strict=True)], axis=0)
    rows.append(("All", cell(overall[:, 0]), cell(overall[:, single]), cell(hindsight)))
    way = WAYS[(single - 1) // len(FACTORS)]
    header = "Family", "parsid", f"ruptures, best overall ({way})", "ruptures, best for the family"
    yield Table("F1 / covering / share of series without changes that get one:", header, rows)


def heavy_tails():
    rng = np.random.default_rng(2024)
    false = np.mean([covariance_filter(rng.standard_t(3, 500)).changes.size > 0 for _ in range(1000)])
    what = "covariance_filter on 500 Student-t(3) samples: records with a false change"
    yield Target(what, "at most 5%", f"{false:.1%}", false <= 0.05)


def trend():
    rng, sizes, rows, times, weight = (
        np.random.default_rng(0),
        (1000, 10_000, 100_000, 1_000_000),
        [],
        [],
        None,
    )
    for n in sizes:
        y = np.interp(np.arange(n), np.arange(0, n + 1, 200), rng.normal(0, 10, n // 200 + 1))
        y += rng.standard_normal(n)
        weight = weight or trend_filter(y, 1).largest_weight / 100
        seconds, result = timed(partial(trend_filter, y, weight), 3 if n < 10**6 else 1)
        times.append(seconds)
        peer = ["", ""]
        if n <= 10_000:
            problem = trend_problem(y, weight)[0]
            theirs = timed(partial(problem.solve, solver="CLARABEL"))[0]
            peer = [f"{1e3 * theirs:,.0f}", f"{result.objective / problem.value - 1:.0e}"]
        search = f"{1e3 * timed(partial(find_changes, y))[0]:,.0f}" if n <= 100_000 else ""
        rows.append((f"{n:,}", result.iterations, f"{1e3 * seconds:,.0f}", *peer, search))
    slope = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    yield Target("Trend filter: exponent of time in N", "about 1 (under 1.25)", f"{slope:.2f}", slope < 1.25)
    header = (
        "N",
        "Rounds",
        "trend_filter, ms",
        "CVXPY, ms",
        "Objective over CVXPY's, less 1",
        "find_changes, ms",
    )
    yield Table("A broken line in white noise:", header, rows)


def run():
    yield from detection()
    yield from heavy_tails()
    yield from trend()
