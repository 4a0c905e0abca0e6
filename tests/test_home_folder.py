"""A ~ that no shell has expanded means the same file to whatever reads, guards or writes it."""

import pytest

import parsid
from parsid.export import export_model

MODEL = parsid.Model(0.8, 1, 1, 0)


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("home", "here"):
        (tmp_path / name).mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "here")
    return tmp_path / "home"


def test_a_model_loads_from_where_it_was_saved(home):
    MODEL.save("~/model.json")
    assert (home / "model.json").exists()
    assert parsid.load("~/model.json").A.item() == 0.8


def test_an_export_makes_its_folder_at_home(home):
    assert export_model(MODEL, "~/c") == [home / "c" / f"model{end}" for end in (".h", ".c", "_example.c")]
    assert not any((home.parent / "here").iterdir())


def test_an_export_keeps_the_users_own_source(home):
    (home / "model.c").write_text("mine")
    with pytest.raises(parsid.ParsidError, match="is no export of parsid's"):
        export_model(MODEL, "~")
    assert (home / "model.c").read_text() == "mine"
