"""The conic problems (B.2.14) and (B.2.15), for each objective.

minimise    the objective
subject to  the variables x are a spectrum, within the limits
            samples * (noise + sum_k x[k] information[k])  meets the requirement
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.design._bases import Basis
from parsid.design._limits import Inequalities, Limits
from parsid.design._requirement import RIDGE, Requirement
from parsid.solvers._conic import ConicProgramme, ConicResult, Term, pack, unpack
from parsid.solvers._result import Status

CRITERIA = ("D", "A", "E")
POWERS = ("power", "output_power")

_TIE_BREAK = 1e-5


class UnsolvedError(ParsidError):
    """The conic problem is infeasible, or the solver gave up."""


class DesignSolution(NamedTuple):
    x: Array
    information: Array  # per sample
    binding: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignProblem:
    basis: Basis
    requirement: Requirement | None
    limits: Limits
    weight: Array  # of each channel's power
    metric: Array  # (n, r): the combinations whose variances A- and E-optimality count
    tol: float
    max_iterations: int

    @cached_property
    def _information(self) -> Array:
        information = self.basis.information()
        # Exact zeros, as between the taps of an FIR model, keep the solver's factorisation sparse.
        return np.where(np.abs(information) < 1e-14 * np.abs(information).max(), 0.0, information)

    @cached_property
    def _inequalities(self) -> list[Inequalities]:
        return self.limits.inequalities(self.basis)

    def solve(self, objective: str, samples: int | None) -> DesignSolution:
        """Return the optimum, or raise an error that says which limit is in the way."""
        result, solution = self._attempt(objective, samples)
        if result.converged:
            return solution
        if result.status is Status.INFEASIBLE:
            raise UnsolvedError(self._infeasible(solution.binding))
        raise UnsolvedError(
            f"The conic solver did not converge ({result.status} after {result.iterations} iterations). "
            "Raise max_iterations or tol, or give weight if the inputs' sizes differ widely."
        )

    def _infeasible(self, binding: tuple[str, ...]) -> str:
        if binding and self.limits.caps_power:
            fed_back = self.basis.experiment.noise_power.sum()
            noise = f" The noise that is fed back has power {fed_back:.4g} by itself." if fed_back else ""
            return f"No signal at all keeps to the limits: {binds(binding)}.{noise} Relax them."
        return "No spectrum of this kind excites all that the application needs. Give it more frequencies."

    def _attempt(self, objective: str, samples: int | None) -> tuple[ConicResult, DesignSolution]:
        programme = ConicProgramme()
        x = programme.variables(self.basis.size)
        self.basis.constrain(programme, x)
        rows = [(limit.name, _bound(programme, x, limit)) for limit in self._inequalities]
        if samples is None:
            assert self.requirement is not None
            unit = self.requirement.samples_needed(np.eye(self.basis.experiment.size))
            share = programme.variables(1)  # the samples that the white reference needs, over the design's
            self._require(programme, x, share, np.full(1, 1 / unit), 0.0)
            cost = share, -np.ones(1)
        else:
            self._require(programme, x, programme.variables(0), np.zeros(0), 1 / samples)
            cost = (
                (x, self._power_cost(objective))
                if objective in POWERS
                else self._criterion(programme, x, objective)
            )
        result = programme.minimise(cost, tol=self.tol, max_iterations=self.max_iterations)
        values = result.x[x]
        total = self.basis.experiment.noise + np.tensordot(values, self._information, 1)
        prices = {name: np.abs(result.multipliers[where]) @ size for name, (where, size) in rows}
        least = 1e-4 * (
            max(prices.values(), default=0.0) if not result.converged else max(abs(result.objective), 1e-4)
        )
        return result, DesignSolution(
            values, total, tuple(name for name, price in prices.items() if price > least)
        )

    def _require(self, programme: ConicProgramme, x: Array, share: Array, slope: Array, fixed: float) -> None:
        """Require the information per sample to meet the requirement times  fixed + slope @ share."""
        if (requirement := self.requirement) is None:
            return
        size = self.basis.experiment.size
        noise = self.basis.experiment.noise + RIDGE / 2 * np.eye(size)
        for matrix in requirement.matrices:
            programme.semidefinite(
                noise - fixed * matrix, (x, self._information), (share, -np.multiply.outer(slope, matrix))
            )
        if len(requirement.bounds) == 0:
            return
        # Thousands of scenarios see the spectrum only through the information's few entries.
        entries = programme.variables(size * (size + 1) // 2)
        programme.zero(pack(noise), (x, pack(self._information).T), (entries, -sparse.eye(len(entries))))
        lengths = np.linalg.norm(requirement.scenarios, axis=1)
        points, needs = requirement.scenarios / lengths[:, None], requirement.bounds / lengths**2
        products = pack(points[:, :, None] * points[:, None, :])
        programme.nonnegative(-fixed * needs, (entries, products), (share, -np.outer(needs, slope)))

    def _power_cost(self, objective: str) -> Array:
        """Return each variable's weighted power, as a share of the white reference's."""
        basis, experiment = self.basis, self.basis.experiment
        w, weights = experiment.loop.quadrature()
        channel = "u" if objective == "power" else "y"
        white = weights @ (np.abs(getattr(experiment.responses(w), channel)) ** 2 @ experiment.reference)
        cost = self.weight @ basis.powers(getattr(basis.responses, channel)) / (self.weight @ white or 1.0)
        if objective == "power":
            return cost
        # Output power leaves part of the spectrum open; of the equal optima take the one of least input.
        return cost + _TIE_BREAK * (1 / experiment.reference) @ basis.powers(basis.signal)

    def _criterion(self, programme: ConicProgramme, x: Array, objective: str) -> Term:
        noise, size = self.basis.experiment.noise, self.basis.experiment.size
        root = np.linalg.qr(self.metric).R.T
        root /= np.linalg.norm(root, 2)
        if objective == "E":
            least = programme.variables(1)
            programme.semidefinite(noise, (x, self._information), (least, -(root @ root.T)[None]))
            return least, -np.ones(1)
        padded = x, np.pad(self._information, ((0, 0), (0, size), (0, size)))
        rows, columns = np.tril_indices(size)
        entries = programme.variables(len(rows))
        coefficients = np.zeros((len(rows), 2 * size, 2 * size))
        if objective == "A":  # entries >= root' information^-1 root
            coefficients[:, size:, size:] = unpack(np.eye(len(rows)))
            constant = np.block([[noise, root], [root.T, np.zeros((size, size))]])
            programme.semidefinite(constant, padded, (entries, coefficients))
            return entries[rows == columns], np.ones(size)
        # det(information) >= det(Z) for a lower triangular Z with [[information, Z], [Z', diag Z]] >= 0.
        each = np.arange(len(rows))
        coefficients[each, rows, size + columns] = coefficients[each, size + columns, rows] = 1.0
        coefficients[each, size + rows, size + rows] = rows == columns
        programme.semidefinite(np.pad(noise, (0, size)), padded, (entries, coefficients))
        logarithms = programme.variables(size)
        for logarithm, entry in zip(logarithms, entries[rows == columns], strict=True):
            programme.below_logarithm(logarithm, entry)
        return logarithms, np.full(size, -1 / size)


def _bound(programme: ConicProgramme, x: Array, limit: Inequalities) -> tuple[slice, Array]:
    """Add the limit with each row scaled to unit size; return its rows and what relaxing each is worth."""
    scale = np.maximum(np.abs(limit.rows).max(axis=1, initial=0.0), 1e-300)
    scale = np.maximum(scale, np.abs(limit.bounds))
    where = programme.nonnegative(limit.bounds / scale, (x, -limit.rows / scale[:, None]))
    return where, np.maximum(np.abs(limit.bounds) / scale, 1e-3)


def binds(names: tuple[str, ...]) -> str:
    """Return a clause that names the limits in the way."""
    if not names:
        return "the noise alone sets the accuracy of some parameters"
    return f"{' and '.join(names)} {'binds' if len(names) == 1 else 'bind'}"
