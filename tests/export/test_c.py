"""The exported C, compiled strictly and compared with Python."""

import ctypes
import shutil

import numpy as np
import pytest

from benchmarks._control_c import STRICT, CompiledMPC, run_task, run_tool
from benchmarks._control_plants import TASKS
from parsid import MPC, Disturbance, Model, ParsidError, ParsidWarning
from parsid.export import export_model
from parsid.plants import QuadrupleTank

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler (cc) on the path")

SOLVED, ITERATION_LIMIT, STALLED, INFEASIBLE, BAD_INPUT = range(5)
HOSTILE = ['a */ #error "x" /*', "b??/\n#error \\", "Δp %s%n {{ 1 // 0 }}\0"]
ROOM = Model(
    *(
        np.diag([0.9, 0.7]),
        [[0.1, 0.2, 0], [0, 0.1, 0.3]],
        np.eye(2),
        [[0.1, 0, 0], [0, 0, 0.05]],
        0.1 * np.eye(2),
    ),
    u_offset=[10, 3, 1],
    y_offset=[20, 5],
    disturbance=Disturbance([1], [1, -0.8]),
).with_delay([1, 2, 0])
OPTIONS = {"disturbances": [0], "move_l1": 0.05, "move_weight": 0.1, "u_bounds": ([0, -2], [6, 3])}
OPTIONS |= {
    "move_bounds": (-0.5, 0.5),
    "y_bounds": (None, [21, 6]),
    "soft_weight": 20,
    "terminal_weight": "auto",
}


def run_example(files):
    """Return the table that the example prints, built with every warning and under the sanitisers."""
    program, checks = (
        files[0].with_suffix(".out"),
        ["-pedantic", "-Wshadow", "-Wdouble-promotion", "-Wconversion"],
    )
    sanitisers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    probe = files[0].with_name("probe.c")
    probe.write_text("int main(void) { return 0; }\n")
    try:
        run_tool("cc", *sanitisers, probe, "-o", program)
    except RuntimeError:
        pytest.skip("the C compiler has no address sanitiser")
    run_tool("cc", *STRICT, *checks, *sanitisers, "-O1", *files[1:], "-o", program)
    return np.loadtxt(run_tool(program).splitlines(), delimiter=",", skiprows=1)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
@pytest.mark.parametrize("name", ["AFTI-16", "Shell, control horizon 5"])
def test_it_follows_python_on_standard_plants(name, precision, tolerance, tmp_path):
    task = TASKS[name].with_l1()
    mpc = MPC(task.model, **task.options)
    compiled, span = CompiledMPC(mpc, tmp_path, precision), np.ptp(task.options["u_bounds"])
    np.testing.assert_allclose(run_task(task, compiled)[1], run_task(task, mpc)[1], atol=tolerance * span)
    assert set(compiled.statuses) == {SOLVED}


@pytest.mark.parametrize("preview", [False, True])
def test_it_follows_python_through_gaps_manual_mode_and_forecasts(preview, tmp_path):
    mpc, rng = MPC(ROOM, 8, **OPTIONS), np.random.default_rng(0)
    compiled, rows = CompiledMPC(mpc, tmp_path, preview=preview), 9 if preview else 1
    reference, ambient = (
        np.repeat([[20.5, 5], [22, 4]], 40, axis=0),
        10 + rng.standard_normal(80).cumsum() / 3,
    )
    for u_prev in (None, [2.0, 0.5]):
        mpc.reset(u_prev=u_prev), compiled.reset(u_prev)
        x, acting = np.zeros(ROOM.order), None
        for k in range(70):
            y = (
                ROOM.y_offset
                + ROOM.C @ x
                + np.where(rng.random(2) < 0.15, np.nan, 0.05 * rng.standard_normal(2))
            )
            shown = (
                None
                if k % 9 == 8
                else np.where(rng.random(rows) < 0.1, np.nan, ambient[k : k + rows])[:, None]
            )
            u, same = (each.step(y, reference[k : k + rows], acting, shown) for each in (mpc, compiled))
            np.testing.assert_allclose(same, u, atol=1e-8)
            acting = np.array([2.5, np.nan]) if 20 < k < 30 else None
            x = ROOM.A @ x + ROOM.B @ ([ambient[k], u[0] if acting is None else 2.5, u[1]] - ROOM.u_offset)


def test_it_follows_python_where_only_the_l1_cost_decides_between_inputs(tmp_path):
    mpc, y = MPC(Model(0.8, [[1, 2]], 1), move_l1=0.1, u_bounds=(-0.3, 0.3)), np.zeros(1)
    compiled = CompiledMPC(mpc, tmp_path)
    for k in range(40):
        u = mpc.step(y, wanted := [4.0 if k < 20 else 1.0])
        np.testing.assert_allclose(compiled.step(y, wanted), u, atol=1e-7)
        y = 0.8 * y + u @ [1, 2]


