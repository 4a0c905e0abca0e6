"""The workbench in headless Chromium, and its server."""

import http.client
import io
import json
import re
import shlex
import zipfile

import numpy as np
import pytest

import parsid
from parsid.cli import main
from tests.app.workbench import WorkbenchDriver, chromium, served


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    pytest.importorskip("nicegui")
    folder = tmp_path_factory.mktemp("working_folder")
    with served(folder, write(folder / "given.csv", "t,u,y", *lag()).name) as running:
        yield running


@pytest.fixture(scope="module")
def browser(server):
    pytest.importorskip("playwright")
    if chromium() is None:
        pytest.skip("Chromium is not on PATH")
    with WorkbenchDriver.opened(server.address) as driver:
        driver.shows_file("given.csv")
        yield driver


@pytest.fixture
def user(browser, server):
    """The driver. Afterwards, the page must have raised nothing and asked nothing of anyone else."""
    browser.actions = 0
    yield browser
    own = (server.address, server.address.replace("http", "ws"), f"blob:{server.address}", "data:")
    assert browser.requests
    assert [url for url in browser.requests if not url.startswith(own)] == []
    assert browser.errors == []
    assert "Traceback" not in server.log.read_text()


def run(line):
    with pytest.raises(SystemExit) as end:
        main(shlex.split(line)[1:])
    assert not end.value.code


def gain(user, name):
    return float(user.sees(re.compile(f"^{name} = ")).split("=")[1])


def test_the_example_from_dragging_to_downloads_and_the_commands_that_repeat_it(user, tmp_path, monkeypatch):
    user.press("Simulated example")
    user.shows_file("simulated_heater.csv")
    user.drag(0.05, 0.6)
    user.sees("The green stretch is used")
    user.press("Choose for validation")
    user.drag(0.65, 0.95)
    user.sees("judged on the orange one")
    labels = [f"{name} {end}" for name in ("Fitting", "Validation") for end in ("from", "to")]
    ends = [float(user.page.get_by_label(label).input_value()) for label in labels]
    assert ends == pytest.approx(798 * np.array([0.05, 0.6, 0.65, 0.95]), abs=4)

    first = user.fit()
    user.sees(re.compile(r"Good enough: VAF 9\d.* on the validation stretch"))
    user.select("Method", "process")
    user.sees("The one for a step test")
    user.press("Fit")
    user.sees(f"Model {first + 1}.")
    assert len(user.chart("Measured and modelled", "drawn.series.length == 3")["dataset"]) == 3
    user.press(f"Plot model {first}", "checkbox")
    assert len(user.chart("Step response", "drawn.series.length == 1")["dataset"]) == 1

    user.press("PID", "tab")
    usual = gain(user, "ki")
    user.page.locator(".q-slider__marker-labels").get_by_text("aggressive").click(force=True)
    user.page.get_by_text(f"ki = {usual:.4g}").wait_for(state="detached")
    assert gain(user, "ki") > 1.5 * usual
    user.press("PID")
    shown = [gain(user, name) for name in ("kd", "ki", "kp")]

    user.press("Save", "tab")
    user.enter("Highest input", "100")
    user.sees("--u-max 100")
    files = {name: user.download(name) for name in ("Model", "Report", "Model in C", "PID in C")}
    (tmp_path / "simulated_heater.csv").write_bytes(user.download("Simulated data"))
    user.press("Copy")
    user.sees("Copied")
    lines = user.page.evaluate("navigator.clipboard.readText()").splitlines()
    assert [line.split()[1] for line in lines] == ["fit", "validate", "export", "tune", "export"]
    assert b"Good enough" in files["Report"] and b"--method process" in files["Report"]

    monkeypatch.chdir(tmp_path)
    for line in lines:
        run(line.replace("--report report.html", ""))
    assert json.loads(files["Model"]) == json.loads((tmp_path / "model.json").read_bytes())
    pid = parsid.tune_pid(parsid.load("model.json"), "pid", 2.0)
    assert shown == pytest.approx([pid.kd, pid.ki, pid.kp], rel=1e-3)
    for name, folder in (("Model in C", "model_c"), ("PID in C", "pid_c")):
        archive = zipfile.ZipFile(io.BytesIO(files[name]))
        written = {path.name: path.read_bytes() for path in (tmp_path / folder).iterdir()}
        assert {member: archive.read(member) for member in archive.namelist()} == written


@pytest.mark.parametrize(
    ("name", "loop", "gains"),
    [("heater_step.csv", "c2 → c3", (3, 30)), ("tank_level_step.mat", "PumpeRechts → NiveauTank2", (1, 10))],
)
def test_a_step_test_gets_to_pid_gains_in_six_actions(user, data_file, name, loop, gains):
    user.open(data_file(f"lab/{name}"))
    user.fit()
    assert loop in user.chart("Step response")["title"][0]["text"]
    user.press("PID", "tab")
    user.press("PID")
    assert gain(user, "kd") >= 0 and gain(user, "ki") > 0
    assert gains[0] < gain(user, "kp") < gains[1]
    assert user.actions <= 6


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), fmt="%.8g", delimiter=",", header=header, comments="")
    return path


