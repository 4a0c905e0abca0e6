import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Model, ParsidError
from parsid.models._base import KINDS

RELEASED = Path(__file__).parents[1] / "released"
numbers = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(numbers, min_size=9, max_size=9), st.text(min_size=1), st.booleans())
def test_a_model_returns_bit_for_bit(tmp_path_factory, values, name, has_input):
    a, b, c, d, k, u0, y0, noise, entry = values
    inputs = (
        {"B": b, "D": d, "u_offset": u0, "covariance": np.full((4, 4), entry)} if has_input else {"B": None}
    )
    info = {"values": np.array([entry, np.nan]), "nested": {"count": np.int64(3), "pair": (1, 2)}}
    model = Model(
        A=a, C=c, K=k, y_offset=y0, noise_covariance=noise, output_names=[name], info=info, **inputs
    )
    path = tmp_path_factory.mktemp("models") / "m.json"
    model.save(path)
    loaded = parsid.load(path)
    for field in Model._fields:
        was, now = getattr(model, field), getattr(loaded, field)
        assert (
            (was.shape, was.tobytes()) == (now.shape, now.tobytes())
            if isinstance(was, np.ndarray)
            else was == now
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer parsid"),
        ({"kind": "os.system"}, "newer parsid"),
        ({"version": "one"}, "damaged"),
        ({"format": "other"}, "not a parsid model"),
        ({"A": [[1, 2]]}, "damaged: A must be square"),
        ({"B": {"a": 1}}, "damaged: B must be"),
        ({"K": None}, "damaged: K is null"),
        ({"dt": -1}, "damaged: dt"),
        ({"info": 3}, "damaged: info"),
        ({"dt": 10**400}, "is damaged"),
        ({"A": [[10**400]]}, "is damaged"),
        ({"disturbance": {"c": [[2]], "d": [[1]]}}, "is damaged"),
        ({"disturbance": {"c": [[1]]}}, "is damaged"),
        ({"disturbance": {"c": None, "d": 1}}, "is damaged"),
    ],
)
def test_a_changed_file_is_explained(tmp_path, change, message):
    path = tmp_path / "m.json"
    Model(0.8, 1, 1).save(path)
    path.write_text(json.dumps({**json.loads(path.read_text()), **change}))
    with pytest.raises(ParsidError, match=message):
        parsid.load(path)


@pytest.mark.parametrize("content", [b"", b'{"format": "parsid-mo', b"\x80\x04\x95", b"[" * 100_000])
def test_a_broken_file_is_explained(tmp_path, content):
    (tmp_path / "m.json").write_bytes(content)
    with pytest.raises(ParsidError, match="not valid JSON"):
        parsid.load(tmp_path / "m.json")


def test_an_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    Model(0.8, 1, 1).save(tmp_path / "m.json")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Model(0.1, 1, 1).save(tmp_path / "m.json")
    assert parsid.load(tmp_path / "m.json").A.item() == 0.8
    assert os.listdir(tmp_path) == ["m.json"]


def test_missing_paths_are_named(tmp_path):
    with pytest.raises(ParsidError, match="Cannot read"):
        parsid.load(tmp_path / "absent.json")
    with pytest.raises(ParsidError, match="Cannot write"):
        Model(0.8, 1, 1).save(tmp_path / "absent" / "m.json")


def test_only_format_1_may_lack_the_disturbance(tmp_path):
    old = RELEASED / "version_1_linear.json"
    assert parsid.load(old).disturbance is None
    (tmp_path / "m.json").write_text(json.dumps({**json.loads(old.read_text()), "version": 2}))
    with pytest.raises(ParsidError, match="is damaged: it lacks disturbance"):
        parsid.load(tmp_path / "m.json")


def test_format_2_opens_whole(tmp_path):
    path = RELEASED / "version_2_linear.json"
    model = parsid.load(path)
    assert (model.disturbance, model.delay) == (parsid.Disturbance([1, -0.5], [1, -1]), (1,))
    model.save(tmp_path / "again.json")
    again, pinned = (json.loads(file.read_text()) for file in (tmp_path / "again.json", path))
    assert all(again[name] == pinned[name] for name in pinned.keys() - {"version"})


def test_a_subclass_with_its_own_kind_and_fields_returns(tmp_path, request):
    request.addfinalizer(lambda: KINDS.pop("lag"))

    class Lag(Model):
        _kind, _fields = "lag", ("pole", "disturbance")

        def __init__(self, pole, disturbance=None):
            super().__init__(pole, 1, 1, disturbance=disturbance)
            self.pole = pole

    Lag(0.5, parsid.Disturbance(d=[1, -1])).save(tmp_path / "m.json")
    loaded = parsid.load(tmp_path / "m.json")
    assert (type(loaded), loaded.pole, loaded.with_delay(3).disturbance.d.tolist()) == (Lag, 0.5, [[1, -1]])


def test_state_names_outlive_dead_time_and_reduction(tmp_path):
    model = Model(np.diag([0.5, 0.8]), [1, 1], [1, 1], info={"states": ["a", "b"]})
    for changed in (model.with_delay(2), model.reduce(1)):
        changed.save(tmp_path / "m.json")
        assert parsid.load(tmp_path / "m.json").info["states"] == ["a", "b"]