def test_troubles_are_reported_and_the_input_stays_permitted(tmp_path):
    mpc = MPC(Model(1, 1, 1, 0), 5, move_l1=0.1, u_bounds=(-1, 1), y_bounds=(None, 0.5), offset_free=False)
    compiled = CompiledMPC(mpc, tmp_path)
    inputs = [
        compiled.step(*arguments)[0]
        for arguments in (([2], [0]), ([np.inf], [0]), ([1], [np.nan]), ([1], [0]))
    ]
    assert compiled.statuses == [INFEASIBLE, BAD_INPUT, BAD_INPUT, SOLVED]
    assert inputs[:3] == [-1, -1, -1]


def test_a_capped_controller_goes_on_from_where_it_stopped(tmp_path):
    tank = QuadrupleTank().linearise()
    mpc = MPC(tank, move_l1=0.1, u_bounds=(0, 10))
    compiled = CompiledMPC(mpc, tmp_path, max_iterations=3)
    inputs = np.array([compiled.step(tank.y_offset, tank.y_offset + 2, tank.u_offset) for _ in range(40)])
    assert (compiled.statuses[0], compiled.statuses[-1]) == (ITERATION_LIMIT, SOLVED)
    assert inputs.min() >= 0 and inputs.max() <= 10
    np.testing.assert_allclose(inputs[-1], mpc.step(tank.y_offset, tank.y_offset + 2), atol=1e-8)


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("plain", [False, True])
def test_the_example_runs_clean_whatever_the_names(plain, precision, tmp_path):
    mpc = MPC(Model(0.8, 1, 1, 0), 2) if plain else MPC(ROOM.replace(input_names=HOSTILE), 8, **OPTIONS)
    files = mpc.export_c(tmp_path / "new" / "folder", name="Room_2", precision=precision, preview=not plain)
    table = run_example(files)
    assert (table[:, 1] == SOLVED).all() and np.ptp(table[:, 2]) > 0
    assert all(file.read_text().isascii() and "#error" not in file.read_text() for file in files)
    run_tool("cc", "-std=c99", "-c", files[1], "-o", tmp_path / "alone.o")
    if shutil.which("nm"):
        assert set(run_tool("nm", "-u", tmp_path / "alone.o").split()) <= {"U", "__stack_chk_fail"}


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("float", 1e-4)])
def test_a_model_simulates_as_in_python(precision, tolerance, tmp_path):
    model = ROOM.replace(input_names=HOSTILE).with_delay([0, 0, 300])
    files = export_model(model, tmp_path, precision=precision)
    table = run_example(files)
    np.testing.assert_allclose(table[:, 1:], model.y_offset + model.step(len(table))[:, :, 0], atol=1e-4)
    assert files[1].stat().st_size < 5000  # dead time is a ring, not a matrix
    run_tool("cc", *STRICT, "-shared", "-fPIC", files[1], "-o", tmp_path / "model.so")
    library, state = ctypes.CDLL(str(tmp_path / "model.so")), ctypes.create_string_buffer(10**5)
    u = (model.u_offset + np.random.default_rng(0).standard_normal((700, 3))).astype(
        precision.replace("float", "f4")
    )
    y = np.zeros((700, 2), u.dtype)
    library.model_reset(state)
    for now, out in zip(u, y, strict=True):
        library.model_step(state, now.ctypes, out.ctypes)
    np.testing.assert_allclose(y, model.simulate(u), atol=tolerance)


def test_only_earlier_exports_are_replaced(tmp_path):
    export_model(ROOM, tmp_path)
    export_model(ROOM, tmp_path, precision="float")
    assert "typedef float" in (tmp_path / "model.h").read_text()
    (tmp_path / "mine.c").write_text("int mine;")
    with pytest.raises(ParsidError, match="no export"):
        export_model(ROOM, tmp_path, name="mine")
    assert (tmp_path / "mine.c").read_text() == "int mine;" and not (tmp_path / "mine.h").exists()
    with pytest.raises(ParsidError, match="Cannot write"):
        export_model(ROOM, tmp_path / "mine.c")


@pytest.mark.parametrize(
    ("horizon", "options", "message"),
    [
        (5, {"name": "../x"}, "ASCII letters"),
        (5, {"name": "x\n"}, "ASCII letters"),
        (5, {"precision": "half"}, "precision"),
        (5, {"max_iterations": 0}, "max_iterations"),
        (2000, {}, "too large"),
    ],
)
def test_bad_exports_are_explained_and_write_nothing(horizon, options, message, tmp_path):
    with pytest.raises(ParsidError, match=message):
        MPC(Model(0.8, 1, 1, 0), horizon).export_c(tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_an_optimum_that_is_not_unique_gets_a_warning(tmp_path):
    with pytest.warns(ParsidWarning, match="hardly decide"):
        MPC(Model(0.8, [[1, 2]], 1)).export_c(tmp_path)
