"""The simplest process model whose step response matches that of another model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.models._model import Model, require_linear
from parsid.models._paths import ProcessPath
from parsid.models._process import MOST_POLES, ProcessModel

POOR_MATCH = 0.1
"""A mismatch above this earns a warning."""

_INTEGRATES = 1e-7  # a pole this near 1
_SETTLING, _MOST_SAMPLES, _POINTS = 6.0, 2_000_000, 200
_ZOOMS = 16
_APART = 1e-3  # the least relative distance between two lags, which partial fractions need
_WORTH = 0.7  # a richer form that misses the tolerance too must shrink the mismatch by this factor


class PathForm(NamedTuple):
    """Which factors a path has. A pair counts as two ``lags``."""

    lags: int
    pair: bool = False
    zero: bool = False


FORMS = tuple(
    sorted(
        (
            PathForm(lags, pair, zero)
            for lags in range(MOST_POLES + 1)
            for pair in (False, True)[: 1 + (lags > 1)]
            for zero in (False, True)[: 1 + (lags > 0)]
        ),
        key=lambda form: (form.lags + form.zero, form.zero),
    )
)
"""The simplest first."""


def to_process(model: Model, *, lags: int | None = None, tolerance: float = 0.01) -> ProcessModel:
    """Return the simplest ``ProcessModel`` whose step responses match those of ``model``.

    Each path keeps its exact gain. ``info["mismatch"]`` lists, for each output and input, the largest error
    of the step response as a share of its peak; with an integrator, that of its slope. A mismatch above 0.1
    raises a warning. The result has no covariance.

    Parameters
    ----------
    model : Model
        Stable, or with one integrator on a path.
    lags : int, optional
        Use exactly this many real lags, from 0 to 3, and no zero.
    tolerance : float
        The mismatch that is good enough.

    Examples
    --------
    >>> import parsid
    >>> to_process(parsid.Model(0.9, 0.2, 1, 0).with_delay(3)).path()
    2 exp(-3 s) / (1 + 9.491 s)
    """
    model, tolerance = require_linear(model), _checks.number(tolerance, "tolerance", above=0)
    forms = FORMS if lags is None else [PathForm(_checks.integer(lags, "lags", least=0, most=MOST_POLES))]
    found = [
        [closest_path(model._single(i, j), forms, tolerance) for j in range(max(model.n_inputs, 1))]
        for i in range(model.n_outputs)
    ]
    mismatch = np.array([[error for _, error in row] for row in found])
    if mismatch.max() > max(POOR_MATCH, tolerance):
        i, j = np.argwhere(mismatch == mismatch.max())[0]
        warn(
            f"The process model misses the step response from {model.input_names[j]} to "
            f"{model.output_names[i]} by up to {mismatch.max():.0%} of its peak. Keep the original model."
        )
    kept = ["dt", "u_offset", "y_offset", "input_names", "output_names", "noise_covariance", "disturbance"]
    return ProcessModel._from_paths(
        [[path for path, _ in row] for row in found],
        **{name: getattr(model, name) for name in kept},
        info={"method": "to_process", "mismatch": mismatch, "start": model.info},
    )


def closest_path(single: Model, forms: Sequence[PathForm], tolerance: float) -> tuple[ProcessPath, float]:
    """Return the first of ``forms`` that matches a one-path model within ``tolerance``, and its mismatch."""
    response = StepShape(single)
    if not response.peak:
        return ProcessPath(0.0), 0.0
    best = None
    for form in forms:
        path, mismatch = response.fitted(form)
        if mismatch <= tolerance:
            return path, mismatch
        if best is None or mismatch < _WORTH * best[1]:
            best = path, mismatch
    assert best is not None
    return best


class StepShape:
    """A path's step response or, with an integrator, its rise in each sample. Time is in samples."""

    def __init__(self, single: Model) -> None:
        poles, self._dt = single.poles(), single.dt
        at_one = np.abs(poles - 1) < _INTEGRATES
        slowest, self._integrator = np.abs(poles[~at_one]).max(initial=0.0), bool(at_one.any())
        if slowest > 1 - _INTEGRATES / 2 or at_one.sum() > 1:
            raise ParsidError(
                "The model is unstable, undamped or integrates twice, so no process model describes it."
            )
        count = single.order + 5 + int(min(-_SETTLING / np.log(max(slowest, 0.1)), _MOST_SAMPLES))
        if self._integrator:
            whole = single.impulse(4 * count)[:, 0, 0]
            whole, self._gain = whole[:count], whole[-1]
        else:
            whole, self._gain = single.step(count)[:, 0, 0], single.gain()[0, 0]
        self.peak = np.abs(whole).max()
        self._quiet = max(int(np.argmax(np.abs(whole) > 0.02 * self.peak)) - 1, 0)
        start = max(int(np.argmax(whole != 0)) - 1, 0)
        times = np.r_[np.linspace(0, count - 1, _POINTS), start + np.geomspace(1, count - 1 - start, _POINTS)]
        self._times = np.unique(times.astype(int))
        self._values, self._start = whole[self._times], start
        self._rise = max(int(np.argmax(np.abs(whole) > 0.63 * self.peak)) - self._quiet, 0.5)

    def _path(self, form: PathForm, x: Array) -> ProcessPath:
        """``x`` is the dead time, the logs of the first lag and of each next one's ratio, and the zero."""
        logs = x[1 : 1 + form.lags]
        lags = np.exp(np.delete(logs, 1) if form.pair else np.cumsum(logs))
        damping, zero = float(np.exp(logs[1])) if form.pair else None, x[-1] if form.zero else None
        return ProcessPath(self._gain, tuple(lags), x[0], zero, damping, self._integrator)

    def _errors(self, path: ProcessPath) -> Array:
        poles = -1 / np.array(path.time_constants, dtype=complex)
        if path.damping is not None:
            turn = path.damping + 1j * np.sqrt(1 - path.damping**2)
            poles = np.r_[poles[0] * turn, poles[0] / turn, poles[1:]]
        others = (1 - poles[:, None] / poles + np.eye(len(poles))).prod(axis=1)
        residues = -(1 + (path.zero or 0.0) * poles) / others
        since = self._times - path.dead_time
        now, before = np.maximum(since, 0), np.maximum(since - 1, 0)
        if self._integrator:
            modes = (np.exp(np.outer(now, poles)) - np.exp(np.outer(before, poles))) / poles
            shape = now - before + (modes @ residues).real
        else:
            shape = (since >= 0) * (1 + (np.exp(np.outer(now, poles)) @ residues).real)
        return (path.gain * shape - self._values) / self.peak

    def apparent(self) -> tuple[ProcessPath, float]:
        """Return what ``fitted`` does for one lag, from a shrinking grid, which needs no optimiser loaded."""
        # The dead time and the time to 63% are nearly independent, unlike the dead time and the lag.
        centre, steps = np.array([self._quiet, self._quiet + self._rise]), np.mgrid[-3:4, -3:4].reshape(2, -1)
        for width in (self._rise + 1) / 3 * 0.5 ** np.arange(_ZOOMS):
            late, risen = np.maximum(centre[:, None] + width * steps, 0)
            lag = np.maximum(risen - late, 0.02)
            since = np.maximum(
                self._times[:, None] - late - np.arange(1 + self._integrator)[:, None, None], 0
            )
            rise = -np.expm1(-since / lag)
            shape = np.subtract(*(since - lag * rise)) if self._integrator else rise[0]
            errors = (self._gain * shape - self._values[:, None]) / self.peak
            best = (errors**2).sum(axis=0).argmin()
            centre = np.array([late[best], late[best] + lag[best]])
        gain, lags = self._gain / self._dt**self._integrator, (self._dt * lag[best],)
        path = ProcessPath(gain, lags, self._dt * late[best], integrator=self._integrator)
        return path, float(np.abs(errors[:, best]).max())

    def fitted(self, form: PathForm) -> tuple[ProcessPath, float]:
        """Return the least-squares path of this form, in time units, and its mismatch."""
        from scipy.optimize import least_squares

        longest = np.log(10.0 * self._times[-1])
        limits = [(0, self._times[-1]), (np.log(0.02), longest), (-12, -_APART), (-12, -_APART)]
        limits[3] = limits[1] if form.pair else limits[3]
        lower, upper = np.transpose(limits[: 1 + form.lags] + [(-np.inf, np.inf)] * form.zero)
        best = None
        for late, share, zero in ((self._quiet, 0.7, 1.0), (self._start, 0.4, -0.5), (self._start, 3.0, 3.0)):
            first = np.log(share * self._rise)
            logs = [first, -1.0, first - 1 if form.pair else -1.0][: form.lags]
            start = np.clip([late + 0.3, *logs, *[zero * self._rise] * form.zero], lower, upper)
            found = least_squares(
                lambda x: self._errors(self._path(form, x)),
                start,
                bounds=(lower, upper),
                x_scale=np.r_[self._rise, np.ones(form.lags), [self._rise] * form.zero],
                diff_step=1e-6,
                gtol=1e-12,
                max_nfev=60,
            )
            best = found if best is None or found.cost < best.cost else best
        assert best is not None
        x = best.x
        if not form.lags and not self._integrator:  # a bare gain has no slope to follow
            x[0] = self._times[np.argmax(np.abs(self._values) > self.peak / 2)]
        if abs(x[0] - round(x[0])) < 1e-3:  # a trace of a sample would add a feedthrough
            x[0] = round(x[0])
        path = self._path(form, x)
        factors = np.r_[
            1 / self._dt if self._integrator else 1.0, np.full(len(path.parameters) - 1, self._dt)
        ]
        factors[-1] = 1.0 if form.pair else factors[-1]
        return path._at(path.parameters * factors), float(np.abs(self._errors(path)).max())
