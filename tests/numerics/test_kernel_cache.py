"""The cache never serves stale or damaged code. Each run is a new process on a tiny package."""

import hashlib
import os
import subprocess
import sys

import pytest

KERNEL = "from parsid.numerics._jit import kernel\n"
SOURCES = {
    "__init__": "",
    "constants": "GAIN = 2\n",
    "inner": KERNEL + "from .constants import (\n    GAIN,\n)\n@kernel()\ndef scale(x): return GAIN * x\n",
    "outer": KERNEL + "from tiny.inner import scale\n@kernel()\ndef shift(x): return scale(x) + 1\n",
    "other": KERNEL + "@kernel()\ndef negate(x): return -x\n",
}
SCRIPT = """
from tiny.other import negate
from tiny.outer import shift
{meanwhile}
print(shift(10), negate(1), *(len(f.compiled.stats.cache_misses) for f in (shift, negate)))
"""


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "tiny").mkdir()
    for name, text in SOURCES.items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(package, meanwhile=""):
    """Return the two kernels' results, and whether each was compiled."""
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", SCRIPT.format(meanwhile=meanwhile)]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return [int(word) for word in done.stdout.split()]


def cached(package):
    return sorted((package / "__pycache__").iterdir())


def test_an_upgrade_compiles_what_it_reaches_and_leaves_no_stale_file(package):
    assert run(package) == [21, -1, 1, 1]
    for name in ("outer.shift-3.py311.nbi", "outer.shift-3.py311.1.nbc", "gone.cpython-311.0.f.0.kernel"):
        (package / "__pycache__" / name).touch()
    before = (constants := package / "constants.py").stat()
    constants.write_text("GAIN = 3\n")
    os.utime(constants, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(package) == [31, -1, 1, 0]
    assert len(cached(package)) == 3


def test_an_inner_kernel_has_no_machine_code_yet_is_linked_from_the_cache(package):
    (package / "inner.py").write_text(SOURCES["inner"].replace("kernel()", "kernel(inner=True)"))
    unrunnable = (
        "from tiny.inner import scale; shift(10); (made,) = scale.compiled.overloads.values()\n"
        "assert made.fndesc.mangled_name not in made.library.get_asm_str()"
    )
    assert run(package, unrunnable) == [21, -1, 1, 1]
    (package / "outer.py").write_text(SOURCES["outer"].replace("+ 1", "+ 2"))
    loaded = "from tiny.inner import scale; shift(10); assert scale.compiled.stats.cache_hits"
    assert run(package, loaded) == [22, -1, 1, 0]


def test_a_process_that_outlives_an_upgrade_does_not_save_its_old_code(package):
    upgrade = (
        "import time, pathlib; time.sleep(0.05); pathlib.Path('tiny/constants.py').write_text('GAIN = 3')"
    )
    assert run(package, upgrade)[0] == 21
    assert run(package)[0] == 31


def test_damaged_files_are_compiled_again_and_repaired(package):
    def pickle_of(name):
        return lambda _: hashlib.sha256(name).digest() + name

    def flip_a_bit(content):
        return content[:900] + bytes([content[900] ^ 1]) + content[901:]

    run(package)
    for damages in (
        (pickle_of(b"cgone\nThing\n."), lambda _: b"", lambda content: content[:-100]),
        (lambda _: b"garbage" * 99, flip_a_bit, pickle_of(b"ctiny.inner\nGone\n.")),
    ):
        for path, damage in zip(cached(package), damages, strict=True):
            path.write_bytes(damage(path.read_bytes()))
        assert run(package) == [21, -1, 1, 1]
    assert run(package) == [21, -1, 0, 0]


def test_a_folder_that_stops_being_writable_costs_only_the_cache(package):
    block = (
        "import os; shift.compiled, negate.compiled; os.rmdir(p := 'tiny/__pycache__'); open(p, 'w').close()"
    )
    assert run(package, block) == [21, -1, 1, 1]
