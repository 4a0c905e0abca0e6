import json
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Model, ParsidError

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
        ({"version": 2}, "newer parsid"),
        ({"kind": "os.system"}, "newer parsid"),
        ({"version": "one"}, "damaged"),
        ({"format": "other"}, "not a parsid model"),
        ({"A": [[1, 2]]}, "damaged: A must be square"),
        ({"B": {"a": 1}}, "damaged: B must be"),
        ({"K": None}, "damaged: K is null"),
        ({"dt": -1}, "damaged: dt"),
        ({"info": 3}, "damaged: info"),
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
