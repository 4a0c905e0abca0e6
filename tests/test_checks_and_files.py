"""Argument checks and safe writing."""

import os

import numpy as np
import pytest

from parsid import ParsidError, _checks
from parsid._files import atomic_write, check_outputs, spreadsheet_text


@pytest.mark.parametrize("value", [0, 2.5, True, "3", None, 11])
def test_only_whole_numbers_in_range_pass(value):
    assert _checks.integer(np.int32(3), "order", most=10) == 3
    with pytest.raises(ParsidError, match="order must be a whole number from 1 to 10"):
        _checks.integer(value, "order", most=10)


def test_a_misspelt_choice_gets_a_suggestion():
    assert _checks.choice("MOESP", "method", ["moesp"]) == "moesp"
    with pytest.raises(ParsidError, match="Did you mean 'moesp'"):
        _checks.choice("mosep", "method", ["cva", "moesp"])


def test_outputs_never_replace_inputs_or_each_other(tmp_path):
    source = tmp_path / "run.csv"
    source.write_text("1")
    (tmp_path / "link.csv").symlink_to(source)
    for outputs, message in [
        ([tmp_path / "link.csv"], "is an input"),
        ([tmp_path / "a", tmp_path / "a"], "two outputs"),
        ([tmp_path], "is a folder"),
        ([tmp_path / "absent" / "a"], "does not exist"),
    ]:
        with pytest.raises(ParsidError, match=message):
            check_outputs(outputs, [source])


def test_rewriting_keeps_the_permissions(tmp_path):
    path = tmp_path / "private.txt"
    path.touch(0o600)
    with atomic_write(path) as file:
        file.write("new")
    assert (path.read_text(), os.stat(path).st_mode & 0o777) == ("new", 0o600)


def test_formulas_stay_text():
    assert [spreadsheet_text(name) for name in ("=1+1", "@a", "temp")] == ["'=1+1", "'@a", "temp"]
