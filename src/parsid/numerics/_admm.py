"""The stopping rule and the penalty update of every ADMM solver.

Both are kernels, so compiled loops and Python loops use the same code.
"""

from parsid.numerics._jit import kernel


@kernel()
def within_tolerance(error: float, scale: float, tol: float) -> bool:
    """Say whether a duality gap or residual is small beside the quantity it belongs to.

    There is no absolute tolerance: it would call a wrong answer solved when the units are small.
    """
    return error <= tol * scale


@kernel()
def penalty_factor(primal: float, dual: float, band: float) -> float:
    """Return what to multiply the penalty by to balance the *relative* primal and dual residuals.

    The factor is 1 while their ratio lies within ``band`` of 1, so factorisations can be kept.
    """
    if primal <= band * dual and dual <= band * primal:
        return 1.0
    if dual == 0.0:
        return 10.0
    return min(max((primal / dual) ** 0.5, 0.1), 10.0)
