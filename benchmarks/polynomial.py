"""Polynomial models.

**Against SIPPY.** Simulated plants of order 2 or 3 with random poles, zeros and noise filters and a dead time
of 1 to 3 samples are driven for 1,000 samples by a binary signal held for 2. The noise has 0.3 times the
response's deviation. Both tools get the true orders, with no offset and no screening, as SIPPY has neither.
For ARMAX both
of SIPPY's batch methods run. The error is that of the impulse response, relative to its size; a fit that
raises an error counts as 100%. "As accurate" allows 5% on the median and the mean, since both tools minimise
nearly the same cost. Times are medians, after one fit to warm up, and parsid's include the covariance.

**Orders and bands.** On further seeds, with offsets added, every order and the dead time are left to parsid.
The 95% band is that of the step response with the true orders, over its first 40 samples, on 150 plants.

**On line.** `RecursiveARX` and padasip's `FilterRLS` take the same 20,000 samples with forgetting 0.99.
padasip gets its regressors ready-made, outside the timing.
"""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
from scipy.signal import lfilter

import parsid
from benchmarks._harness import Table, Target, data_file, timed

PLANTS, FURTHER, BANDS = 12, 12, 150
PEERS = {"armax": ("ILLS", "OPT"), "oe": ("OPT",), "bj": ("OPT",)}


def _polynomial(rng, order, least, most):
    sizes, angle = rng.uniform(least, most, order), rng.uniform(0.1, 1.2)
    roots = sizes.astype(complex)
    if order > 1 and rng.random() < 0.5:
        roots[:2] = sizes[0] * np.exp([1j * angle, -1j * angle])
    return np.poly(roots).real


