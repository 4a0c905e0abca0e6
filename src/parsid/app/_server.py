"""Starting and stopping the workbench."""

import importlib.util
import os
import shutil
import signal
import socket
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from parsid._errors import ParsidError, missing_extra
from parsid._files import expanded
from parsid._platform import WINDOWS
from parsid.app._guard import LOOPBACK, OwnOriginOnly

_USUAL_PORT = 8765
_PATIENCE = 60.0  # seconds for which a busy or sleeping browser keeps its page
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16"><rect width="16" height="16" rx="3" '
    'fill="#2f74c0"/><path d="M2 12h3c1-6 3-8 9-8" fill="none" stroke="#fff" stroke-width="2"/></svg>'
)


def serve(file: Path | None, *, port: int | None, browser: bool, tell: Callable[[str], None]) -> None:
    """Serve the workbench on this machine until it is interrupted, and ``tell`` its address."""
    if importlib.util.find_spec("nicegui") is None:
        raise missing_extra("The workbench", "app", "nicegui")
    if file is not None and not expanded(file).is_file():
        raise ParsidError(f"There is no file {file}. Correct the name, or leave it out and use the page.")
    port = _free(port)
    with tempfile.TemporaryDirectory(prefix="parsid-", ignore_cleanup_errors=True) as folder:
        # NiceGUI would otherwise look for its storage in the working folder, or on a Redis server.
        os.environ["NICEGUI_STORAGE_PATH"] = folder
        os.environ.pop("NICEGUI_REDIS_URL", None)
        from parsid._workflow._overview import GivenFile
        from parsid.app._bench import Workbench

        bench = Workbench(Path(folder))
        bench.start()  # the workers load their libraries while this process loads NiceGUI
        from nicegui import app, background_tasks, ui

        from parsid.app._page import page

        def start() -> None:
            if file is not None:
                background_tasks.create(bench.open(GivenFile(path := expanded(file).absolute(), str(path))))
            tell(f"The workbench is at http://{LOOPBACK}:{port}/ . Press Ctrl+C to stop it.")

        def stop() -> None:
            bench.close()
            shutil.rmtree(folder, ignore_errors=True)  # after SIGTERM, the server does not return

        app.add_middleware(OwnOriginOnly, port=port)
        app.on_startup(start)
        app.on_shutdown(stop)
        if not WINDOWS:  # closing the terminal is as good as Ctrl+C
            signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
        ui.page("/", response_timeout=_PATIENCE)(lambda: page(bench))
        with suppress(KeyboardInterrupt):
            ui.run(
                host=LOOPBACK,
                port=port,
                title="parsid",
                favicon=_ICON,
                dark=None,
                language="en-US",
                show=browser,
                reload=False,
                tailwind=False,
                reconnect_timeout=_PATIENCE,
                show_welcome_message=False,
            )


def _free(port: int | None) -> int:
    for candidate in [_USUAL_PORT, 0] if port is None else [port]:
        with socket.socket() as probe:
            if not WINDOWS:  # as the server will, so that a port that was just left counts as free
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((LOOPBACK, candidate))
            except OSError as error:
                reason = error.strerror
            else:
                return int(probe.getsockname()[1])
    raise ParsidError(f"Cannot listen on port {candidate}: {reason}. Choose another with --port.")
