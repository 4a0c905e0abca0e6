"""Both branches of what differs on Windows. Its C runtime is stood in for, so they run on any system."""

import errno
import os
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from parsid import _platform

WORDS = ["parsid", "fit", "R&D.csv", "-u", "T>5", "-y", "a,b", "C:\\my logs\\", 'say "hi"', ""]


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(_platform, "WINDOWS", True)


def test_a_posix_shell_gets_the_words_back(monkeypatch):
    monkeypatch.setattr(_platform, "WINDOWS", False)
    assert shlex.split(_platform.command_line(WORDS)) == WORDS
    assert _platform.shell_arguments(["*"]) == ["*"]


def test_windows_quotes_what_its_shells_would_act_on(windows):
    expected = r'parsid fit "R&D.csv" -u "T>5" -y "a,b" "C:\my logs\\" "say ""hi""" ""'
    assert _platform.command_line(WORDS) == expected


def test_windows_expands_stars_but_not_brackets(windows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("run1.csv", "run[1].csv"):
        Path(name).touch()
    words = ["run[1].csv", "run[1]*", "*.csv", "none*", "temp [C]"]
    expected = ["run[1].csv", "run[1].csv", "run1.csv", "run[1].csv", "none*", "temp [C]"]
    assert _platform.shell_arguments(words) == expected


def test_a_lock_keeps_out_others_until_its_file_is_closed(tmp_path):
    with open(tmp_path / "a", "a+b") as second:
        with open(tmp_path / "a", "a+b") as first:
            assert _platform.try_lock(first) and not _platform.try_lock(second)
        assert _platform.try_lock(second)


@pytest.mark.parametrize(("code", "granted"), [(None, True), (errno.EACCES, False), (errno.EINVAL, True)])
def test_windows_locks_a_byte_beyond_the_contents(code, granted, windows, tmp_path, monkeypatch):
    places = []

    def locking(descriptor, mode, count):
        places.append(os.lseek(descriptor, 0, os.SEEK_CUR))
        if code:
            raise OSError(code, "refused")

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    (tmp_path / "a").write_bytes(b"journal")
    with open(tmp_path / "a", "rb") as file:
        assert _platform.try_lock(file) == granted
        assert file.read() == b"journal" and places[0] > 10**9
