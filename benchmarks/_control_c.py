"""Compiling an exported controller and calling it from Python. The tests use this too."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
_HELPERS = """#include "mpc.h"
long state_bytes(void) { return sizeof(mpc_state); }
"""


def run_tool(*command):
    """Run a compiler or a program, and return what it printed. It must succeed without complaint."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode or done.stderr:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[:3000]}")
    return done.stdout


class CompiledMPC:
    """An ``MPC`` exported into ``folder``, with the same ``reset`` and ``step``."""

    def __init__(self, mpc, folder, precision="double", **options):
        folder = Path(folder)
        source = mpc.export_c(folder, precision=precision, **options)[1]
        (folder / "helpers.c").write_text(_HELPERS)
        run_tool(
            "cc", *STRICT, "-O1", "-shared", "-fPIC", source, folder / "helpers.c", "-o", folder / "mpc.so"
        )
        self.library = ctypes.CDLL(str(folder / "mpc.so"))
        self.state = ctypes.create_string_buffer(self.library.state_bytes())
        self.u = np.zeros(len(mpc.input_names), np.float32 if precision == "float" else float)
        self.reset()

    def _pointer(self, value):
        return None if value is None else np.ascontiguousarray(value, self.u.dtype).ctypes

    def reset(self, u_prev=None):
        self.statuses = []
        self.library.mpc_reset(self.state, self._pointer(u_prev))

    def step(self, y, reference, applied=None, disturbances=None):
        arguments = map(self._pointer, (y, reference, applied, disturbances))
        self.statuses.append(self.library.mpc_step(self.state, *arguments, self.u.ctypes))
        return self.u.astype(float)


def run_task(task, controller):
    """Return the measurements and the inputs of a task's closed loop."""
    model, rng, x, rows = task.model, np.random.default_rng(0), np.zeros(task.model.order), []
    for reference in task.reference:
        y = model.C @ x + task.noise * rng.standard_normal(model.n_outputs)
        rows.append((y, controller.step(y, reference)))
        x = model.A @ x + model.B @ rows[-1][1]
    return tuple(map(np.array, zip(*rows, strict=True)))
