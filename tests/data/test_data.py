import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Data, ParsidError
from parsid.data._excitation import excitation_order

VALUES = [3, 1, 4, 1, 5]


@pytest.mark.parametrize(
    "given_as", [list, tuple, np.array, pd.Series, lambda v: np.array(v)[:, None], lambda v: pd.array(v)]
)
def test_every_array_like_gives_a_float_column(given_as):
    data = Data(given_as(VALUES), given_as(VALUES))
    assert data.u.dtype == float
    assert data.u.tolist() == data.y.tolist() == [[value] for value in VALUES]


def test_masks_and_pandas_gaps_are_missing_samples():
    data = Data(np.ma.array([1, 2], mask=[0, 1]), pd.Series([None, 1], dtype="Int64", name="temp"))
    assert np.isnan([data.u[1, 0], data.y[0, 0]]).all()
    assert data.output_names == ("temp",)


@pytest.mark.parametrize(
    ("u", "y", "options", "message"),
    [
        (None, np.zeros((1, 200)), {}, r"\(200, 1\)"),
        ([1, 2], [1, 2, 3], {}, "2 samples and y has 3"),
        (None, [1, np.inf], {}, "inf at index 1"),
        (None, [1j, 2], {}, "complex"),
        (None, ["a"], {}, "real numbers"),
        (None, [], {}, "empty"),
        ([1], None, {}, r"Data\(None, y\)"),
        (None, [1], {"dt": 0}, "dt must be"),
        (None, np.zeros((3, 2)), {"output_names": ["a", "a"]}, "repeat"),
        (None, np.zeros((300, 200)), {}, "limit of 128"),
    ],
)
def test_bad_arrays_are_explained(u, y, options, message):
    with pytest.raises(ParsidError, match=message):
        Data(u, y, **options)


def test_data_and_its_slices_own_their_samples():
    y = np.arange(5.0)
    data = Data(None, y)
    data[1:3].y[:] = -1
    y[:] = 0
    assert data.y[:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("index", [3, slice(None, None, 2), slice(4, 2)])
def test_only_plain_slices_are_allowed(index):
    with pytest.raises(ParsidError):
        Data(None, VALUES)[index]


@given(st.lists(st.integers(2, 30), min_size=1, max_size=5))
def test_merged_runs_stay_apart_and_split_run_by_run(lengths):
    merged = parsid.merge(*(Data(np.full(n, i), np.arange(n)) for i, n in enumerate(lengths)))
    assert [len(run) for run in merged.runs] == lengths
    assert [run.u[0, 0] for run in merged.runs] == list(range(len(lengths)))
    assert np.array_equal(merged.time, merged.y[:, 0])
    first, rest = merged.split(0.5)
    assert [len(a) + len(b) for a, b in zip(first.runs, rest.runs, strict=True)] == lengths


def test_merge_matches_channels_by_name():
    one = Data([[1, 2]] * 3, [0] * 3, input_names=["a", "b"])
    other = Data([[2, 1]] * 3, [0] * 3, input_names=["b", "a"])
    assert parsid.merge(one, other).u.tolist() == [[1, 2]] * 6


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Data([1], [1], 2.0), "sample time"),
        (Data(None, [1]), "0 inputs"),
        (Data([1], [1], output_units=["K"]), "one unit"),
        ([1], "Expected Data"),
    ],
)
def test_merge_refuses_runs_that_do_not_belong_together(other, message):
    with pytest.raises(ParsidError, match=message):
        parsid.merge(Data([1], [1], output_units=["degC"]), other)


def test_excitation_order_matches_theory():
    k, noise = np.arange(300)[:, None], np.random.default_rng(0).standard_normal((300, 1))
    signals = [
        np.ones((300, 1)),
        np.hstack([noise, 2 * noise]),
        np.sin(0.3 * k),
        np.sin(k) + np.sin(2 * k),
        noise,
    ]
    assert [excitation_order([u], 10) for u in signals] == [0, 0, 2, 4, 10]
    assert excitation_order([1.0 * (k > 0)], 10) == 10


def test_times_dates_and_numbers_in_the_wrong_place_are_named():
    with pytest.raises(ParsidError, match="whole samples"):
        Data(None, range(10))[0.5:2.0]
    with pytest.raises(ParsidError, match="holds dates"):
        Data(np.arange(3).astype("datetime64[D]"), range(3))
    with pytest.raises(ParsidError, match="notes must be strings"):
        Data(None, range(3), notes=3)


def test_the_level_before_the_record_stays_with_the_start_of_its_run():
    names = {"input_names": ["a", "b"]}
    first = Data(np.ones((10, 2)), range(10), u_before=[1, 2], **names)
    swapped = Data(np.ones((4, 2)), range(4), u_before=[4, 3], input_names=["b", "a"])
    assert (first[:5].u_before.tolist(), first[1:].u_before, first.split(0.5)[1].u_before) == (
        [1, 2],
        None,
        None,
    )
    merged = parsid.merge(first, first[2:], swapped)
    np.testing.assert_array_equal(merged.u_before, [[1, 2], [np.nan, np.nan], [3, 4]])
    assert merged.runs[2].u_before.tolist() == [3, 4]
    with pytest.raises(ParsidError, match="no input"):
        Data(None, [1, 2], u_before=0)
