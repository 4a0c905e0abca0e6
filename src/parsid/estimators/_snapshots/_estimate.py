"""The estimator: its arguments, whether the model needs offsets, and its warnings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import warn
from parsid._types import Progress
from parsid.data._data import Data, require_data
from parsid.estimators._snapshots import _starts
from parsid.estimators._snapshots._restore import rest_point, restore
from parsid.estimators._snapshots._search import Answer, SnapshotSearch
from parsid.estimators._snapshots._setup import Setup, set_up
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import summary, warn_unless_converged

METHODS = ("auto", "parabolic", "gauss-newton")


@single_threaded()
def from_snapshots(
    data: Data,
    states: Any,
    *,
    method: str = "auto",
    quadratic: Any = False,
    known: Any = None,
    start: Any = None,
    tol: float = 1e-10,
    max_iterations: int = 200,
    seed: int = 0,
    progress: Progress | None = None,
) -> Any:
    """Identify a state-space model in physical coordinates, given the state at some of the samples.

    Parameters
    ----------
    data : Data
        One or more runs, as measured. Samples may be missing. A linear model gets offsets if it needs them.
    states : (samples, n) array, or one for each run
        NaN where unknown. A snapshot may hold only some of the states.
    method : {"auto", "parabolic", "gauss-newton"}
        "auto" runs Gauss-Newton from a subspace model, from the interpolated snapshots and from the
        relaxation's result, until one fits exactly or two agree. "parabolic" runs the sequential penalised
        parabolic relaxation alone. With noise, each ends in a maximum-likelihood fit.
    quadratic : bool, or sequence of (i, j)
        The products x[i] x[j] in the state equation; True means all of them.
    known : dict, optional
        Any of "A", "B", "C", "D" and "F", with NaN for the unknown entries. A number stands for every entry.
    start : Model or QuadraticModel, optional
        A first guess, in the snapshots' coordinates.
    tol : float
        The data count as exact if the errors fall to this share of the signals' size.
    max_iterations : int
        The limit on relaxation rounds, and on the steps of each descent.
    seed : int
        For the start of a state that is never seen, and for the estimate of the noise levels.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Model, or QuadraticModel with ``quadratic``
        ``info`` holds the ``steps`` that ran, each round's exactness gap in ``gaps``, the ``noise`` levels,
        and the Jacobian's ``smallest_singular_value``. There is a warning if the answer is not unique.
        The model's state is the measured one less ``info["state_offset"]``, which is zero unless the plant
        works about an operating point away from the origin.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(60)
    >>> x = parsid.Model(0.8, 2, 1, 0).simulate(u)
    >>> states = np.where(np.arange(60)[:, None] % 10 == 0, x, np.nan)
    >>> model = from_snapshots(parsid.Data(u, 3 * x), states)
    >>> np.hstack([model.A, model.B, model.C]).round(6)
    array([[0.8, 2. , 3. ]])
    """
    method = _checks.choice(method, "method", METHODS)
    tol = _checks.number(tol, "tol", above=0, below=1)
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    seed = _checks.integer(seed, "seed", least=0)
    setup = set_up(require_data(data), states, quadratic, known)
    given = None if start is None else _starts.from_model(setup, setup.scale(start), seed)
    search = partial(SnapshotSearch, tol=tol, max_iterations=max_iterations, seed=seed, progress=progress)
    answer = search(setup).run(method, given)
    if answer.poor and not len(setup.problem.terms):
        answer = _with_offsets(answer, search, method, start)
    _warn_of_doubts(answer)
    info = {"method": "snapshots", **answer.info, "solver": summary(answer.solution)}
    info |= {"smallest_singular_value": answer.singular_value, "unique": answer.unique}
    return restore(answer.setup, answer.solution, info)


def _with_offsets(
    plain: Answer, search: Callable[[Setup], SnapshotSearch], method: str, start: Any
) -> Answer:
    """Return the fit with the fewest constant terms that leaves no doubt, or else ``plain``."""
    wide = search(plain.setup.with_constant(drift=True))
    given = None if start is None else _starts.from_model(wide.setup, wide.setup.scale(start), wide.seed)
    everywhere = wide.run(method, given)
    if not everywhere.sound:
        return plain
    # Offsets of the sensors alone leave the origin of the states where it is.
    narrow, x = search(plain.setup.with_constant(drift=False)), everywhere.solution.x
    sensors = narrow.run("gauss-newton", (narrow.setup.problem.regress(x), x))
    if sensors.sound:
        return replace(sensors, info=everywhere.info)
    return everywhere if rest_point(everywhere.setup, everywhere.solution)[2] else plain


def _warn_of_doubts(answer: Answer) -> None:
    if not answer.unique:  # then that is the cause of any other trouble
        weights = abs(answer.weakest)
        largest = [index for index in np.argsort(-weights)[:4] if weights[index] > 0.1 * weights.max()]
        entries = ", ".join(map(answer.setup.entry_name, largest))
        warn(
            "The answer is not unique: the Jacobian's smallest singular value is "
            f"{answer.singular_value:.1e}, and a change in {entries} fits equally well. Add snapshots that "
            "cover every state, vary the inputs more, or give some entries as known."
        )
        return
    warn_unless_converged(answer.solution, "from_snapshots")
    doubts = []
    if answer.disputed:
        doubts.append(
            "No model fits exactly and the starts disagree, so this may be a local minimum. "
            "Add snapshots or known entries, or give a start."
        )
    if answer.poor:
        doubts.append(
            "The model explains the data poorly. Check that every state has a column. "
            "For a plant or a sensor with an offset, add an input that is always 1."
        )
    if doubts:
        warn(" ".join(doubts))
