"""The data as the modal fit sees it, under each assumption about how the runs begin."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.estimators._prepare import Prepared
from parsid.solvers._atomic._problem import AtomicProblem
from parsid.solvers._atomic._refit import ModalFit, ModalProblem
from parsid.solvers._atomic._region import Sector
from parsid.solvers._prediction_error._fit import Fit, Run, with_constant

_MOST_SCORED = 16  # runs, the longest, from which new poles are proposed; all runs are fitted


class Extras(NamedTuple):
    """What is fitted besides the modes.

    ``start`` is "unknown" (a state for each run, and an offset), "settled" (a step test at rest on its first
    level, with an offset) or "zero" (at rest with u = y = 0 in the user's units, and no offset).
    """

    start: str
    feedthrough: bool


@dataclass(frozen=True, eq=False)
class Record:
    """The stretches of the prepared runs in which every input is known, one under another.

    A missing input makes the state after it unknown, so the next stretch is a run of its own.
    """

    prepared: Prepared
    u: Array
    y: Array
    starts: Array
    resumed: Array  # whether each stretch follows a gap

    @classmethod
    def of(cls, prepared: Prepared) -> "Record":
        """Cut the runs at their missing inputs."""
        pieces = [piece for run in prepared.runs for piece in _stretches(run)]
        if not pieces or np.isnan(np.concatenate([run.y for run, _ in pieces])).all(axis=0).any():
            raise ParsidError(
                "An output is never known at a sample where the inputs are. If the inputs were held between "
                "their samples, read them with hold (--hold); otherwise use identify (--method auto) or "
                "parsid.fill(data)."
            )
        u, y = (np.concatenate(part) for part in zip(*(run for run, _ in pieces), strict=True))
        starts = np.cumsum([0, *(len(run.y) for run, _ in pieces)])
        return cls(prepared, u, y, starts, np.array([resumed for _, resumed in pieces]))

    @property
    def runs(self) -> list[Run]:
        """The stretches."""
        return list(map(Run, np.split(self.u, self.starts[1:-1]), np.split(self.y, self.starts[1:-1])))

    def structures(self, feedthrough: bool | None) -> list[Extras]:
        """Return the assumptions to choose from, the most general first."""
        if self.u.shape[1] == 0:
            return [Extras("unknown", False)]
        starts = ["unknown", *["settled"] * self.prepared.at_rest, "zero"]
        direct = (True, False) if feedthrough is None else (bool(feedthrough),)
        return [Extras(start, through) for start in starts for through in direct]

    def convex_problem(self, noise: Array | None = None) -> AtomicProblem:
        """Return the convex problem of the most general structure, on outputs divided by any ``noise``."""
        y = self.y if noise is None else self.y / noise
        return AtomicProblem(self.u, y, self.starts, initial_state=True, offset=True)

    def longest(self, most: int | None = None) -> tuple["Record", Array]:
        """Return the longest stretches, cut to ``most`` samples each, and a mask of their rows."""
        lengths = np.diff(self.starts)
        kept = np.isin(np.arange(len(lengths)), np.argsort(-lengths, kind="stable")[:_MOST_SCORED])
        cut = kept * np.minimum(lengths, most or len(self.y))
        rows = np.arange(len(self.y)) < np.repeat(self.starts[:-1] + cut, lengths)
        starts = np.cumsum([0, *cut[kept]])
        return replace(self, u=self.u[rows], y=self.y[rows], starts=starts, resumed=self.resumed[kept]), rows

    def modal_problem(self, structure: Extras, sector: Sector) -> ModalProblem:
        """Return the problem of fitting modes under ``structure``."""
        u_shift, y_shift = self._shifts(structure)
        u = self.u + u_shift
        static = u if structure.feedthrough else u[:, :0]
        static = np.ascontiguousarray(static if structure.start == "zero" else with_constant(static))
        free = self.resumed | (structure.start == "unknown")
        return ModalProblem(u, self.y + y_shift, static, self.starts, free, sector)

    def realise(self, fit: ModalFit, structure: Extras) -> Fit:
        """Return the state-space form in the prepared units, without a noise model."""
        (A, B, C, starts), (u_shift, y_shift) = fit.matrices(), self._shifts(structure)
        D = fit.gains[:, : B.shape[1]] if structure.feedthrough else np.zeros((len(C), B.shape[1]))
        offset = D @ u_shift - y_shift if structure.start == "zero" else fit.gains[:, -1]
        return Fit(A, B, C, D, np.zeros(C.T.shape), B @ u_shift, offset, starts)

    def _shifts(self, structure: Extras) -> tuple[Array, Array]:
        """Return what undoes the centring, if the structure needs the user's origin."""
        scaled, raw = self.prepared, structure.start == "zero"
        return raw * scaled.u_centre / scaled.u_scale, raw * scaled.y_centre / scaled.y_scale


def _stretches(run: Run) -> Iterator[tuple[Run, bool]]:
    known = ~np.isnan(run.u).any(axis=1)
    for first, last in np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2):
        if not np.isnan(run.y[first:last]).all():
            yield Run(run.u[first:last], run.y[first:last]), first > 0