def lag(samples=120):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=samples // 4), 4)
    y = parsid.Model(0.8, 1, 1, 0).simulate(u)[:, 0] + 0.05 * rng.normal(size=samples)
    return np.arange(samples), u, y


def test_a_bad_file_gets_the_control_that_settles_it_and_loses_nothing(user, server, tmp_path):
    user.open(write(tmp_path / "good.csv", "t,u,y", *lag()))
    user.select("Method", "subspace")
    number = user.fit()
    user.pick(write(tmp_path / "short_header.csv", "t,u", *lag(), lag()[2] ** 2, lag()[2] ** 3))
    message = user.page.get_by_role("alert").filter(has_text="names 2 columns")
    assert message.inner_text().startswith("short_header.csv: Line 1")
    user.visit(server.address)
    user.shows_file("good.csv")
    user.enter("Header line", "none")
    user.press("Try again")
    user.sees("--header-line takes a whole number")
    user.enter("Header line", "0")
    user.press("Try again")
    user.shows_file("short_header.csv")
    assert message.count() == 0
    user.press("Models", "tab")
    assert user.page.locator(".model.selected").inner_text().split()[:2] == [f"{number}:", "subspace"]


def test_a_dropped_file_s_names_stay_text(user, tmp_path):
    u, y, name = "<img src=x onerror=alert>", "{a|<b>y</b>} ${y}", "<i>log&amp;.csv"
    text = write(tmp_path / "log.csv", f"t,{u},{y}", *lag()).read_text()
    script = """([name, text]) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([text], name));
        document.querySelector(".view").dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
    }"""
    user.page.evaluate(script, [name, text])
    user.sees(u)
    titles = [title["text"] for title in user.chart("Signals", "drawn.title[0].text[0] == '{'")["title"]]
    assert titles == [f"{y}: output", f"{u}: input"]
    user.select("Method", "subspace")
    user.fit()
    user.sees(f"{u} -> {y}")
    assert user.page.locator(".bench img, .bench b, .bench i:not(.q-icon)").count() == 0
    user.press("Save", "tab")
    assert shlex.split(user.sees("parsid fit"))[3:7] == ["-u", u, "-y", y]


def test_the_list_of_methods_stays_open_while_a_file_arrives(user, tmp_path):
    user.page.get_by_label("Method", exact=True).click()
    user.page.locator("input[type=file]").set_input_files(write(tmp_path / "late.csv", "t,u,y", *lag()))
    user.shows_file("late.csv")
    user.page.get_by_role("option", name="process", exact=True).click(timeout=10_000)
    user.sees("The one for a step test")


def test_a_long_file_is_thinned_and_its_fit_can_be_cancelled(user, tmp_path):
    t, u, y = lag(40_000)
    y[12_345] = 99
    user.open(write(tmp_path / "long.csv", "t,u,y", t, u, y))
    values = user.chart("Signals", "drawn.xAxis[0].max == 39999")["dataset"][0]["source"]["value"]
    assert len(values) <= 3000 and max(values) == 99
    user.press("Zoom")
    user.drag(0.3, 0.32)
    near = user.chart("Signals", "drawn.xAxis[0].min > 0")["dataset"][0]["source"]
    assert set(np.diff(near["t"])) == {1} and near["value"][near["t"].index(12_345)] == 99

    user.press("Output", within=user.page.get_by_role("group", name="y", exact=True))
    user.press("Fit")
    user.sees("Mark at least one signal as an output")
    user.press("Output", within=user.page.get_by_role("group", name="y", exact=True))
    user.select("Method", "nonlinear")
    user.press("Fit")
    user.page.get_by_role("status").locator(".hint").filter(has_text=re.compile(r"\w")).wait_for()
    user.press("Cancel")
    user.page.get_by_role("button", name="Fit", exact=True).wait_for()
    user.press("Models", "tab")
    user.page.locator(".models, .welcome").wait_for()
    assert user.page.locator(".model", has_text="long.csv").count() == 0


UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
}


@pytest.mark.parametrize(
    ("method", "path", "usual", "status"),
    [
        ("GET", "/", {}, 200),
        ("POST", "/_nicegui/client/none/upload/0", {}, 404),
        ("GET", "/_nicegui_ws/socket.io/?EIO=4&transport=websocket", UPGRADE, 101),
    ],
    ids=["page", "upload", "websocket"],
)
def test_only_the_page_s_own_origin_and_host_are_answered(server, method, path, usual, status):
    def answer(headers):
        connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
        try:
            connection.request(method, path, headers=usual | headers)
            return connection.getresponse().status
        finally:
            connection.close()

    own, other = f"localhost:{server.port}", f"other.example:{server.port}"
    assert answer({"Host": own, "Origin": f"http://{own}"}) == status
    for headers in (
        {"Host": other},
        {"Host": other, "Origin": f"http://{other}"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ):
        assert answer(headers) == 403, headers


def test_nothing_is_written_into_the_working_folder(server):
    assert [path.name for path in server.folder.iterdir()] == ["given.csv"]
