"""Exported C.

The controllers of the standard plants, with an l1 cost on moves, are exported in double and in float.
Accuracy is the largest difference from Python's inputs over the simulated closed loop of 120 samples.

For time and size, one C program replays that loop's measurements to the exported controller, which also runs
its observer. Another gives OSQP's generated code the same problems as ready-made vectors, with the penalty
that OSQP adapted to them in Python. OSQP takes the faster of the condensed and the sparse form, and the
loosest tolerance that keeps every input within 0.1% of its range. Both are compiled with `-O2`, and unused
code is dropped. Each step's time is the least of several runs, without the first, cold, step. Size is code,
tables and working memory together, less that of the program with no controller.

TinyMPC has no l1 cost and adds its own terminal cost and penalty, so it cannot solve the same problems. Its
code generator also downloads a library, so it is not run. If it is installed, its solver is timed from Python
on the quadratic quadcopter, at its default tolerance and the fastest of three penalties, and has no size.
"""

import contextlib
import io
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import parsid
from benchmarks._control_c import CompiledMPC, run_task, run_tool
from benchmarks._control_peers import TOLERANCES, programme, set_up_osqp
from benchmarks._control_plants import TASKS
from benchmarks._harness import Table, Target, Unavailable
from benchmarks.mpc_plants import ACCURACY, closed_loop

TIMED = ("AFTI-16", "Quadcopter", "Shell, control horizon 5")
REPLAY = """
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
void begin(double tolerance);
void step(const double *row, double *u);
/* Arguments: a file of rows, their width, the number of inputs, a tolerance. Prints times and inputs. */
int main(int count, char **words) {
    int width = atoi(words[2]), m = atoi(words[3]);
    double *row = malloc(width * sizeof *row), u[16], spent = 0;
    for (int run = 0; run < 20 && spent < 0.2 && count == 5; run++) {
        FILE *file = fopen(words[1], "rb");
        begin(atof(words[4]));
        while (fread(row, sizeof *row, width, file)) {
            struct timespec a, b;
            clock_gettime(CLOCK_MONOTONIC, &a);
            step(row, u);
            clock_gettime(CLOCK_MONOTONIC, &b);
            double seconds = (b.tv_sec - a.tv_sec) + 1e-9 * (b.tv_nsec - a.tv_nsec);
            spent += seconds;
            printf("%.9g", seconds);
            for (int j = 0; j < m; j++) printf(" %.17g", u[j]);
            printf("\\n");
        }
        fclose(file);
    }
}
"""
NOTHING = "void begin(double tolerance) {}\nvoid step(const double *row, double *u) {}\n"
EXPORTED = """
#include "mpc.h"
static mpc_state state;
void begin(double tolerance) { mpc_reset(&state, 0); }
void step(const double *row, double *u) { /* y, the reference, and the input that was applied */
    mpc_real given[2 * MPC_OUTPUTS + MPC_INPUTS], out[MPC_INPUTS];
    for (int i = 0; i < 2 * MPC_OUTPUTS + MPC_INPUTS; i++) given[i] = row[i];
    mpc_step(&state, given, given + MPC_OUTPUTS, given + 2 * MPC_OUTPUTS, 0, out);
    for (int j = 0; j < MPC_INPUTS; j++) u[j] = out[j];
}
"""
GENERATED = """
#include "osqp.h"
#include "workspace.h"
void begin(double tolerance) {
    solver.settings->eps_abs = solver.settings->eps_rel = tolerance;
    osqp_cold_start(&solver);
}
void step(const double *row, double *u) { /* q, and the lower and upper bounds */
    osqp_update_data_vec(&solver, row, row + UNKNOWNS, row + UNKNOWNS + LIMITS);
    osqp_solve(&solver);
    for (int j = 0; j < INPUTS; j++) u[j] = solver.solution->x[j];
}
"""


def build(folder, glue, *arguments):
    """Return the replaying program and its size in bytes."""
    (folder / "replay.c").write_text(REPLAY + glue)
    program, lean = folder / "replay", ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    run_tool("cc", "-O2", "-w", *lean, folder / "replay.c", *arguments, "-lm", "-o", program)
    return program, int(run_tool("size", program).splitlines()[1].split()[3])


def replay(program, rows, inputs, tolerance=0.0):
    """Return the median and the worst warm step in microseconds, and the largest error of an input."""
    np.ascontiguousarray(rows).tofile(file := program.with_name("rows"))
    printed = run_tool(program, file, rows.shape[1], inputs.shape[1], tolerance).splitlines()
    runs = np.loadtxt(printed).reshape(-1, len(rows), 1 + inputs.shape[1])
    times = 1e6 * runs[:, 1:, 0].min(axis=0)
    return np.median(times), times.max(), np.abs(runs[0, :, 1:] - inputs).max()


def generated(folder, qp, thetas, inputs, accuracy):
    """Return the times, error and size of OSQP's code at the loosest tolerance that is accurate."""
    solver, rows = set_up_osqp(qp, thetas[0], eps_abs=1e-5, eps_rel=1e-5, check_termination=10), []
    for theta in thetas:
        q, lower, upper = qp.vectors(theta)
        solver.update(q=q, l=lower, u=upper)
        solver.solve(raise_error=False)
        rows.append(np.concatenate([q, lower, upper]))
    solver.update_settings(max_iter=20_000)
    solver.codegen(str(folder), extension_name=None, force_rewrite=True)
    sizes = f"-DUNKNOWNS={len(qp.P)}", f"-DLIMITS={len(qp.A)}", f"-DINPUTS={inputs.shape[1]}"
    headers = (f"-I{folder / part}" for part in ("", "inc/public", "inc/private"))
    program, size = build(
        folder, GENERATED, *sizes, *headers, folder / "workspace.c", *folder.glob("src/*.c")
    )
    for tolerance in (1e-3, *TOLERANCES[:4]):
        if (found := replay(program, np.array(rows), inputs, tolerance))[2] <= accuracy:
            break
    return *found, size


