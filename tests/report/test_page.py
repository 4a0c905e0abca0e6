import base64
import html
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

import parsid
from parsid.cli._app import main
from parsid.report import build
from tests.support import FIRST_ORDER, experiment

INPUT, OUTPUT = "it's $HOME {{7*7}}", "<script>alert(1)</script> 温度"
FIT = ["fit", "my run.csv", "-u", INPUT, "-y", OUTPUT, "--max-order", "2", "--refine"]


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


def block(page, name):
    return html.unescape(re.search(f'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1])


def pictures(page):
    return dict(re.findall(r'<img alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)"', page))


def rebuilt(page):
    scope = {}
    exec(block(page, "source"), scope)
    return scope["model"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A file with awkward names whose time runs backwards, with the model and report made from it."""
    path, data = tmp_path_factory.mktemp("report"), experiment(noise=0.1)
    table, header = np.column_stack([data.time, data.u, data.y])[::-1], f"time,{INPUT},{OUTPUT}"
    np.savetxt(path / "my run.csv", table, delimiter=",", header=header, comments="", encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        assert run(*FIT, "--save", "m.json", "--report", "r.html") == 0
    return path


@pytest.fixture
def page(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return Path("r.html").read_text(encoding="utf-8")


def test_the_page_opens_with_the_verdict_and_has_every_part(page):
    parts = ["<h1>Good enough", "held-out data", "<img", "Matrices", "time ran backwards", "Repeat this run"]
    places = [page.index(part) for part in parts]
    assert places == sorted(places) and len(pictures(page)) == 7


def test_the_page_refers_to_nothing_outside_itself(page):
    assert not re.search(r"https?:|href=|url\(|@import|src=\"(?!data:)", page)


def test_names_stay_text_in_the_page_and_its_pictures(page):
    assert "<script" not in page and OUTPUT in html.unescape(page) and INPUT in html.unescape(page)
    drawing = ElementTree.fromstring(base64.b64decode(pictures(page)["Step response"]))
    assert f"step on {INPUT}" in drawing.itertext() and not drawing.findall(".//{*}script")


def test_the_command_and_the_python_repeat_the_model(page):
    words, model = shlex.split(block(page, "command")), parsid.load("m.json")
    assert words == ["parsid", *FIT, "--save", "m.json", "--report", "r.html"]
    assert np.array_equal(rebuilt(page).step(20), model.step(20)) and rebuilt(page).output_names == (OUTPUT,)


def test_validate_reports_too_and_its_command_survives_a_leading_dash(page, capsys):
    shutil.copy("my run.csv", "-b.csv")
    assert run("validate", "--report", "v.html", "--json", "--horizon", "2", "--", "m.json", "-b.csv") == 0
    first = json.loads(capsys.readouterr().out)
    assert first["verdict"]["grade"] == "good" and "2-step prediction" in first["verdict"]["summary"]
    words = shlex.split(block(Path("v.html").read_text(encoding="utf-8"), "command"))
    assert words[:4] == ["parsid", "validate", "m.json", "./-b.csv"]
    assert set(words[4:]) == {"--report", "v.html", "--json", "--horizon", "2"}


@pytest.mark.parametrize("target", ["my run.csv", "nowhere/r.html"])
def test_a_report_that_cannot_be_written_is_refused_before_fitting(page, capsys, target):
    before = Path("my run.csv").read_bytes()
    assert run(*FIT, "--report", target) == 1
    assert not capsys.readouterr().out and Path("my run.csv").read_bytes() == before


def test_the_terminal_verdict_loads_neither_matplotlib_nor_jinja(page):
    script = (
        "import atexit, sys; from parsid.cli import main;"
        "atexit.register(lambda: print({'matplotlib', 'jinja2'} & set(sys.modules))); main()"
    )
    words = [sys.executable, "-c", script, "validate", "m.json", "my run.csv"]
    *_, summary, loaded = subprocess.run(words, capture_output=True, check=True).stdout.splitlines()
    assert summary.startswith(b"Good enough: VAF") and loaded == b"set()"


@pytest.mark.parametrize(
    ("model", "count"),
    [
        (FIRST_ORDER.with_delay(30), 6),
        (parsid.Model(0.8, None, 1, K=0.8), 5),
        (parsid.QuadraticModel(0.5, 1, 1, F=-0.01, terms=[(0, 0)]), 2),
    ],
    ids=["dead time", "no input", "quadratic"],
)
def test_each_kind_of_model_gets_the_plots_that_apply_and_is_rebuilt_exactly(model, count):
    data = experiment(model, noise=0.1)
    report = build(model, data)
    assert len(pictures(report.html)) == count and "Repeat this run" not in report.html
    assert np.array_equal(rebuilt(report.html).predict(data), model.predict(data))
    assert html.unescape(re.search('srcdoc="([^"]*)"', report._repr_html_())[1]) == report.html


def test_chromium_shows_the_verdict_first_and_draws_the_plots(page, folder, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom --window-size=900,1400"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    files = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    words = [browser, *flags.split(), *files, (folder / "r.html").as_uri()]
    document = subprocess.run(words, capture_output=True, check=True, timeout=180).stdout.decode()
    assert "<h1>Good enough</h1>" in document and "<script" not in document
    pixels = 255 * imread(tmp_path / "page.png")[..., :3]
    green, blue = ((abs(pixels - colour) < 12).all(axis=2) for colour in ([23, 105, 47], [31, 119, 180]))
    assert green[:150].sum() > 500 and blue[400:].sum() > 200  # the verdict, and the model's curve
