"""An ARX model that is updated one sample at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import channel_names
from parsid.data._limits import MAX_DELAY, MAX_ORDER
from parsid.estimators._polynomial._estimate import order_table
from parsid.estimators._polynomial._restore import merged_plant
from parsid.estimators._polynomial._solve import regression_root
from parsid.estimators._prepare import operating_point
from parsid.models._polynomial import PolynomialModel
from parsid.models._polynomial_form import PolynomialForm
from parsid.numerics._jit import kernel
from parsid.numerics._least_squares import rotate_into, solve

_QUIET = 0.01  # an input is quiet while it stays within this share of its largest spread so far
_FLOOR, _QUIET_FLOOR = 1e-8, 0.3  # shares of a coefficient's best information that are never forgotten
_DEPENDENT = 1e-10  # a regressor with no more than this share of its own is a copy of earlier ones
_ORIGIN, _MEAN, _VARIANCE, _PEAK, _LEVEL, _STILL = range(6)  # what is tracked of each signal
_SEEN, _USED, _LEARNING = range(3)


class RecursiveARX:
    """A(q) y = B(q) u + e with an offset, fitted on line by recursive least squares in square-root form.

    Without forgetting, ``model`` is what ``arx`` gives for the samples so far. With it, learning pauses once
    every input has been quiet for a whole memory, and a single quiet input keeps its coefficients.

    Parameters
    ----------
    na : int
        Coefficients of A after its leading 1.
    nb, nk : int, or one for each input
        Coefficients of B, and the samples before the input acts.
    forgetting : float
        The weight of a sample falls by this factor with each later one, so the memory is about
        1 / (1 - forgetting) samples.
    offsets : bool
        Whether the operating point is fitted. If not, the signals are deviations from it.
    dt, input_names, output_names
        For ``model``.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(50)
    >>> online = RecursiveARX(1, 1, 1, forgetting=0.99)
    >>> predictions = [online.update(*pair) for pair in zip(u, parsid.Model(0.8, 1, 1, 0).simulate(u))]
    >>> online.model.polynomials["A"].round(6)
    array([ 1. , -0.8])
    """

    def __init__(
        self,
        na: int,
        nb: Any,
        nk: Any = 1,
        forgetting: float = 1.0,
        *,
        offsets: bool = True,
        dt: float = 1.0,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        self._na = _checks.integer(na, "na", least=0, most=MAX_ORDER)
        for name, value, most in (("nb", nb, MAX_ORDER), ("nk", nk, MAX_DELAY)):
            for each in np.array(value, dtype=object).flat:
                _checks.integer(each, name, least=0, most=most)
        self._nb, self._nk = nb, nk
        self._forgetting = _checks.number(forgetting, "forgetting", above=0, most=1)
        self._offsets, self._dt = _checks.flag(offsets, "offsets"), _checks.number(dt, "dt", above=0)
        self._names = input_names, output_names
        self._counts = np.zeros(3, dtype=np.int64)
        self._sizes: tuple[int, int] | None = None

    def _allocate(self, m: int, p: int) -> None:
        """The first sample shows how many inputs and outputs there are."""
        nb, nk = order_table(self._nb, "nb", (1, m))[0], order_table(self._nk, "nk", (1, m))[0]
        if p == 0 or self._na + nb.sum() == 0:
            raise ParsidError("There is nothing to fit. Give an output, and na or nb above 0.")
        channel_names(self._names[0], m, "input"), channel_names(self._names[1], p, "output")
        tables = np.tile(nb, (p, 1)), np.zeros((p, m), int), np.tile(nk, (p, 1))
        self._form = PolynomialForm(np.full((p, p), self._na), *tables, np.zeros(p, int))
        terms = [(m + i, lag) for i in range(p) for lag in range(1, self._na + 1)]
        terms += [(j, nk[j] + lag) for j in range(m) for lag in range(nb[j])]
        self._terms = np.array(terms + [(m + i, 0) for i in range(p)], dtype=np.int64)  # (signal, lag)
        size = 1 + len(self._terms)  # the constant comes first, and the outputs last
        self._factor, self._work = np.zeros((size, size)), np.zeros((p + 1, size))
        self._history = np.full((self._terms[:, 1].max() + 1, m + p), np.nan)
        self._signals, self._now = np.zeros((6, m + p)), np.zeros(m + p)
        self._signals[_ORIGIN] = np.nan if self._offsets else 0.0
        self._sizes = m, p

    def update(self, u: Any, y: Any) -> Array:
        """Take the next sample, and return the (outputs,) prediction of ``y`` that was made without it.

        NaN is a missing value: the updates that need it are skipped, and their predictions are NaN. ``u`` is
        None if there is no input.

        Examples
        --------
        >>> online = RecursiveARX(1, 1, 1)
        >>> online.update(1.0, 0.0)
        array([nan])
        """
        if isinstance(u, float) and isinstance(y, float) and self._sizes == (1, 1):
            self._now[0], self._now[1] = u, y
        else:
            self._take(u, y)
        assert self._sizes is not None
        prediction = np.empty(self._sizes[1])
        state = self._factor, self._work, self._history, self._signals, self._counts
        if not _update(self._now, self._terms, self._forgetting, self._offsets, *state, prediction):
            raise ParsidError("The sample is infinite or too large to square. Use NaN for a missing value.")
        return prediction

    def _take(self, u: Any, y: Any) -> None:
        try:
            inputs, outputs = (np.asarray(part, dtype=float) for part in (() if u is None else u, y))
        except (TypeError, ValueError):
            raise ParsidError("u and y must be numbers, with NaN for a missing one.") from None
        if max(inputs.ndim, outputs.ndim) > 1:
            raise ParsidError("update takes one sample at a time. For a whole record use parsid.arx.")
        if self._sizes is None:
            self._allocate(inputs.size, outputs.size)
        if (given := (inputs.size, outputs.size)) != self._sizes:
            raise ParsidError(
                f"The first sample had (inputs, outputs) = {self._sizes}, and this one {given}."
            )
        self._now[: inputs.size], self._now[inputs.size :] = inputs, outputs

    @property
    def learning(self) -> bool:
        """Whether the last sample was used: it was not next to a gap, nor in a pause for quiet inputs."""
        return bool(self._counts[_LEARNING])

    @property
    def model(self) -> PolynomialModel:
        """The present estimate, with its covariance."""
        used, forgetting = int(self._counts[_USED]), self._forgetting
        if self._sizes is None or used <= len(self._terms) - self._sizes[1] + self._offsets:
            raise ParsidError(f"{used} complete samples are too few for a model. Call update with more.")
        (m, p), form, size = self._sizes, self._form, len(self._factor) - self._sizes[1]
        factor, targets = self._factor[:, :size], self._factor[:, size:]
        values = solve(factor, targets)
        errors = targets - factor @ values
        weight = used if forgetting == 1 else (1 - forgetting**used) / (1 - forgetting)
        signs = np.where(self._terms[:-p, 0] < m, 1.0, -1.0)
        coefficients, origin = (values[1:].T * signs).ravel(), self._signals[_ORIGIN]
        root = regression_root(factor[:size], 1.0)[:, 1:] * signs
        # Forgetting leaves (1 + forgetting) times as many effective samples as the weights add up to.
        share = 1 / max(weight - size + 1 - self._offsets, 1) / (1 if forgetting == 1 else 1 + forgetting)
        covariance = np.kron(errors.T @ errors * share, root.T @ root)
        drift, offset = np.zeros(form.order), values[0] * (self._na == 0)
        if self._na:
            drift[form.heads[:, 0]] = values[0]
        u_rest, y_rest = operating_point(merged_plant(form, coefficients, drift, offset), int(weight) + 1)
        return PolynomialModel(
            form.polynomials(coefficients),
            parameter_covariance=covariance[np.ix_(coefficients != 0, coefficients != 0)],
            dt=self._dt,
            u_offset=np.nan_to_num(origin[:m]) + u_rest,
            y_offset=origin[m:] + y_rest,
            input_names=self._names[0],
            output_names=self._names[1],
            noise_covariance=errors.T @ errors / weight,
            info={"method": "recursive arx", "tuning": {"forgetting": forgetting}, "samples": round(weight)},
        )


@kernel()
def _update(
    now: Array,
    terms: Array,
    forgetting: float,
    offsets: bool,
    factor: Array,
    work: Array,
    history: Array,
    signals: Array,
    counts: Array,
    prediction: Array,
) -> bool:
    """Add one sample to the triangular ``factor`` of [constant, regressors, outputs]; False if refused."""
    for value in now:
        if abs(value) > 1e150:
            return False
    p, depth, seen = len(prediction), len(history), counts[_SEEN]
    m, size, row = len(now) - p, len(factor) - p, work[p]
    memory = np.inf if forgetting == 1 else 1 / (1 - forgetting) + depth
    counts[_SEEN], counts[_LEARNING], moving = seen + 1, 0, m == 0
    for j in range(m + p):
        if np.isnan(signals[_ORIGIN, j]):  # large levels would cost digits
            signals[_ORIGIN, j] = now[j]
        value = history[seen % depth, j] = now[j] - signals[_ORIGIN, j]
        if not np.isnan(value):
            _follow(signals[:, j], value, forgetting)
        moving = moving or (j < m and signals[_STILL, j] <= memory)
    row[0], known = 1.0 if offsets else 0.0, True
    for c in range(len(terms)):
        row[1 + c] = history[(seen - terms[c, 1]) % depth, terms[c, 0]]
        known = known and not np.isnan(row[1 + c])
    for i in range(p):
        prediction[i] = signals[_ORIGIN, m + i]
        for c in range(size):
            prediction[i] += work[i, c] * row[c]
    if not (known and moving):
        return True
    if forgetting < 1:
        factor *= np.sqrt(forgetting)
    rotate_into(factor, row)
    counts[_USED], counts[_LEARNING] = counts[_USED] + 1, 1
    _back_substitute(factor, work, size)
    if forgetting < 1:
        # In turn, each coefficient is "measured" at its present value, which bounds its variance unbiased.
        c = counts[_USED] % (size - 1)
        j, share = terms[c, 0], _FLOOR
        if j < m and signals[_STILL, j] > memory:
            share = _QUIET_FLOOR
        row[:] = 0.0
        row[1 + c] = np.sqrt(share * (size - 1) * signals[_PEAK, j])
        for i in range(p):
            row[size + i] = row[1 + c] * work[i, 1 + c]
        rotate_into(factor, row)
    return True


@kernel()
def _follow(signal: Array, value: float, forgetting: float) -> None:
    """Track a signal's largest variance so far, and for how many samples it has been quiet."""
    change = value - signal[_MEAN]
    signal[_MEAN] += (1 - forgetting) * change
    signal[_VARIANCE] = forgetting * (signal[_VARIANCE] + (1 - forgetting) * change * change)
    signal[_PEAK] = max(signal[_PEAK], signal[_VARIANCE])
    signal[_STILL] += 1
    if abs(value - signal[_LEVEL]) > _QUIET * np.sqrt(signal[_PEAK]):
        signal[_LEVEL], signal[_STILL] = value, 0


@kernel(inner=True)
def _back_substitute(factor: Array, coefficients: Array, size: int) -> None:
    """Solve for each output's coefficients. Those that the data does not yet determine stay as they are."""
    for c in range(size - 1, -1, -1):
        largest = 0.0
        for r in range(c):
            largest = max(largest, abs(factor[r, c]))
        if abs(factor[c, c]) > _DEPENDENT * largest + 1e-150:
            for i in range(len(factor) - size):
                total = factor[c, size + i]
                for later in range(c + 1, size):
                    total -= factor[c, later] * coefficients[i, later]
                coefficients[i, c] = total / factor[c, c]
