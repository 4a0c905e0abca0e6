"""Running ``parsid app``, and using its page in headless Chromium. The benchmark shares this."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

PATIENCE = 180  # seconds; a first fit compiles its kernels
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_LEFT, _RIGHT = 64, 16  # pixels beside a plot's frame


def chromium():
    """Return the browser's path, or None."""
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@dataclass(frozen=True)
class Server:
    port: int
    log: Path
    folder: Path

    @property
    def address(self):
        return f"http://127.0.0.1:{self.port}/"


@contextmanager
def served(folder, *arguments):
    """Run the command in ``folder``, on a free port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = [sys.executable, "-m", "parsid", "app", "--no-browser", "--port", str(port), *arguments]
    # NiceGUI takes over the port if it sees that pytest is running.
    environment = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    with tempfile.TemporaryDirectory() as scratch, (log := Path(scratch, "log")).open("w") as file:
        process = subprocess.Popen(words, cwd=folder, env=environment, stderr=file)
        try:
            deadline = time.monotonic() + PATIENCE
            while not _listens(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"The workbench did not start:\n{log.read_text()}")
                time.sleep(0.1)
            yield Server(port, log, Path(folder))
        finally:
            process.terminate()
            process.wait(PATIENCE)


def _listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


class WorkbenchDriver:
    """What a user does on the page. ``actions`` counts clicks, drags, entries and picks of a file."""

    def __init__(self, page):
        self.page, self.actions, self.requests, self.errors = page, 0, [], []
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("websocket", lambda websocket: self.requests.append(websocket.url))
        page.on("pageerror", self.errors.append)
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))

    @classmethod
    @contextmanager
    def opened(cls, address):
        from playwright.sync_api import sync_playwright

        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium(), args=_QUIET)
            size, rights = {"width": 1366, "height": 768}, ["clipboard-read", "clipboard-write"]
            driver = cls(browser.new_page(viewport=size, permissions=rights))
            driver.page.set_default_timeout(1000 * PATIENCE)
            driver.visit(address)
            yield driver
            browser.close()

    def visit(self, address):
        self.page.goto(address)
        self.page.wait_for_function("() => window.did_handshake")

    def sees(self, text):
        """Wait for a text, and return all that its element says."""
        return self.page.get_by_text(text).first.inner_text()

    def press(self, name, role="button", within=None):
        self.actions += 1
        (within or self.page).get_by_role(role, name=name, exact=True).click()

    def enter(self, label, text):
        self.actions += 1
        self.page.get_by_label(label).fill(text)
        self.page.get_by_label(label).press("Enter")

    def select(self, label, option):
        self.actions += 1
        self.page.get_by_label(label, exact=True).click()
        self.press(option, "option")

    def pick(self, path):
        with self.page.expect_file_chooser() as dialog:
            self.press("Open a file")
        self.actions += 1
        dialog.value.set_files(path)

    def open(self, path):
        self.pick(path)
        self.shows_file(path.name)

    def shows_file(self, name):
        self.page.locator("aside").get_by_text(name, exact=True).wait_for()
        self.page.get_by_role("img", name="Signals").locator("canvas").wait_for()

    def fit(self):
        """Fit, and wait for the new model's plot. Return its number."""
        self.press("Fit")
        self.page.get_by_role("img", name="Signals").wait_for(state="detached")
        self.chart("Measured and modelled")
        return int(self.page.locator(".verdict").inner_text().split()[1].rstrip("."))

    def chart(self, name, until="true"):
        """Return the options that a plot was drawn with, once the JavaScript ``until`` holds of ``drawn``."""
        script = f"""(name) => {{
            const element = document.querySelector(`[role=img][aria-label="${{name}}"]`);
            const drawn = element && getElement(element)?.chart?.getOption();
            return drawn?.series?.length && ({until}) && JSON.stringify(drawn);
        }}"""
        return json.loads(self.page.wait_for_function(script, arg=name).json_value())

    def drag(self, first, last):
        """Drag across the signals, between two shares of the plot's width."""
        self.actions += 1
        frame = self.page.get_by_role("img", name="Signals").bounding_box()
        x = [frame["x"] + _LEFT + share * (frame["width"] - _LEFT - _RIGHT) for share in (first, last)]
        self.page.mouse.move(x[0], frame["y"] + 60)
        self.page.mouse.down()
        self.page.mouse.move(x[1], frame["y"] + 60, steps=3)
        self.page.mouse.up()

    def download(self, name):
        with self.page.expect_download() as download:
            self.press(name)
        return Path(download.value.path()).read_bytes()