def timings(name, task, folder):
    """Yield the table's rows for one plant."""
    mpc, span = parsid.MPC(task.model, **task.options), np.ptp(task.options["u_bounds"])
    y, inputs, thetas = closed_loop(task, mpc, record=True)
    rows = np.hstack([y, task.reference, np.vstack([np.full(inputs.shape[1], np.nan), inputs[:-1]])])
    found, empty = {}, build(folder, NOTHING)[1]
    for precision in ("double", "float"):
        program, size = build(folder, EXPORTED, f"-I{folder}", mpc.export_c(folder, precision=precision)[1])
        found[f"parsid, {precision}"] = *replay(program, rows, inputs), size
    forms = {
        form: programme(task.model, task.options, form == "condensed") for form in ("condensed", "sparse")
    }
    peers = {
        form: generated(folder / form, qp, thetas, inputs, ACCURACY * span) for form, qp in forms.items()
    }
    form = min(peers, key=lambda form: (peers[form][2] > ACCURACY * span, peers[form][0]))
    found[f"OSQP, {form}"] = peers[form]
    for solver, (median, worst, error, size) in found.items():
        yield [
            name,
            solver,
            f"{median:,.1f}",
            f"{worst:,.0f}",
            f"{(size - empty) / 1000:.0f}",
            f"{error / span:.0e}",
        ]


def tiny_rows():
    """Return rows for TinyMPC and parsid, both called from Python, or none if TinyMPC is not installed."""
    try:
        import tinympc
    except ImportError:
        return []
    task = TASKS["Quadcopter"]
    model, options, mpc = task.model, task.options, parsid.MPC(task.model, **task.options)
    (n, m), (_, inputs, thetas), found = model.B.shape, closed_loop(task, mpc, record=True), []
    limits = {"u_min": np.full(m, options["u_bounds"][0]), "u_max": np.full(m, options["u_bounds"][1])}
    limits |= dict(zip(("x_min", "x_max"), np.clip(options["y_bounds"], -1e6, 1e6), strict=True))
    costs = np.diag(options["output_weight"]).astype(float), options["input_weight"] * np.eye(m)
    for rho in (0.1, 1.0, 10.0):
        runs = []
        for _ in range(10):
            solver, steps = tinympc.TinyMPC(), []
            solver.setup(model.A, model.B, *costs, options["horizon"] + 1, rho=rho, **limits)
            for theta, reference in zip(thetas, task.reference, strict=True):
                solver.set_x0(theta[:n].copy()), solver.set_x_ref(reference)
                start = time.perf_counter()
                u = solver.solve()["controls"]
                steps.append([time.perf_counter() - start, *u])
            runs.append(steps)
        times = 1e6 * np.min(runs, axis=0)[1:, 0]
        found.append((np.median(times), times.max(), np.abs(np.array(runs[0])[:, 1:] - inputs).max()))
    ours, (median, worst, error) = (
        1e6 * np.min([closed_loop(task, mpc) for _ in range(10)], axis=0)[1:],
        min(found),
    )
    name, span = "Quadcopter, quadratic", np.ptp(options["u_bounds"])
    return [
        [name, "parsid, from Python", f"{np.median(ours):,.1f}", f"{ours.max():,.0f}", "", ""],
        [name, "TinyMPC, from Python", f"{median:,.1f}", f"{worst:,.0f}", "", f"{error / span:.0e}"],
    ]


@contextlib.contextmanager
def silence():
    """Discard what Python and compiled libraries print."""
    saved = os.dup(1)
    with open(os.devnull, "w") as sink, contextlib.redirect_stdout(io.StringIO()):
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(saved, 1)
            os.close(saved)


def run():
    if not (shutil.which("cc") and shutil.which("size")):
        raise Unavailable("it needs a C compiler (cc) and size")
    errors, rows = {"double": [], "float": []}, []
    for name, plain in TASKS.items():
        task = plain.with_l1()
        mpc = parsid.MPC(task.model, **task.options)
        inputs = run_task(task, mpc)[1]
        for precision, found in errors.items():
            with tempfile.TemporaryDirectory() as folder:
                error = np.abs(run_task(task, CompiledMPC(mpc, folder, precision))[1] - inputs).max()
                found.append(error / (np.ptp(task.options["u_bounds"]) if precision == "float" else 1))
        if name in TIMED:
            with tempfile.TemporaryDirectory() as folder:
                rows += timings(name, task, Path(folder))
    worst = {precision: max(found) for precision, found in errors.items()}
    what = f"Inputs against Python's on {len(TASKS)} plants"
    yield Target(f"{what}, double", "1e-6", f"{worst['double']:.0e}", bool(worst["double"] <= 1e-6))
    yield Target(
        f"{what}, float, of their range", "1e-3", f"{worst['float']:.0e}", bool(worst["float"] <= 1e-3)
    )
    with silence():
        rows += tiny_rows()
    header = ["Plant", "Code", "Median (µs)", "Worst (µs)", "Size (kB)", "Input error, of range"]
    yield Table("A warm step of the generated code", header, rows)