def case(kind, seed, samples=1000):
    """Return the orders, the true impulse response and the signals."""
    rng = np.random.default_rng(seed)
    n, nk = int(rng.integers(2, 4)), int(rng.integers(1, 4))
    f, b = _polynomial(rng, n, 0.4, 0.93), np.r_[np.zeros(nk), 1, rng.uniform(-0.3, 0.9)]
    c, d = _polynomial(rng, 1, -0.7, 0.2), _polynomial(rng, 2, 0.5, 0.9)
    orders, noise = {
        "armax": ({"na": n, "nb": 2, "nc": 1, "nk": nk}, (c, f)),
        "oe": ({"nb": 2, "nf": n, "nk": nk}, ([1], [1])),
        "bj": ({"nb": 2, "nc": 1, "nd": 2, "nf": n, "nk": nk}, (c, d)),
    }[kind]
    u = np.repeat(rng.choice([-1.0, 1.0], samples // 2), 2)
    y, v = lfilter(b, f, u), lfilter(*noise, rng.standard_normal(samples))
    return orders, lfilter(b, f, np.eye(1, 100)[0]), u, y + 0.3 * v * y.std() / v.std()


def _error(response, truth):
    return 100 * np.linalg.norm(response - truth) / np.linalg.norm(truth)


def _own(kind, orders, u, y):
    return getattr(parsid, kind)(parsid.Data(u, y), **orders, offsets=False, screen=False).impulse(100)[
        :, 0, 0
    ]


def _sippy(kind, mode, orders, u, y):
    from sippy_unipi import system_identification

    listed = [*list(orders.values())[:-1], orders["nk"] - 1]  # its dead time leaves out the first sample
    options = {f"{kind.upper()}_orders": listed} | ({"ARMAX_mod": mode} if kind == "armax" else {})
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            G = system_identification(y, u, kind.upper(), **options).G
    except RuntimeError:
        return np.zeros(100)
    top, bottom = G.num[0][0], G.den[0][0]
    return lfilter(np.pad(top, (len(bottom) - len(top), 0)), bottom, np.eye(1, 100)[0])


def against_sippy():
    rows = []
    for kind, modes in PEERS.items():
        tools = {"parsid": partial(_own, kind)} | {
            f"SIPPY {mode}": partial(_sippy, kind, mode) for mode in modes
        }
        found = {name: [] for name in tools}
        for seed in range(1000, 1001 + PLANTS):
            orders, truth, u, y = case(kind, seed)
            for name, tool in tools.items():
                seconds, response = timed(partial(tool, orders, u, y))
                found[name].append((seconds, _error(response, truth)))
        figures = {}
        for name, results in found.items():
            seconds, errors = np.transpose(results[1:])
            figures[name] = np.array(
                [np.median(errors), errors.mean(), errors.max(), 1e3 * np.median(seconds)]
            )
            rows.append([kind, name, *(f"{value:.3g}" for value in figures[name])])
        mine = figures.pop("parsid")
        for name, peer in figures.items():
            shares, ratio = mine[:2] / peer[:2], peer[3] / mine[3]
            measured = f"{shares[0]:.2f}, {shares[1]:.2f}"
            yield Target(
                f"{kind}: median and mean error over {name}'s", "1.05", measured, shares.max() <= 1.05
            )
            yield Target(f"{kind}: speed against {name}", "10 times", f"{ratio:.1f} times", ratio >= 10)
    header = ["Model", "Tool", "Median error, %", "Mean", "Worst", "Time, ms"]
    yield Table(f"{PLANTS} plants of each kind:", header, rows)


def _covered(kind, seed):
    orders, truth, u, y = case(kind, seed)
    band, step = (
        getattr(parsid, kind)(parsid.Data(u + 40, y - 7), **orders).step_band(40),
        truth.cumsum()[:40],
    )
    return ((band.lower[:, 0, 0] <= step) & (step <= band.upper[:, 0, 0]))[orders["nk"] :].mean()


def chosen_orders():
    rows = []
    for kind in PEERS:
        results = []
        for seed in range(2000, 2000 + FURTHER):
            orders, truth, u, y = case(kind, seed)
            data, fit = parsid.Data(u + 40, y - 7), getattr(parsid, kind)
            given, (seconds, free) = fit(data, **orders), timed(partial(fit, data))
            errors = [_error(model.impulse(100)[:, 0, 0], truth) for model in (given, free)]
            results.append([*errors, free.info["orders"] == orders, seconds])
        given, free, right, seconds = np.transpose(results)
        inside = np.array([_covered(kind, seed) for seed in range(2000, 2000 + BANDS)])
        errors = [f"{np.median(each):.2f} ({each.max():.1f})" for each in (given, free)]
        rows.append(
            [kind, *errors, f"{right.mean():.0%}", f"{np.median(seconds):.2f}", f"{inside.mean():.0%}"]
        )
    header = ["Model", "True orders", "Chosen orders", "All orders right", "Time, s", "Band holds the truth"]
    yield Table(f"Median (worst) error in percent on {FURTHER} further plants:", header, rows)


def on_line():
    from padasip.filters import FilterRLS

    _, _, u, y = case("armax", 0, 20_000)
    for n in (2, 10):
        lagged = [np.roll(signal, lag) for signal in (y, u) for lag in range(1, n + 1)]
        regressors, peer = (
            list(np.column_stack([*lagged, np.ones(len(u))])),
            FilterRLS(2 * n + 1, mu=0.99, w="zeros"),
        )
        online = parsid.RecursiveARX(n, n, 1, 0.99)
        own = timed(lambda: [online.update(*pair) for pair in zip(u, y, strict=True)], 3)[0]  # noqa: B023
        other = timed(lambda: [peer.adapt(*pair) for pair in zip(y, regressors, strict=True)], 3)[0]  # noqa: B023
        measured = f"{other / own:.1f} times ({1e6 * own / len(u):.1f} µs)"
        yield Target(f"Update against padasip, na = nb = {n}", "faster", measured, own < other)
    online = parsid.RecursiveARX(2, 2, 1)
    for pair in zip(u + 40, y - 7, strict=True):
        online.update(*pair)
    batch = parsid.arx(parsid.Data(u + 40, y - 7), 2, 2, 1).polynomials
    gap = max(np.abs(online.model.polynomials[key] - batch[key]).max() for key in "AB")
    yield Target("Without forgetting, distance from the batch fit", "1e-8", f"{gap:.0e}", gap <= 1e-8)
    online, rng = parsid.RecursiveARX(1, 1, 1, 0.99), np.random.default_rng(0)
    u = np.r_[rng.standard_normal(1000), np.ones(1_000_000)]
    for pair in zip(u, lfilter([0, 1], [1, -0.8], u) + 0.02 * rng.standard_normal(len(u)), strict=True):
        online.update(*pair)
    gain = online.model.gain().item()
    yield Target("A gain of 5 after 1,000,000 quiet samples", "finite", f"{gain:.3f}", np.isfinite(gain))


def gas_furnace():
    model = parsid.bj(parsid.read(data_file("benchmarks/gas_furnace.csv"), 0, 1), 3, 0, 2, 1, 3)
    B, F, D = (model.polynomials[key] for key in "BFD")
    found, known = np.r_[B[3:], F[1:], D[1:]], [-0.53, -0.38, -0.52, -0.55, -1.53, 0.63]
    variance = model.noise_covariance.item()
    yield Target(
        "Gas furnace: B, F, D; noise variance",
        ", ".join(map(str, known)) + "; 0.057",
        ", ".join(f"{value:.2f}" for value in found) + f"; {variance:.3f}",
        np.allclose(found, known, atol=0.015) and abs(variance - 0.057) < 0.0015,
    )


def run():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for part in (gas_furnace, against_sippy, on_line, chosen_orders):
            yield from part()
