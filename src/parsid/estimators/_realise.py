"""From an estimate of the observability matrix, or of A and C, to a whole model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parsid._types import Array
from parsid.numerics._least_squares import absorb, solve, spectral_radius
from parsid.numerics._recursions import first_regressors, input_regressors, predict, simulate
from parsid.numerics._stability import stabilising_gain
from parsid.solvers._prediction_error._fit import EXACT, Fit, Run, errors, mean_square, with_constant
from parsid.solvers._prediction_error._plants import FreePlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem
from parsid.solvers._prediction_error._sensitivity import predictor_jacobian

_BLOCK_ENTRIES = 2**17
_GAIN_ONLY = FreePlant(dynamics=False, gain=True, offsets=False)
_TRUST_IN_REST = 10.0  # in units of BIC; a chance initial state would ruin the gain of a step test
_MOST_GROWTH = 1e4  # over a run; beyond it a simulation says nothing about the fit


def shift_realisation(observability: Array, outputs: int) -> tuple[Array, Array]:
    """Return A and C from (an estimate of) [C; C A; C A^2; ...], by its shift invariance."""
    return solve(observability[:-outputs], observability[outputs:]), observability[:outputs]


def can_simulate(A: Array, runs: Sequence[Run]) -> bool:
    """Say whether a simulation over the longest run stays meaningful."""
    return spectral_radius(A) < _MOST_GROWTH ** (1 / max(len(run.y) for run in runs))


@np.errstate(over="ignore", invalid="ignore")  # a diverging fit loses by its score
def fit_inputs(
    A: Array,
    C: Array,
    runs: Sequence[Run],
    K: Array | None = None,
    *,
    predict: bool = False,
    feedthrough: bool | None = None,
    at_rest: bool = False,
    rest_is_known: bool = False,
) -> Fit:
    """Return the model whose B, D, offset and initial states minimise the squared error, given A and C.

    The error is that of simulation, which skips missing outputs. With ``predict``, or if A is too unstable
    to simulate, it is that of one-step prediction with the gain K, made stabilising if it is not. Inputs have
    no gaps. ``feedthrough=None`` keeps D only if it is significant, and ``at_rest`` likewise drops the
    initial states unless they are; with ``rest_is_known``, even then.
    """
    (p, n), m = C.shape, runs[0].u.shape[1]
    K = np.zeros((n, p)) if K is None else K
    predict = predict or not can_simulate(A, runs)
    if predict:
        K = stabilising_gain(A, C, K)
    gain = K if predict else np.zeros((n, p))
    drifts = bool((np.abs(np.linalg.eigvals(A - gain @ C) - 1) < 1e-6).any())
    factors = [_factor(A, C, gain, run, drifts) for run in runs]

    inputs, every = (np.arange(n * (m + drifts) + p + through) for through in (0, p * m))
    shapes = {None: [inputs, every], False: [inputs], True: [every]}[feedthrough if m else False]
    samples = sum(int((~np.isnan(run.y)).sum()) for run in runs)
    options = [
        option
        for resting in ([True, False][: 2 - rest_is_known] if at_rest else [False])
        for option in _solutions(factors, n, shapes, resting, samples)
    ]
    _, entries, resting = min(options, key=lambda option: option[0])
    starts = np.zeros((len(runs), n))
    if not resting:
        starts = np.array([solve(f[:n, :n], f[:n, -1] - f[:n, n:-1] @ entries) for f in factors])

    driven, rest = entries[: n * (m + drifts)].reshape(m + drifts, n).T, entries[n * (m + drifts) :]
    level, D = rest[:p], rest[p:].reshape(p, m)
    drift = (driven[:, m] if drifts else 0.0) + gain @ level
    return Fit(A, driven[:, :m] + gain @ D, C, D, K, drift, level, starts)  # (25)


def _factor(A: Array, C: Array, K: Array, run: Run, drifts: bool) -> Array:
    """Return the triangular factor of one run's regression in predictor form (24).

    Its columns are x0, B - K D, drift - K offset (only if ``drifts``), offset, D and y.
    """
    (p, n), m = C.shape, run.u.shape[1]
    width = n * (1 + m + drifts) + p + p * m + 1
    blocks = _skipping_rows if K.any() and np.isnan(run.y).any() else _steady_rows
    factor = None
    for rows in blocks(A, C, K, run, drifts, max(width, _BLOCK_ENTRIES // (width * p))):
        known = ~np.isnan(rows[:, :, -1])
        factor = absorb(factor, rows.reshape(-1, width) if known.all() else rows[known])
    assert factor is not None
    return factor


def _steady_rows(A: Array, C: Array, K: Array, run: Run, drifts: bool, length: int) -> Iterator[Array]:
    """Yield (samples, outputs, columns) blocks of the regression for a predictor that never changes."""
    (p, n), m = C.shape, run.u.shape[1]
    closed, dynamic = A - K @ C, n * (1 + m + drifts)
    # The measured output is one more input, whose known effect is taken off first.
    target = run.y - simulate(closed, K, C, np.zeros((p, p)), run.y, np.zeros(n)) if K.any() else run.y
    sources, carry = with_constant(run.u) if drifts else run.u, first_regressors(C, m + drifts)
    for first in range(0, len(target), length):
        block = slice(first, first + length)
        y = target[block]
        rows = np.zeros((len(y), p, dynamic + p + p * m + 1))
        rows[:, :, :dynamic] = input_regressors(closed, C, sources[block], carry).reshape(len(y), p, dynamic)
        for output in range(p):
            rows[:, output, dynamic + output] = 1.0
            rows[:, output, dynamic + p + output * m : dynamic + p + (output + 1) * m] = run.u[block]
        rows[:, :, -1] = y
        yield rows


def _skipping_rows(A: Array, C: Array, K: Array, run: Run, drifts: bool, length: int) -> Iterator[Array]:
    """Yield the same for a predictor that runs open loop over missing outputs, which costs n times more."""
    (p, n), m = C.shape, run.u.shape[1]
    system = np.block([[A, np.zeros((n, m + 1)), K], [C, np.zeros((p, m + 1 + p))]])
    target = run.y - predict(A, np.zeros((n, m)), C, np.zeros((p, m)), K, *run, np.zeros(n))
    # The prediction is linear in [[B, drift], [D, offset]], listed column by column, and in x0.
    count = (m + 1) * (n + p)
    source, row = np.divmod(np.arange(count), n + p)
    x, slopes = np.zeros(n), np.eye(n, count + n, count)
    for first in range(0, len(target), length):
        block = slice(first, first + length)
        u, y = with_constant(run.u[block]), run.y[block]
        jacobian = predictor_jacobian(system, u, y, row, n + source, x, slopes)
        driven, direct = np.split(jacobian[:, :, :count].reshape(*y.shape, m + 1, n + p), [n], axis=3)
        direct = direct + driven @ K
        parts = (
            jacobian[:, :, count:],
            driven[:, :, : m + drifts],
            direct[:, :, m],
            direct[:, :, :m].swapaxes(2, 3),
            target[block, :, None],
        )
        yield np.concatenate([part.reshape(*y.shape, part[0, 0].size) for part in parts], axis=2)


def _solutions(
    factors: Sequence[Array], n: int, shapes: Sequence[Array], resting: bool, samples: int
) -> Iterator[tuple[float, Array, bool]]:
    """Yield the BIC, the shared unknowns and ``resting``, for each set of those unknowns in ``shapes``."""
    # A run's first n rows are the only ones that hold its initial state, so they drop out with it.
    shared = np.concatenate([factor[0 if resting else n :, n:] for factor in factors])
    # What an initial state can stand in for, such as an integrator's offset, leaves only rounding there,
    # which adds up over the samples.
    whole = np.abs(np.concatenate(factors)[:, n:-1]).max(axis=0)
    shared[:, :-1] *= np.abs(shared[:, :-1]).max(axis=0) > 1e-12 * samples * whole
    for columns in shapes:
        entries = np.zeros(shared.shape[1] - 1)
        entries[columns] = solve(shared[:, columns], shared[:, -1])
        left = shared[:, :-1] @ entries - shared[:, -1]
        unknowns = len(columns) + (0 if resting else n * len(factors))
        price = unknowns * np.log(samples) - _TRUST_IN_REST * resting
        yield samples * np.log(left @ left / samples + EXACT) + price, entries, resting


def excess_leverage(fit: Fit, runs: Sequence[Run]) -> float:
    """Return how many parameters' worth of extra variance B would show on a longer record of like inputs.

    It is near zero unless a slow mode hides behind the initial state and the offset, where it can be far
    wrong without spoiling the fit. The longer record is quarters of the input in a fixed shuffled order.
    """
    (n, m), p = fit.B.shape, len(fit.C)
    u, quiet = np.concatenate([run.u for run in runs]), np.zeros((n, p))
    known = sum(int((~np.isnan(run.y)).sum()) for run in runs) / (len(u) * p)
    first = n if fit.starts.any() else 0
    shared = np.concatenate(
        [_factor(fit.A, fit.C, quiet, run, False)[first:, n : n + n * m + p] for run in runs]
    )
    quarters, length = int(np.clip(48_000 // len(u), 4, 24)), max(len(u) // 4, 1)
    carry, spread = first_regressors(fit.C, m), np.zeros((n * m, n * m))
    starts = np.random.default_rng(0).integers(len(u), size=quarters)
    longer = u.take((starts[:, None] + np.arange(length)).ravel(), axis=0, mode="wrap")
    for block in np.array_split(longer, 1 + len(longer) * carry.size // _BLOCK_ENTRIES):
        rows = input_regressors(fit.A, fit.C, block, carry)[:, :, 1:].reshape(-1, n * m)
        spread += rows.T @ rows
    root = solve(absorb(None, shared), np.eye(n * m + p), 1e-9)[: n * m]
    return max(0.0, float((spread * (root @ root.T)).sum()) * known * 4 / quarters - n * m)


def fit_starts(fit: Fit, runs: Sequence[Run], *, at_rest: bool = False) -> Fit:
    """Return ``fit`` with the offset and initial states that suit ``runs``, and nothing else changed."""
    fit = replace(fit, K=stabilising_gain(fit.A, fit.C, fit.K))
    predicts = fit.B.size == 0 or not can_simulate(fit.A, runs)
    K, rest = fit.K * predicts, np.zeros(fit.order)
    # By linearity, what the inputs leave unexplained is a problem without inputs.
    left = [Run(u[:, :0], y - predict(fit.A, fit.B, fit.C, fit.D, K, u, y, rest)) for u, y in runs]
    found = fit_inputs(fit.A - K @ fit.C, fit.C, left, at_rest=at_rest)
    return replace(fit, drift=found.drift + K @ found.offset, offset=found.offset, starts=found.starts)


def brought_to_rest(fit: Fit, runs: Sequence[Run]) -> Fit | None:
    """Return a step test's fit without initial states, if it has some that its poles no longer need.

    Wrong poles make a free initial state look significant. Kept, it would leave the level before the step,
    and so the gain, to be read from the few samples there.
    """
    if not fit.starts.any():
        return None
    resting = fit_inputs(fit.A, fit.C, runs, fit.K, feedthrough=bool(fit.D.any()), at_rest=True)
    return None if resting.starts.any() else resting


def fit_gain(fit: Fit, runs: Sequence[Run]) -> Fit:
    """Return ``fit`` with the K that minimises its one-step errors, or K = 0 if that predicts as well."""
    simulated, counts = mean_square(errors(fit, runs, simulate=True))
    quiet, stable = replace(fit, K=np.zeros(fit.K.shape)), spectral_radius(fit.A) < 1
    if stable and simulated.max() < EXACT:
        return quiet
    fit = replace(fit, K=stabilising_gain(fit.A, fit.C, fit.K))
    result = PredictionErrorProblem(runs=runs, plant=_GAIN_ONLY).solve(fit, tol=1e-3, max_iterations=20)
    worthwhile = result.objective + 2 * fit.K.size < counts @ np.log(simulated + EXACT)
    return result.fit if worthwhile or not stable else quiet
