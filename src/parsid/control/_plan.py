"""A controller's plan, and what it says when one goes wrong."""

from dataclasses import dataclass

from parsid._types import Array
from parsid.solvers._mpc._riccati import INFEASIBLE, ITERATION_LIMIT, STALLED
from parsid.solvers._result import SolverResult

DIVERGING = (
    "The closed loop is diverging: its error has grown a thousandfold. Check the model, above all its sign "
    "and dead time, and whether the permitted inputs can hold the plant. If they can, lengthen the horizon, "
    "set terminal_weight='auto', or raise move_weight."
)
TROUBLE = {
    ITERATION_LIMIT: "MPC reached max_iterations, so its input is permitted but not optimal.",
    STALLED: "MPC could not solve its problem accurately, so its input is permitted but not optimal. "
    "Can the permitted inputs hold the plant? If not, shorten the horizon.",
    INFEASIBLE: "MPC cannot meet its limits; its input keeps to u_bounds. "
    "Widen the limits, or soften those on outputs with soft_weight.",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class MPCPlan(SolverResult):
    """The inputs that ``MPC`` plans, with ``status``, ``converged`` and ``iterations``.

    Attributes
    ----------
    u : (horizon, inputs) array
        Within the input bounds whatever the status.
    y : (horizon, outputs) array
        The outputs predicted under ``u``; row 0 is the present.

    Examples
    --------
    >>> from parsid import MPC, Model
    >>> plan = MPC(Model(0.5, 1, 1, 0), horizon=3).solve([2.0], [0.0])
    >>> plan.u[:, 0].round(6) + 0, round(plan.cost, 6)
    (array([-1.,  0.,  0.]), 4.0)
    """

    u: Array
    y: Array

    @property
    def cost(self) -> float:
        """The plan's cost; another name for ``objective``."""
        return self.objective
