"""The manual's examples run, its links resolve, and everything public is documented."""

import importlib
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = ["", ".control", ".design", ".filtering", ".plants", ".plot", ".report", ".solvers"]


def blocks(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_runs_and_shows_something(script, tmp_path, monkeypatch, capsys, data_file):
    if "PARSID_DATA" in script.read_text(encoding="utf-8"):
        data_file("daisy/dryer.dat")
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text(encoding="utf-8")
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.is_file(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


@pytest.mark.parametrize("package", PACKAGES)
def test_everything_public_has_a_docstring_and_functions_an_example(package):
    module = importlib.import_module(f"parsid{package}")
    for name in module.__all__:
        item = getattr(module, name)
        assert item.__doc__, name
        assert ">>>" in item.__doc__ or not inspect.isfunction(item), name
        if inspect.isclass(item):
            for member, function in inspect.getmembers(item, inspect.isfunction):
                assert member.startswith("_") or inspect.getdoc(function), f"{name}.{member}"
