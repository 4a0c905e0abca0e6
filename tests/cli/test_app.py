"""What every command shares."""

from importlib.metadata import version

import pytest

from parsid.cli import main
from parsid.cli._options import Source


def exit_code(*words):
    with pytest.raises(SystemExit) as stop:
        main(words)
    return stop.value.code


def test_version_and_short_help(capsys):
    assert exit_code("--version") == 0
    assert capsys.readouterr().out == f"parsid {version('parsid')}\n"
    assert exit_code("fit", "-h") == 0


def test_lack_of_memory_is_a_message(capsys, monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(Source, "read", exhaust)
    assert exit_code("fit", "run.csv") == 1
    assert "Out of memory" in capsys.readouterr().err
