"""The exported PID controller against its transfer function."""

import ctypes
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from benchmarks._control_c import STRICT, run_tool
from parsid import ParsidError
from parsid.export import export_pid
from tests.export.test_c import HOSTILE, run_example

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler (cc) on the path")


def settings(**changes):
    values = {"kp": 2.0, "ki": 0.5, "kd": 0.0, "filter_time": 0.0, "sample_time": 0.1}
    return SimpleNamespace(**values | {"input_name": HOSTILE[0], "output_name": HOSTILE[1]} | changes)


def compiled(pid, folder, u, precision="double", **options):
    """Return the step function of the controller, started from the input u."""
    source = export_pid(pid, folder, precision=precision, **options)[1]
    run_tool("cc", *STRICT, "-O2", "-shared", "-fPIC", source, "-o", folder / "pid.so")
    library, state = ctypes.CDLL(str(folder / "pid.so")), ctypes.create_string_buffer(100)
    real = library.pid_step.restype = getattr(ctypes, f"c_{precision}")
    library.pid_reset(state, real(u))
    return lambda y, set_point: library.pid_step(state, real(y), real(set_point))


@pytest.mark.parametrize(
    "changes", [{}, {"kd": 0.7, "filter_time": 0.3}, {"kp": -1.0, "ki": -2.0, "filter_time": 1}]
)
def test_it_is_the_transfer_function_under_tustins_rule(changes, tmp_path):
    pid, errors = settings(**changes), np.r_[0, np.random.default_rng(0).standard_normal(200)]
    step = compiled(pid, tmp_path, 3.0)
    sampled = signal.bilinear(
        np.trim_zeros([pid.kd, pid.kp, pid.ki], "f"), np.trim_zeros([pid.filter_time, 1, 0], "f"), fs=10
    )
    np.testing.assert_allclose(
        [step(5 - e, 5) for e in errors], 3 + signal.lfilter(*sampled, errors), atol=1e-9
    )


def test_no_bump_no_wind_up_and_a_gap_is_held(tmp_path):
    step = compiled(settings(), tmp_path, 3.0, u_bounds=(0, 4))
    assert step(0, 1) == pytest.approx(3.05)
    assert [step(0, 1) for _ in range(1000)][-1] == 4 == step(np.nan, 1)
    assert step(0.2, 1) < 4


def test_a_slow_integral_is_not_lost_in_float(tmp_path):
    step = compiled(settings(ki=1e-5), tmp_path, 50.0, "float")
    assert [step(0, 1) for _ in range(10_000)][-1] == pytest.approx(50.01, abs=1e-4)


@pytest.mark.parametrize(
    ("precision", "changes"), [("double", {}), ("float", {"kd": 0.7, "filter_time": 0.3})]
)
def test_the_example_runs_clean(precision, changes, tmp_path):
    table = run_example(export_pid(settings(**changes), tmp_path, precision=precision, u_bounds=(0, 100)))
    assert table[0, 1] == 50 < table[-1, 1]


@pytest.mark.parametrize(
    ("pid", "u_bounds", "message"),
    [
        (3, None, "from tune_pid"),
        (settings(sample_time=0), None, "continuous time"),
        (settings(kd=1), None, "needs a filter"),
        (settings(), 5, "pair"),
        (settings(), (2, 1), "above upper"),
    ],
)
def test_bad_controllers_are_explained(pid, u_bounds, message, tmp_path):
    with pytest.raises(ParsidError, match=message):
        export_pid(pid, tmp_path, u_bounds=u_bounds)
