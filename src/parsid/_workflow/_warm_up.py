"""A second process that compiles, on another core, the kernels that a first fit needs last.

Both processes share the cache on disk, so the fit finds those kernels ready when it reaches them.
"""

import contextlib
import os
import pkgutil
import subprocess
import sys
from collections.abc import Iterator

from parsid.numerics._jit import compile_listeners

_SMALLEST = "numerics._signals:_autocorrelation"  # of those that every fit needs
# First the large kernels that a short record needs midway. Then its last ones in reverse, so that the two
# processes meet at a small kernel, and little is compiled twice.
_KERNELS = (
    "solvers._prediction_error._arma:_whiten",
    "solvers._nuclear._hankel_maps:add_predictor_adjoint",
    "solvers._nuclear._hankel_maps:solve_output",
    "solvers._nuclear._singular:_fill_gram",
    "solvers._nuclear._small_eigen:_tridiagonalise",
    "models._tracking:_propagate",
    "solvers._prediction_error._sensitivity:colour",
    "numerics._admm:penalty_factor",
    "solvers._nuclear._anderson:_extrapolate",
    "solvers._nuclear._anderson:_record_step",
    "solvers._nuclear._singular:_fill_reflector",
    "solvers._nuclear._small_eigen:_diagonalise",
    "solvers._nuclear._small_eigen:_accumulate",
    "solvers._nuclear._hankel_maps:fill_schur_terms",
    "solvers._nuclear._hankel_maps:fill_predictor",
)


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """Start that process if a kernel has to be compiled within the block, and end it with the block."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if not started and (os.cpu_count() or 1) > 1:
            with contextlib.suppress(OSError):  # it only saves time
                quiet = subprocess.DEVNULL
                command = [sys.executable, "-P", "-m", __name__]
                started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    compile_listeners.append(start)
    try:
        # A cold cache shows now, so the process starts while the block still imports its libraries.
        pkgutil.resolve_name(f"parsid.{_SMALLEST}").prepare()
        yield
    finally:
        compile_listeners.remove(start)
        for process in started:
            process.terminate()
            process.wait()


def _compile() -> None:
    for name in _KERNELS:
        pkgutil.resolve_name(f"parsid.{name}").prepare()


if __name__ == "__main__":
    _compile()
