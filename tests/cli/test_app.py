"""What every command shares."""

import pytest

import parsid
from parsid.cli import main
from parsid.cli._options import Source


def exit_code(*words):
    with pytest.raises(SystemExit) as stop:
        main(words)
    return stop.value.code


def test_version_and_short_help(capsys):
    assert exit_code("--version") == 0
    assert capsys.readouterr().out == f"parsid {parsid.__version__}\n"
    assert exit_code("fit", "-h") == 0


def test_lack_of_memory_is_a_message(capsys, monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(Source, "read", exhaust)
    assert exit_code("fit", "run.csv") == 1
    assert "Out of memory" in capsys.readouterr().err


def test_a_bad_value_is_named_by_its_flag(tmp_path, capsys):
    parsid.ProcessModel(2, [5], 1).save(model := tmp_path / "model.json")
    with pytest.raises(SystemExit):
        main(["tune", str(model), "--max-sensitivity", "0.5"])
    assert capsys.readouterr().err.startswith("Error: --max-sensitivity must ")
