"""A built wheel works outside the checkout, and kernels work where nothing can be cached."""

import os
import shutil
import subprocess
import sys
import zipfile
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

import parsid
from tests.app.workbench import served

ROOT = Path(__file__).parent.parent


def python(*words, cwd, **environment):
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_a_wheel_holds_every_file_and_fits_tunes_and_serves(tmp_path, monkeypatch):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "src", source / "src", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    wanted = {
        path.relative_to(source / "src").as_posix() for path in source.glob("src/**/*") if path.is_file()
    }
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob(f"parsid-{parsid.__version__}-*.whl"))) as wheel:
        assert wanted <= set(wheel.namelist())
        wheel.extractall(site)

    u = np.random.default_rng(0).standard_normal(200)
    np.savetxt(tmp_path / "run.txt", np.c_[u, parsid.Model(0.8, 1, 1, 0).simulate(u)])
    monkeypatch.setenv("PYTHONPATH", str(site))
    script = f"import parsid.cli; assert parsid.cli.__file__.startswith({str(site)!r}); parsid.cli.main()"
    words = ["fit", "run.txt", "-u", "c1", "-y", "c2", "--method", "subspace", "--report", "r.html"]
    done = python("-c", script, *words, "--save", "m.json", cwd=tmp_path)
    assert "Compiling" in done.stderr
    assert "order 1" in done.stdout
    assert (tmp_path / "r.html").stat().st_size > 10_000
    assert "ki" in python("-c", script, "tune", "m.json", cwd=tmp_path).stdout
    with served(tmp_path) as server, closing(HTTPConnection("127.0.0.1", server.port, timeout=60)) as client:
        client.request("GET", "/")
        assert b"Simulated example" in client.getresponse().read()


def test_kernels_run_when_no_cache_folder_is_writable(tmp_path):
    # A file in the way blocks a folder for every user, where permissions would not stop an administrator.
    (tmp_path / "__pycache__").touch()
    lines = ["from parsid.numerics._jit import kernel", "@kernel()", "def double(x): return 2 * x"]
    (tmp_path / "sample.py").write_text("\n".join([*lines, "print(double(21))"]))
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "__pycache__"))
    assert python("sample.py", cwd=tmp_path, **blocked).stdout == "42\n"
