"""Measured responses against the plant's own, and the route from a record through them."""

import numpy as np
import pytest
from scipy import signal

import parsid
from parsid import Data, ParsidError, ParsidWarning
from parsid.estimators._frequency._records import find_period, has_exact_spectra
from tests.resonant import structure

DT = 0.05
PLANT, WIDE = (structure((4, 25), 0.05, outputs=size, inputs=size).sample(DT) for size in (1, 2))


def record(u, plant=PLANT, noise=0.0, seed=0, x0=None):
    y = plant.simulate(u, x0)
    return Data(u + 3, y + 20 + noise * np.random.default_rng(seed).standard_normal(y.shape), DT)


def multisine(lines, period=512, periods=5, seed=0):
    spectrum = np.zeros(period // 2 + 1, dtype=complex)
    spectrum[lines] = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(lines)))
    return np.tile(np.fft.irfft(spectrum) * np.sqrt(period), periods)


def blow(samples=2048):
    return np.r_[np.zeros(50), 3, 10, 2, np.zeros(samples - 53)]


def white(samples, inputs=1, seed=1):
    return np.random.default_rng(seed).standard_normal((samples, inputs))


def scatter(frf, plant=PLANT):
    """The errors' mean square over the stated variance."""
    return np.nanmean(abs(frf.response - plant.frequency_response(frf.w)) ** 2 / frf.variance)


LINES = np.arange(1, 250)
CASES = {
    "periods": (lambda: record(multisine(LINES), noise=0.02), PLANT, "periods of 512"),
    "one impact": (lambda: record(blow(), noise=0.002), PLANT, "impacts"),
    "unequal impacts": (
        lambda: parsid.merge(record(blow(), noise=0.002), record(-blow(1500), noise=0.002, seed=1)),
        PLANT,
        "impacts",
    ),
    "random": (lambda: record(white(8000), noise=0.1, x0=5), PLANT, "polynomial"),
    "unequal runs": (
        lambda: parsid.merge(*(record(white(n, 2, n), WIDE, 0.1, n + 1) for n in (6000, 7001))),
        WIDE,
        "polynomial",
    ),
    "experiments": (
        lambda: parsid.merge(
            *(
                record(np.c_[multisine(LINES, seed=k), multisine(LINES, seed=9 + k)], WIDE, 0.02, k)
                for k in range(3)
            )
        ),
        WIDE,
        "periods",
    ),
    "interleaved lines": (
        lambda: record(np.c_[multisine(LINES[::2]), multisine(LINES[1::2])], WIDE, 0.02),
        WIDE,
        "periods",
    ),
    "one experiment": (
        lambda: record(
            np.c_[multisine(np.arange(1, 2000), 4096, 2), multisine(np.arange(1, 2000), 4096, 2, 1)],
            WIDE,
            0.1,
        ),
        WIDE,
        "period",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_errors_are_as_large_as_the_variance_says(name):
    make, plant, method = CASES[name]
    frf = parsid.frequency_response(make())
    assert method in frf.notes[-1]
    assert 0.7 < scatter(frf, plant) < 1.5
    assert 0.9 < np.median(frf.coherence[frf.w < 8]) <= 1


@pytest.mark.parametrize(
    "u", [multisine(LINES), blow(), np.r_[np.zeros(5), np.ones(2000)]], ids=["periods", "impact", "step"]
)
def test_exact_without_noise(u):
    frf = parsid.frequency_response(record(u))
    np.testing.assert_allclose(frf.response, PLANT.frequency_response(frf.w), atol=1e-3)


def test_a_step_at_the_first_sample_needs_the_level_before():
    frf = parsid.frequency_response(Data(np.ones(2000), PLANT.simulate(np.ones(2000)), DT, u_before=0))
    np.testing.assert_allclose(frf.response, PLANT.frequency_response(frf.w), atol=1e-3)


def test_only_excited_lines_are_kept():
    data = record(multisine([3, 7, 19, 51, 52]))
    frf = parsid.frequency_response(Data(data.u + 1e-3 * white(len(data)), data.y, DT))
    np.testing.assert_allclose(frf.frequency * 512 * DT, [3, 7, 19, 51, 52])


def test_leakage_is_far_below_that_of_a_window():
    data = record(white(4096), x0=5)
    frf, u, y = parsid.frequency_response(data), data.u[:, 0], data.y[:, 0]
    cycles, cross = signal.csd(u, y, 1 / DT, nperseg=1024)
    windowed = (cross / signal.welch(u, 1 / DT, nperseg=1024)[1])[2:]
    theirs = np.median(abs(windowed - PLANT.frequency_response(2 * np.pi * cycles[2:])[:, 0, 0]))
    assert np.median(abs(frf.response - PLANT.frequency_response(frf.w))) < theirs / 20


def test_periods_are_seen_only_where_they_are():
    assert find_period(record(multisine(LINES)[:800])) == 512
    for u in (white(999), blow(), np.repeat([0, 1, 0, 1.0], 100)[:350], np.arange(500.0)):
        assert find_period(record(u)) is None


def test_doubts_and_refusals():
    slow = structure((4,), 0.002).sample(DT)
    with pytest.warns(ParsidWarning, match="died out"):
        parsid.frequency_response(record(blow(1000), slow))
    with pytest.warns(ParsidWarning, match="not settled"):
        parsid.frequency_response(record(multisine(LINES, periods=4), slow))
    y = white(200)
    for data, message in [
        (Data(None, y), "needs an input"),
        (Data(np.ones(200), y), "u1 is constant"),
        (Data(np.c_[y, y], y), "told apart"),
        (Data(y, np.where(y > 2, np.nan, y)), "parsid.fill"),
        (Data(y[:9], y[:9]), "Record for longer"),
    ]:
        with pytest.raises(ParsidError, match=message):
            parsid.frequency_response(data)


@pytest.mark.parametrize("u", [multisine(np.arange(1, 1000), 2048, 3), blow()], ids=["periodic", "impact"])
def test_identify_takes_this_route_for_a_structure(u):
    model = parsid.identify(record(u, noise=0.002))
    assert (model.order, model.info["method"]) == (4, "frequency-domain atoms")
    fresh = record(white(500), noise=0.002)
    assert np.std(model.simulate(fresh.u) - fresh.y) < 0.01 * fresh.y.std()
    assert abs(np.mean(model.simulate(fresh.u) - fresh.y)) < 0.01
    assert model.noise_covariance[0, 0] == pytest.approx(0.002**2, rel=0.2)


def test_other_records_stay_in_the_time_domain():
    from parsid.estimators._frequency._estimate import ResponseWishes
    from parsid.estimators._frequency._route import by_response

    assert not has_exact_spectra(record(white(3000)))
    assert not has_exact_spectra(record(np.r_[np.zeros(50), np.ones(3000)]))
    lag = record(multisine(np.arange(1, 1000), 2048, 2), parsid.Model(0.9, 1, 1, dt=DT), noise=1.0)
    assert by_response(lag, ResponseWishes(), None) is None


def test_a_spike_sends_a_periodic_record_to_the_time_domain_with_one_warning():
    data = record(multisine(np.arange(1, 1000), 2048, 3), noise=0.002)
    data.y[3000] += 3 * np.abs(data.y).max()
    with pytest.warns(parsid.ParsidWarning) as raised:
        model = parsid.identify(data)
    assert sum("Left out as broken" in str(each.message) for each in raised) == 1
    assert model.info["masked"][0]["samples"] == [3000]
