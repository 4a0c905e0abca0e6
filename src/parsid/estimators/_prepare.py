"""Between ``Data`` and the estimators: checking, centring and scaling, done once and undone once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data, require_data
from parsid.data._excitation import excitation_order
from parsid.data._limits import MAX_BLOCK_ROWS, MAX_HANKEL_ROWS, MAX_ORDER
from parsid.models._delay import add_taps
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import interpolate_gaps, spread
from parsid.solvers._prediction_error._covariance import Accuracy, accuracy
from parsid.solvers._prediction_error._fit import Fit, Run
from parsid.solvers._prediction_error._linearise import FitPoint
from parsid.solvers._prediction_error._problem import PredictionErrorResult

_USUAL_BLOCK_ROWS = 15
_MOST_DECADES = 140  # between the channels' sizes and 1; a float holds their squares with room to spare


@dataclass(frozen=True, eq=False)
class Prepared:
    """Runs of unit variance about their centre, with what it takes to return to the user's units."""

    data: Data
    runs: tuple[Run, ...]
    orders: range
    """The orders to try: the one asked for, or all that the limit and the length allow."""
    at_rest: bool
    """A step test: every run opens at one input level, which is the centre, and may start at rest there."""
    u_centre: Array
    u_scale: Array
    y_centre: Array
    y_scale: Array
    delay: tuple[int, ...] = ()
    """Dead time that has been taken out of the runs."""
    rest_is_known: bool = False
    """Whether the start at rest is certain, so that no fit may doubt it."""

    @property
    def supported_order(self) -> int:
        return _supported_order(self.data)

    def block_rows(self, given: int | None, *, windows: int, spare: float = 1.0) -> int:
        """Return the block rows to use: as given, or as near the usual number as the length allows.

        Each Hankel column spans ``windows`` times the block rows, and there must be more columns than rows;
        by default, ``spare`` times more.
        """
        channels, lengths = self.data.n_inputs + self.data.n_outputs, [len(run.y) for run in self.runs]

        def enough(rows: int, factor: float) -> bool:
            columns = sum(max(length - windows * rows + 1, 0) for length in lengths)
            return columns > factor * windows * rows * channels + 1

        least = max(2, math.ceil(self.orders[0] / self.data.n_outputs) + 1)
        most = min(MAX_BLOCK_ROWS, MAX_HANKEL_ROWS // (windows * channels))
        if given is None:
            wanted = min(most, max(_USUAL_BLOCK_ROWS, math.ceil(1.5 * self.orders[-1] / self.data.n_outputs)))
            rows = next((rows for rows in range(wanted, least, -1) if enough(rows, spare)), least)
        else:
            rows = _checks.integer(given, f"block_rows (for order {self.orders[0]})", least=least, most=most)
        if not enough(rows, 1.0):
            raise ParsidError(
                f"{sum(lengths)} samples are too few for {rows} block rows, which take at least "
                f"{windows * rows * (channels + 1) + 1} in one run. Record more, or lower "
                f"{'the order' if given is None else 'block_rows'}."
            )
        return rows

    def bridged(self, *, outputs: bool = False) -> "Prepared":
        """Return the runs with straight lines across missing inputs, and missing outputs too if asked."""
        runs = (Run(interpolate_gaps(u), interpolate_gaps(y) if outputs else y) for u, y in self.runs)
        return replace(self, runs=tuple(runs))

    def with_inputs_of(self, filled: Sequence[Run]) -> "Prepared":
        """Return the runs with the inputs of ``filled``. Models are judged on measured outputs only."""
        runs = (Run(whole.u, run.y) for whole, run in zip(filled, self.runs, strict=True))
        return replace(self, runs=tuple(runs))

    @staticmethod
    def samples_at_rest(run: Run) -> int:
        """Return how many samples of a step test come before its first step."""
        u = interpolate_gaps(run.u)
        return int((np.abs(u) > 0.1 * np.abs(u).max(axis=0)).any(axis=1).argmax())

    def rested(self, run: Run, samples: int) -> Run:
        """Return a step test with its opening rest lengthened to at least ``samples``."""
        before = self.samples_at_rest(run)
        levels = np.zeros(run.u.shape[1]), interpolate_gaps(run.y)[: max(before, 1)].mean(axis=0)
        extra = max(samples - before, 0)
        return Run(
            *(np.vstack([np.tile(level, (extra, 1)), part]) for level, part in zip(levels, run, strict=True))
        )

    def orders_within(self, block_rows: int) -> range:
        """Return the orders to try that shift invariance can resolve."""
        return range(self.orders[0], min(self.orders[-1], (block_rows - 1) * self.data.n_outputs) + 1)

    def restore(self, fit: Fit, info: Mapping[str, Any], *, runs: Sequence[Run] | None = None) -> Model:
        """Return ``fit`` in the user's units, and warn if it should be doubted.

        ``runs`` are those that the fit's initial states belong to, if not ``self.runs``.
        """
        runs = [Run(interpolate_gaps(run.u), run.y) for run in runs or self.runs]
        self.warn_about(fit)
        return self.model(FitPoint(fit, runs, offset=True), None, info)

    def restore_fitted(self, result: PredictionErrorResult, info: Mapping[str, Any]) -> Model:
        """Do the same for the fitting engine's result, with its covariance."""
        self.warn_about(result.fit)
        return self.model(result.point, accuracy(result), info)

    def model(self, point: FitPoint, doubt: Accuracy | None, info: Mapping[str, Any]) -> Model:
        """Return the fit at ``point`` in the user's units."""
        fit, m = point.fit, self.data.n_inputs
        taps = fit.taps or tuple(enumerate(self.delay or (0,) * m))
        sources, states = [index for index, _ in taps], np.ones(fit.order)
        factors = np.outer(np.r_[states, self.y_scale], np.r_[states, 1 / self.u_scale[sources]])
        system = np.block([[fit.A, fit.B], [fit.C, fit.D]]) * factors
        # Paths that read the same sample of the same input share a column.
        distinct = sorted(set(taps))
        shared = block_diag(np.eye(fit.order), np.eye(len(distinct))[[distinct.index(tap) for tap in taps]])
        root = None if doubt is None else (doubt.system * factors @ shared).reshape(len(doubt.parameters), -1)
        merged = replace(fit, B=fit.B @ np.eye(m)[sources], D=fit.D @ np.eye(m)[sources])
        u_rest, y_rest = operating_point(merged, max(len(run.y) for run in point.runs))
        return Model(
            *add_taps(system @ shared, fit.K / self.y_scale, distinct, m),
            dt=self.data.dt,
            u_offset=self.u_centre + self.u_scale * u_rest,
            y_offset=self.y_centre + self.y_scale * y_rest,
            input_names=self.data.input_names,
            output_names=self.data.output_names,
            noise_covariance=point.covariance() * np.outer(self.y_scale, self.y_scale),
            covariance=None if root is None else root.T @ root,
            disturbance=disturbance_of(fit),
            info={**info, "samples": len(self.data)},
        )

    def warn_about(self, fit: Fit) -> None:
        """Warn if the model is unstable, or if the input cannot support its order."""
        n, m, p = fit.order, self.data.n_inputs, len(fit.C)
        if (radius := spectral_radius(fit.A)) > 1 + 1e-9:
            warn(
                f"The model is unstable (a pole of modulus {radius:.6g}), so judge it by prediction, with "
                "horizon=1 (--horizon 1). If the plant is stable, use parsid.refine(model, data, "
                "stable=True) in Python."
            )
        if m == 0:
            return
        # Each order of excitation gives m p equations for the n (m + p) unknowns.
        needed = math.ceil(n * (m + p) / (m * p))
        inputs = [self.rested(run, 1).u if self.at_rest else run.u for run in self.runs]
        # Neighbouring samples of a narrow band are nearly dependent, however many frequencies it holds.
        orders = (excitation_order([u[::stride] for u in inputs], needed) for stride in (1, 3, 9, 27))
        if (found := next(orders)) < needed and all(order < needed for order in orders):
            constant = np.nanmax(self.data.u, axis=0) == np.nanmin(self.data.u, axis=0)
            if constant.any():
                cause = f"{self.data.input_names[int(constant.argmax())]} is constant"
            elif found == 0:
                cause = "the inputs are copies or combinations of each other"
            else:
                cause = f"it is persistently exciting of order {found}, and {needed} is needed"
            warn(
                f"The input cannot support a model of order {n}: {cause}. Other models fit equally well. "
                "Vary each input independently at more frequencies, as parsid design does."
            )


def prepare(data: Data, order: int | None, max_order: int, *, refuse_gaps: str | None = None) -> Prepared:
    """Check an estimator's common arguments and scale the data. ``refuse_gaps`` names a method that must."""
    data = require_data(data)
    max_order = _checks.integer(max_order, "max_order", most=MAX_ORDER)
    order = None if order is None else _checks.integer(order, "order", most=MAX_ORDER)
    _check_channels(data)
    if refuse_gaps and data.has_gaps:
        raise ParsidError(
            f"{refuse_gaps} cannot use data with missing samples. Use identify (--method auto), nuclear, "
            "n2sid or atomic."
        )
    m, known, supported = data.n_inputs, int((~np.isnan(data.y)).sum()), _supported_order(data)
    if (order or 1) > supported:
        cure = (
            f"use an order of at most {supported}" if supported > 0 else "check that time runs along axis 0"
        )
        raise ParsidError(
            f"Too few output samples ({known}) for a model of order {order or 1}. Record more, or {cure}."
        )
    given = _given_level(data)
    level = given if given is not None or m == 0 else _step_level([run.u for run in data.runs])
    u_centre, y_centre = np.nanmean(data.u, axis=0) if level is None else level, np.nanmean(data.y, axis=0)
    u = data.u if given is None else np.vstack([np.tile(given, (len(data) // 10 + 1, 1)), data.u])
    u_scale, y_scale = spread(u), spread(data.y)
    sizes = np.log10(np.r_[1.0, u_scale, y_scale])
    if np.ptp(sizes) > _MOST_DECADES:
        raise ParsidError(
            f"The signals vary by amounts from {min([*u_scale, *y_scale]):.0e} to "
            f"{max([*u_scale, *y_scale]):.0e}, too extreme for the model's variances. Change their units."
        )
    for column in np.flatnonzero(np.nanmax(u, axis=0) == np.nanmin(u, axis=0)):
        u_centre[column] = np.nanmax(data.u[:, column])  # the mean of a constant is off by rounding
    runs = tuple(Run((run.u - u_centre) / u_scale, (run.y - y_centre) / y_scale) for run in data.runs)
    orders = range(1, min(max_order, supported) + 1) if order is None else range(order, order + 1)
    return Prepared(
        data,
        runs,
        orders,
        level is not None,
        u_centre,
        u_scale,
        y_centre,
        y_scale,
        rest_is_known=given is not None,
    )


def _supported_order(data: Data) -> int:
    m, p, known = data.n_inputs, data.n_outputs, int((~np.isnan(data.y)).sum())
    return (known - p * (m + 1) - 1) // (m + p + len(data.runs))


def _given_level(data: Data) -> Array | None:
    """Return the level before the record, which every run must share."""
    if data.u_before is None:
        return None
    levels = np.atleast_2d(data.u_before)
    if not (levels == levels[0]).all():
        warn("The runs do not all give the same u_before, so it is not used and their starts are estimated.")
        return None
    return levels[0]


def _check_channels(data: Data) -> None:
    for role, names, signal in (("Input", data.input_names, data.u), ("Output", data.output_names, data.y)):
        for name, channel in zip(names, signal.T, strict=True):
            if np.isnan(channel).all():
                raise ParsidError(f"{role} {name} is empty: every sample is missing. Leave it out.")
            if role == "Output" and len(data) > 1 and np.nanmax(channel) == np.nanmin(channel):
                raise ParsidError(f"Output {name} is constant, so there is nothing to model. Leave it out.")


def _step_level(inputs: Sequence[Array]) -> Array | None:
    """Return the level at which every run opens, if the inputs are a few steps between flat stretches."""
    stacked = np.concatenate(inputs)
    width = np.nanmax(stacked, axis=0) - np.nanmin(stacked, axis=0)
    openings = []
    for u in map(interpolate_gaps, inputs):
        jumps = np.flatnonzero((np.abs(np.diff(u, axis=0)) > 0.1 * width).any(axis=1)) + 1
        if not 0 < len(jumps) <= 4 * len(width):
            return None
        stretches = np.split(u, jumps)
        if any((stretch.std(axis=0) > 0.05 * width + 1e-12 * abs(u[0])).any() for stretch in stretches):
            return None
        openings.append(np.median(stretches[0], axis=0))
    return openings[0] if (np.ptp(openings, axis=0) <= 0.01 * width).all() else None


def disturbance_of(fit: Fit) -> Disturbance | None:
    """Return the fit's filter, which has no units."""
    return None if fit.noise is None else Disturbance(*fit.noise.polynomials())


def operating_point(fit: Fit, length: int) -> tuple[Array, Array]:
    """Return an equilibrium (u, y): at the central input, unless a near-integrator would put y far away."""
    (n, m), settle = fit.B.shape, np.eye(fit.order) - fit.A
    if np.abs(np.linalg.eigvals(settle)).min() * length > 1:
        return np.zeros(m), fit.C @ np.linalg.solve(settle, fit.drift) + fit.offset
    # Among the equilibria (x, u), the one whose u and y are nearest the centre.
    balance = np.hstack([settle, -fit.B])
    point, others = np.linalg.lstsq(balance, fit.drift, rcond=1e-13)[0], null_space(balance, rcond=1e-13)
    view, shift = np.block([[np.zeros((m, n)), np.eye(m)], [fit.C, fit.D]]), np.r_[np.zeros(m), fit.offset]
    point = point - others @ np.linalg.lstsq(view @ others, view @ point + shift, rcond=None)[0]
    rest = view @ point + shift
    return rest[:m], rest[m:]
