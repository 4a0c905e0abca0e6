"""Low-rank semidefinite programs.

Five problems of SDPLIB 1.2 (Borchers, 1999), of which gpp100 has no strictly feasible point. `low_rank_sdp`
runs until its own dual bound certifies a relative error of 1e-3. SCS is called directly, with no modelling
layer, on the dual form, which has only m variables. It gets the loosest tolerance of 1e-2, 3e-3, 1e-3, ... at
which it says solved and both its objectives are within 1e-3 of the published optimum; only that run is timed.
On maxG11 it gets one run, at 1e-3, limited to 20 s.
"""

import re

import numpy as np
from scipy import sparse

from benchmarks._harness import Table, Target, data_file, timed
from parsid.solvers import low_rank_sdp

OPTIMA = {"mcp100": 226.1574, "mcp250-1": 317.2643, "theta1": 23.0, "gpp100": -44.9435, "maxG11": 629.1648}
ACCURACY = 1e-3


def read_sdpa(path):
    """Return the cost to minimise, the constraints and the bounds of a one-block SDPA file."""
    numbers = np.array(re.sub("[{},]", " ", path.read_text()).split(), dtype=float)
    m, _, n = numbers[:3].astype(int)
    table = numbers[3 + m :].reshape(-1, 5)
    matrices = []
    for k in range(m + 1):
        *_, i, j, values = table[table[:, 0] == k].T
        i, j, off = i.astype(int) - 1, j.astype(int) - 1, i != j
        places = np.r_[i, j[off]], np.r_[j, i[off]]
        matrices.append(sparse.coo_array((np.r_[values, values[off]], places), shape=(n, n)))
    return -matrices[0], matrices[1:], numbers[3 : 3 + m]


def scs_run(cost, constraints, bounds, optimum, tolerances):
    """Return the seconds, the relative error and the status of SCS's first accurate run, or of its last."""
    import scs

    n = cost.shape[0]

    def packed(matrix):
        upper = sparse.triu(matrix, format="coo")
        places = upper.row * n - upper.row * (upper.row + 1) // 2 + upper.col
        values = upper.data * np.where(upper.row == upper.col, 1.0, np.sqrt(2))
        return sparse.csc_matrix((values, (places, 0 * places)), shape=(n * (n + 1) // 2, 1))

    A = -sparse.hstack([packed(matrix) for matrix in constraints], format="csc")
    problem = {"A": A, "b": packed(cost).toarray().ravel(), "c": bounds}
    for eps in tolerances:
        options = {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": 20.0, "verbose": False}
        seconds, result = timed(lambda options=options: scs.solve(problem, {"s": [n]}, **options)["info"])
        error = max(abs(result[key] / optimum - 1) for key in ("pobj", "dobj"))
        if error <= ACCURACY or result["status"] != "solved":  # out of time: a tighter run would be too
            break
    return seconds, error, "solved" if result["status"] == "solved" else "time limit"


def run():
    low_rank_sdp(np.eye(2), [np.eye(2)], [1.0])  # loads the compiled stopping rule
    rows = []
    for name, optimum in OPTIMA.items():
        program = read_sdpa(data_file(f"sdplib/{name}.dat-s"))
        seconds, result = timed(lambda program=program: low_rank_sdp(*program, tol=ACCURACY), repeats=3)
        error, large = abs(-result.objective / optimum - 1), name == "maxG11"
        tolerances = [1e-3] if large else [1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5]
        peer, peer_error, status = scs_run(*program, optimum, tolerances)
        if not large:
            measured = f"{error:.1e} in {seconds:.3f} s (SCS {peer:.3f} s)"
            yield Target(f"{name}: error against the published optimum", "1e-3", measured, error <= ACCURACY)
        values = [f"{value:.4f}" for value in (optimum, -result.objective, -result.dual_bound)]
        ours = [f"{result.infeasibility:.0e}", result.iterations, f"{seconds:.3f}"]
        rows.append([name, *values, *ours, f"{peer:.3f}", f"{peer_error:.0e} ({status})"])
    header = ["Problem", "Published", "Objective", "Dual bound", "Infeasibility", "Rounds", "Seconds"]
    yield Table("The problems maximise, so the bound is above.", [*header, "SCS seconds", "SCS error"], rows)
