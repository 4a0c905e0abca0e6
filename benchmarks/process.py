"""Process models from step tests.

200 simulated plants take turns among five forms: one lag, two lags, an underdamped pair, two lags with an
inverse response, and an integrator with a lag. Gain, lags and a fractional dead time are random. Each gets
one step after 30 of 300 samples, with offsets and white noise of 1% to 5% of the response. `process_model`
gets the record and nothing else. SciPy's `least_squares` gets the true form, starts at the true values, and
fits them and the offset to the closed-form step response. The error is the root-mean-square error of the step
response over the record, relative to its peak.

The lags "can be told apart" if SciPy's fit of the true form beats its fit of the next simpler form by 10 in
the Bayesian information criterion; one lag always counts. The form is right if the number of poles, the pair,
the zero and the integrator all are.
"""

import time
import warnings

import numpy as np
from scipy.optimize import least_squares

import parsid
from benchmarks._harness import Table, Target

PLANTS, SAMPLES, STEP, FIRST_SEED = 200, 300, 30, 2000
FORMS = ("one lag", "two lags", "pair", "inverse response", "integrator and lag")
TIME = np.arange(SAMPLES) - STEP


def response(form, x):
    """Return the unit step response for x = gain, dead time, and the form's other parameters."""
    t = np.maximum(TIME - x[1], 0)
    if form == "integrator":
        return x[0] * t
    if form == "integrator and lag":
        return x[0] * (t + x[2] * np.expm1(-t / x[2]))
    if form == "one lag":
        return -x[0] * np.expm1(-t / x[2])
    a, b = (
        (x[2] * (x[3] + way * np.sqrt(x[3] ** 2 - 1 + 0j)) for way in (1, -1)) if form == "pair" else x[2:4]
    )
    zero = x[4] if form == "inverse response" else 0
    return x[0] * (1 - ((a - zero) * np.exp(-t / a) - (b - zero) * np.exp(-t / b)) / (a - b)).real


def case(seed):
    """Return the form, its parameters, the next simpler form with a start for it, and the record."""
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    gain, late, lag = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1), rng.uniform(1, 25), rng.uniform(12, 45)
    second, zero = lag * rng.uniform(0.1, 0.7), -lag * rng.uniform(0.3, 1)
    rest, simpler = {
        "one lag": ([lag], None),
        "two lags": ([lag, second], ("one lag", [gain, late + second / 2, lag + second / 2])),
        "pair": ([lag / 2, rng.uniform(0.2, 0.8)], ("two lags", [gain, late, lag / 3, lag / 4])),
        "inverse response": ([lag, second, zero], ("two lags", [gain, late - zero, lag, second])),
        "integrator and lag": ([lag], ("integrator", [gain, late + lag])),
    }[form]
    truth = np.array([gain, late, *rest])
    clean = response(form, truth)
    y = (
        rng.uniform(-50, 50)
        + clean
        + rng.uniform(0.01, 0.05) * np.abs(clean).max() * rng.normal(size=SAMPLES)
    )
    return form, truth, simpler, parsid.Data(rng.uniform(0, 50) + (TIME >= 0), y)


def peer(form, start, y):
    """Return SciPy's parameters and their information criterion."""
    lower = np.r_[-np.inf, 0, [1e-3, 1e-3, -np.inf][: len(start) - 2], -np.inf]
    found = least_squares(
        lambda x: response(form, x) + x[-1] - y,
        [*start, y[:STEP].mean()],
        bounds=(lower, np.inf),
        x_scale="jac",
    )
    return found.x, SAMPLES * np.log(found.cost) + len(start) * np.log(SAMPLES)


def trial(seed):
    """Return both errors, whether the form is clear and found and the gain covered, and the time."""
    form, truth, simpler, data = case(seed)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", parsid.ParsidWarning)
        model = parsid.process_model(data)
    seconds, path, clean = time.perf_counter() - began, model.path(), response(form, truth)
    theirs, score = peer(form, truth, data.y[:, 0])
    gaps = model.step(SAMPLES - STEP)[:, 0, 0] - clean[STEP:], (response(form, theirs) - clean)[STEP:]
    found = len(path.time_constants), path.damping is not None, path.zero is not None, path.integrator
    lags = 2 if form in ("two lags", "inverse response") else 1
    return (
        *(np.sqrt(np.mean(gap**2)) / np.abs(clean).max() for gap in gaps),
        simpler is None or score + 10 < peer(*simpler, data.y[:, 0])[1],
        found == (lags, form == "pair", form == "inverse response", form == "integrator and lag"),
        path.integrator == (form == "integrator and lag")
        and abs(path.gain - truth[0]) < 1.96 * path.gain_error,
        seconds,
    )


def run():
    seeds = FIRST_SEED + np.arange(PLANTS)
    ours, theirs, clear, right, covered, seconds = np.array([trial(seed) for seed in seeds]).T
    ratio, share = np.median(ours) / np.median(theirs), right[clear > 0].mean()
    yield Target(
        "Median error, over SciPy's started at the truth", "at most 1.1", f"{ratio:.2f}", ratio <= 1.1
    )
    yield Target(
        "True form, where the lags can be told apart",
        "90%",
        f"{share:.0%} of {clear.sum():.0f}",
        share >= 0.9,
    )
    groups = {form: seeds % len(FORMS) == index for index, form in enumerate(FORMS)} | {"all": seeds > 0}
    yield Table(
        "Errors of the step response",
        ["Form", "Median", "SciPy", "Worst", "SciPy", "True form", "Gain in its 95% interval", "Time"],
        [
            [
                name,
                *(f"{pick(errors[rows]):.2%}" for pick in (np.median, np.max) for errors in (ours, theirs)),
                f"{(right * clear)[rows].sum():.0f} of {clear[rows].sum():.0f}",
                f"{covered[rows].mean():.0%}",
                f"{np.median(seconds[rows]):.2f} s",
            ]
            for name, rows in groups.items()
        ],
    )
