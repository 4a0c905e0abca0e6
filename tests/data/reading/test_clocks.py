"""Signals with their own times: holding, aligning, and choosing a stretch."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import parsid
from parsid import Data, ParsidError, ParsidWarning

pytestmark = pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")


def long(**signals):
    parts = [pd.DataFrame({"time": t, "tag": tag, "value": values}) for tag, (t, values) in signals.items()]
    return pd.concat(parts, ignore_index=True)


def aligned(frame, **options):
    return Data.from_frame(frame, "u", "y", **options)


@pytest.mark.parametrize("layout", ["wide", "untimed", "long"])
@pytest.mark.parametrize("loss", [0.05, 0.3, 0.6, 0.8])
@pytest.mark.parametrize("kind", ["white", "binary", "steps", "quantised"])
def test_samples_lost_at_random_stay_missing(layout, loss, kind):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        white = rng.normal(size=600)
        signals = {"white": white, "binary": np.sign(white), "steps": white[:30].repeat(20)}
        whole = signals.get(kind, np.round(np.sin(np.arange(600) / 40) + 0.03 * white, 1))
        lossy = np.where((rng.random(600) < loss) & (np.arange(600) % 599 > 0), np.nan, whole)
        for u, y in ((lossy, white), (white, lossy)):
            frame = pd.DataFrame({"time": np.arange(600.0), "u": u, "y": y})
            shapes = {
                "wide": frame,
                "untimed": frame[["u", "y"]],
                "long": frame.melt("time", var_name="tag").dropna(),
            }
            data = aligned(shapes[layout])
            assert_array_equal(np.c_[data.u, data.y], np.c_[u, y])


@pytest.mark.parametrize("timed", [True, False])
def test_a_busy_input_and_a_coarse_sensor_logged_on_change_are_held(timed):
    rng = np.random.default_rng(0)
    u = rng.choice([0.0, 1.0], 500)
    y = np.round(parsid.Model(0.98, 0.1, 1, 0).simulate(u)[:, 0], 1)
    whole = pd.DataFrame({"time": np.arange(500.0), "u": u, "y": y})
    frame = whole.where(whole.diff() != 0)
    with pytest.warns(ParsidWarning, match="Held each value of 'u', 'y'"):
        data = aligned(frame if timed else frame[["u", "y"]])
    assert_array_equal(np.c_[data.u, data.y], whole[["u", "y"]][: len(data)])
    assert len(data) > 490 and aligned(frame, hold=False).has_gaps


def test_hold_serves_where_the_pattern_is_not_plain():
    rng = np.random.default_rng(0)
    fresh = np.r_[True, rng.random(299) < 0.35]
    frame = pd.DataFrame({"time": np.arange(300), "u": rng.normal(size=300), "y": rng.normal(size=300)})
    frame["u"] = frame.u.where(fresh)
    with pytest.warns(ParsidWarning, match="--hold"):
        assert aligned(frame).has_gaps
    assert_array_equal(aligned(frame, hold="u").u[:, 0], frame.u.ffill())
    assert_array_equal(
        aligned(frame.dropna(), hold=True, dt=1).y[:200, 0], frame.y.where(fresh).ffill()[:200]
    )


def test_a_heartbeat_between_the_changes_does_not_stop_the_holding():
    u = np.repeat([0.0, 5, 2, 7, 1], [37, 90, 14, 101, 58])
    rows = np.union1d(np.flatnonzero(np.diff(u, prepend=-1)), np.arange(0, 300, 12))
    data = aligned(long(u=(rows, u[rows]), y=(np.arange(300), np.sin(np.arange(300)))))
    assert_array_equal(data.u[:, 0], u)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad_Stale"),
        ("quality", 192, 0),
        ("Validity", 1, 0),
        ("Status", 0, -246),
        ("IsGood", True, False),
    ],
)
def test_bad_quality_is_missing_and_ends_a_held_value(name, good, bad, write):
    frame = long(u=([0, 20, 30, 40], [1, 0, 3, 4]), y=(np.arange(100), np.arange(100.0) % 7))
    frame[name] = [bad if row in (1, 54) else good for row in frame.index]
    with pytest.warns(ParsidWarning, match=f"of quality '{bad}'"):
        data = parsid.read(write(frame.to_csv(index=False)), "u", "y")
    assert_array_equal(data.u[:, 0], np.repeat([1, np.nan, 3, 4], [20, 10, 10, 60]))
    assert np.flatnonzero(np.isnan(data.y)).tolist() == [50]


def test_a_word_for_bad_ends_a_held_value_in_a_wide_table(write):
    cells = {0: 1, 20: "Bad", 30: 3}
    path = write("t,u,y\n" + "".join(f"{k},{cells.get(k, '')},{k % 7}\n" for k in range(100)))
    assert_array_equal(parsid.read(path, "u", "y").u[:, 0], np.repeat([1, np.nan, 3], [20, 10, 70]))


def test_clocks_that_start_apart_are_not_paired_by_row(tmp_path):
    t = 0.1 * np.arange(200)
    savemat(tmp_path / "a.mat", {"a": {"time": t, "u": t**2}, "b": {"time": t + 5, "y": (t + 5) ** 2}})
    for options in ({}, {"time": "a.time"}):
        data = parsid.read(tmp_path / "a.mat", "u", "y", **options)
        assert (len(data), data.dt) == (150, 0.1)
        assert_allclose(data.u, data.y)


def test_pairs_of_columns_without_a_header_and_times_named_by_the_caller(write):
    t = np.arange(40.0)
    frame = pd.DataFrame({"a": t, "u": np.sin(t), "b": t + 5, "y": np.sin(t + 5)})
    for data in (
        parsid.read(write(frame.to_csv(index=False, header=False)), 1, 3),
        aligned(frame, time="a,b"),
    ):
        assert_array_equal(np.c_[data.u, data.y].T, [np.sin(t[5:])] * 2)


def test_a_fast_input_keeps_its_samples_unless_dt_is_coarser():
    u = np.random.default_rng(0).normal(size=200)
    frame = long(u=(np.arange(200) / 4, u), y=(np.arange(50), np.arange(50.0) ** 2))
    fine, coarse = aligned(frame), aligned(frame, dt=1)
    assert fine.dt == 0.25 and np.isnan(fine.y).sum() == 150
    assert_array_equal(fine.u[:, 0], u)
    assert_allclose(coarse.u[:, 0], u.reshape(50, 4).mean(axis=1))
    assert_array_equal(coarse.y, fine.y[::4])
    assert any("Averaged 'u'" in note for note in coarse.notes)


@pytest.mark.parametrize("late", [0, 0.2, 0.45, -0.3])
def test_two_jittery_clocks_of_one_rate_lose_no_sample(late):
    rng, k = np.random.default_rng(0), np.arange(400.0)
    data = aligned(
        long(u=(k + late + rng.uniform(-0.1, 0.1, 400), k), y=(k + rng.uniform(-0.1, 0.1, 400), k))
    )
    assert len(data) >= 398
    assert_array_equal(data.u, data.y)


def test_a_compressed_output_is_interpolated_and_still_gives_the_plant():
    rng, plant = np.random.default_rng(0), parsid.Model(0.99, 0.007, 1, 0, dt=0.1)
    u = rng.uniform(0, 100, 30).repeat(400)
    y, t = plant.simulate(u)[:, 0], 0.1 * np.arange(len(u))
    rows = np.cumsum(rng.integers(3, 25, 850))
    frame = long(u=(t[::400], u[::400]), y=(t[rows] + rng.uniform(0, 0.05, 850), y[rows]))
    with pytest.warns(ParsidWarning, match="Interpolated 'y'"):
        data = aligned(frame)
    assert parsid.subspace(data, order=1).gain() == pytest.approx(0.7, rel=0.02)


def test_a_clock_coarser_than_the_logging_is_spread():
    k = np.arange(200.0)
    data = aligned(long(u=(k // 2, np.sin(k)), y=(k // 2, np.cos(k))))
    assert data.dt == 0.5
    assert_array_equal(np.c_[data.u, data.y], np.c_[np.sin(k), np.cos(k)])


@pytest.mark.parametrize("night", ["2024-03-30 22:00", "2024-10-26 22:00"])
def test_a_sparse_signal_follows_the_clock_change_of_a_dense_one(night):
    t = pd.date_range(night, periods=120, freq="5min", tz="Europe/Berlin").tz_localize(None)
    rows = [0, 30, 80, 100]
    data = aligned(long(u=(t[rows], [1.0, 2, 3, 4]), y=(t, np.sin(np.arange(120)))))
    assert_array_equal(data.u[:, 0], np.repeat([1, 2, 3, 4], [30, 50, 20, 20]))


def test_a_sparse_signal_takes_the_order_of_dates_from_a_dense_one():
    t = pd.date_range("2024-05-11 20:00", periods=200, freq="15min").strftime("%m/%d/%Y %H:%M")
    data = aligned(long(u=(t[[0, 30]], [1.0, 2.0]), y=(t, np.sin(np.arange(200)))))
    assert_array_equal(data.u[:, 0], np.repeat([1, 2], [30, 170]))


def test_held_signals_keep_their_runs():
    run = pd.DataFrame({"time": np.arange(50.0), "u": np.nan, "y": np.sin(np.arange(50))})
    run.loc[[0, 20], "u"] = [1, 2]
    data = aligned(pd.concat([run, run.assign(u=3 * run.u, y=-run.y)], ignore_index=True))
    assert list(map(len, data.runs)) == [50, 50]
    assert_array_equal(data.u[:, 0], np.repeat([1, 2, 3, 6], [20, 30, 20, 30]))


def test_signals_that_never_meet_are_refused_with_their_times():
    k = np.arange(50.0)
    with pytest.raises(ParsidError, match=r"'u' runs from 0 to 49; 'y' runs from 100 to 149"):
        aligned(long(u=(k, np.sin(k)), y=(k + 100, np.cos(k))))


def test_an_unknown_tag_lists_the_others_and_a_lone_tag_leaves_the_columns(write):
    k = np.arange(20.0)
    with pytest.raises(ParsidError, match=r"'heater', 'temp'.*tags in column 'tag'"):
        aligned(long(heater=(k, k), temp=(k, k)))
    path = write(long(temp=(k, k**2)).to_csv(index=False))
    for outputs in (None, "value", 2, "temp"):
        assert_array_equal(parsid.read(path, outputs=outputs).y[:, 0], k**2)


def test_files_are_runs_if_each_holds_every_signal(clean, write):
    paths = [
        write(part.to_csv(index=False), name) for name, part in (("a.csv", clean[:25]), ("b.csv", clean[25:]))
    ]
    assert list(map(len, parsid.read(paths, "heater", "temp").runs)) == [25, 35]
    write(clean.rename(columns={"temp": "tmp"}).to_csv(index=False), "a.csv")
    with pytest.raises(ParsidError, match=r"a\.csv: There is no column 'temp'"):
        parsid.read(paths, "heater", "temp")


EVENING = pd.date_range("2024-05-01 23:50", periods=60, freq="min")
CLOCKS = {
    "ISO": EVENING,
    "day first": EVENING.strftime("%d.%m.%Y %H:%M"),
    "month first": EVENING.strftime("%m/%d/%Y %I:%M %p"),
    "zoned": EVENING.tz_localize("Asia/Tokyo"),
    "serial": (EVENING - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1),
    "milliseconds since 1970": (EVENING - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("start", "stop"),
    [
        ("2024-05-01 23:55", "2024-05-02T00:10:00"),
        ("01.05.2024 23:55", "02.05.2024 00:10"),
        ("23:55", "00:10"),
        ("5min", datetime.timedelta(minutes=20)),
        (EVENING[5], EVENING[20].to_datetime64()),
    ],
)
def test_a_stretch_by_date(clock, start, stop, clean, write):
    frame = clean.assign(time=CLOCKS[clock])
    for data in (
        parsid.read(write(frame.to_csv(index=False)), "heater", "temp", start=start, stop=stop),
        Data.from_frame(frame, "heater", "temp", start=start, stop=stop),
    ):
        assert_array_equal(data.y[:, 0], clean.temp[5:21])


def test_a_stretch_by_number_and_by_whole_day(clean):
    def kept(frame, **options):
        return Data.from_frame(frame, "heater", "temp", **options).y[:, 0].tolist()

    assert kept(clean.assign(time=clean.time + 100), start=105, stop="110") == clean.temp[10:21].tolist()
    assert kept(clean[["heater", "temp"]], dt=0.1, start=0.3, stop=0.7) == clean.temp[3:8].tolist()
    assert kept(clean.assign(time=EVENING), start=300) == clean.temp[5:].tolist()
    assert kept(clean.assign(time=EVENING), stop="2024-05-01") == clean.temp[:10].tolist()
    wild = clean.assign(time=np.r_[np.sort(np.random.default_rng(0).uniform(0, 20, 40)), 20:30:0.5])
    assert kept(wild, start=20) == clean.temp[40:].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 99}, "runs from 0 to 29.5"),
        ({"start": 9, "stop": 3}, "fewer than two"),
        ({"start": "2024-05-01"}, "holds no dates"),
        ({"stop": "noon"}, "must be a number, a date"),
        ({"stop": [1]}, "must be a number, a date"),
        ({"start": np.nan}, "start"),
        ({"hold": "heatr"}, "no column 'heatr' for hold"),
        ({"u_before": [1, 2]}, "u_before"),
    ],
)
def test_bad_options_are_named(options, message, clean):
    with pytest.raises(ParsidError, match=re.escape(message)):
        Data.from_frame(clean, "heater", "temp", **options)


def test_the_level_before_the_record_reaches_the_data(clean, write):
    assert parsid.read(write(clean.to_csv()), "heater", "temp", u_before=0).u_before == [0]
    assert Data.from_frame(clean, "heater", "temp", u_before=[2.5]).u_before == [2.5]


@pytest.mark.parametrize(
    "names",
    [
        ["time", "signal", "value"],
        ["time", "sensor", "value"],
        ["time", "name", "state", "temp"],
        ["time", "fan", "pump", "pump time", "temp"],
        ["t", "heater", "t1", "temp"],
        ["timestamp", "heater", "time", "temp"],
    ],
)
def test_ordinary_tables_are_not_taken_for_long_ones_or_for_several_clocks(names, clean):
    k = np.arange(60)
    odd = {"name": np.where(k < 30, "a", "b"), "pump time": k // 3, "t1": 20 + 0.1 * k}
    odd |= dict.fromkeys(("time", "t", "timestamp"), clean.time) | {names[-1]: clean.temp}
    frame = pd.DataFrame({name: odd.get(name, k // 10 % 3) for name in names})
    for data in (Data.from_frame(frame), Data.from_frame(frame, outputs=len(names) - 1)):
        assert data.dt == 0.5
        assert_array_equal(data.y[:, -1], clean.temp)


def test_the_column_of_values_of_several_tags_is_no_signal():
    k = np.arange(20.0)
    with pytest.raises(ParsidError, match=r"no column 'value'.*'u', 'y'"):
        Data.from_frame(long(u=(k, k), y=(k, -k)).sort_values("time"), outputs="value")


def test_a_fault_in_a_long_table_is_named_with_its_line(write):
    lines = [f"{k // 5},T{k % 5},{'1O.5' if k == 4001 else k}" for k in range(5000)]
    path = write("time,tag,value\n" + "\n".join(lines))
    assert len(parsid.read(path, "T0", "T2")) == 1000
    with pytest.raises(ParsidError, match=r"'1O\.5' in column 'T1', line 4003"):
        parsid.read(path, "T0", "T1")


def test_a_fast_input_that_mostly_stands_still_is_averaged_on_the_outputs_grid():
    rng, k = np.random.default_rng(0), np.arange(3000)
    u = rng.choice([0, 50.0], 100).repeat(30) + rng.normal(size=3000)
    y = parsid.Model(0.98, 0.014, 1, 0).simulate(u)[:, 0]
    data = aligned(long(u=(k, u), y=(k[::10], y[::10])))
    assert data.dt == 10 and not data.has_gaps
    assert parsid.subspace(data, order=1).gain() == pytest.approx(0.7, rel=1e-3)


def test_a_first_row_without_a_number_is_not_the_header_of_a_long_table(write):
    k = np.arange(30.0)
    text = (
        long(u=(k, np.sin(k)), y=(k, np.cos(k))).to_csv(index=False).replace("0.0,u,0.0", "0.0,u,Configure")
    )
    assert_array_equal(parsid.read(write(text), "u", "y").u[:, 0], np.r_[np.nan, np.sin(k[1:])])


def test_tags_that_differ_only_in_case_are_pointed_out():
    k = np.arange(30.0)
    with pytest.warns(ParsidWarning, match="Took 'Y' for another tag"):
        assert len(aligned(long(u=(k, k), y=(k, k), Y=(k[:2], k[:2])))) == 30
