"""What every solver returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from parsid._errors import warn


class Status(StrEnum):
    """How a solver stopped. Members compare equal to their text."""

    SOLVED = "solved"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, kw_only=True, eq=False)
class SolverResult:
    """The objective at the returned point, the iterations spent, and the status."""

    objective: float
    iterations: int
    status: Status

    @property
    def converged(self) -> bool:
        """True only if the tolerance was met."""
        return self.status is Status.SOLVED


def summary(result: SolverResult) -> dict[str, Any]:
    """Return the entry that ``Model.info["solver"]`` holds."""
    return {"status": str(result.status), "iterations": result.iterations, "objective": result.objective}


def warn_unless_converged(result: SolverResult, solver: str) -> None:
    """Tell the user that a result they are about to receive missed its tolerance."""
    if not result.converged:
        cure = " Raise max_iterations or loosen tol." if result.status is Status.ITERATION_LIMIT else ""
        warn(f"{solver} did not converge ({result.status} after {result.iterations} iterations).{cure}")
