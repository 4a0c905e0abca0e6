"""Programs and files made with a released parsid keep working. ``interface.json`` is that of 8e1d454."""

import json
from pathlib import Path

import numpy as np
import pytest

import parsid
from tests.released import surface

RELEASED = json.loads(surface.RECORD.read_text(encoding="utf-8"))


def accepts_old_calls(old, new):
    """Old positions are kept, old keywords are known, and nothing that could be left out is now needed."""

    def positional(arguments):
        return [each.rstrip("=") for each in arguments if each[0] != "*"]

    def needed(arguments):
        return {each.lstrip("*") for each in arguments if not each.endswith("=") and each[:2] not in "...**"}

    return (
        positional(new)[: len(positional(old))] == positional(old)
        and {each.strip("*=") for each in old} <= {each.strip("*=") for each in new}
        and needed(new) <= needed(old)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a", "b=", "c=", "*d="], True),
        (["b=", "a", "*c="], False),
        (["a", "b", "*c="], False),
        (["a", "b="], False),
        (["a", "b=", "*c=", "*d"], False),
    ],
)
def test_the_comparison_sees_breaks(new, accepted):
    assert accepts_old_calls(["a", "b=", "*c="], new) == accepted


def test_names_and_arguments():
    now = surface.names()
    assert not RELEASED["names"].keys() - now.keys()
    called = {name: old for name, old in RELEASED["names"].items() if old is not None}
    assert not [name for name, old in called.items() if not accepts_old_calls(old, now[name])]


@pytest.mark.parametrize("part", ["attributes", "flags", "json_fields"])
def test_nothing_is_taken_away(part):
    now = getattr(surface, part)()
    assert not [(key, item) for key, old in RELEASED[part].items() for item in old if item not in now[key]]


@pytest.mark.parametrize(
    ("kind", "u", "y"), [("linear", 4, [20, 20, 22, 23.6]), ("quadratic", 1, [0, 1, 1.25, 1.234375])]
)
def test_format_1_opens_whole_and_saves_again(kind, u, y, tmp_path):
    path = Path(__file__).with_name(f"version_1_{kind}.json")
    parsid.load(path).save(tmp_path / "again.json")
    fields = json.loads(path.read_text(encoding="utf-8"))
    for model in map(parsid.load, (path, tmp_path / "again.json")):
        for name in fields.keys() - {"format", "version", "kind"}:
            np.testing.assert_equal(getattr(model, name), fields[name])
        np.testing.assert_allclose(model.simulate([u] * 4)[:, 0], y)
