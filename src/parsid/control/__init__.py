"""Model predictive control, and closed loops to try it in."""

from parsid.control._closed_loop import ClosedLoop, simulate_closed_loop
from parsid.control._mpc import MPC
from parsid.control._plan import MPCPlan

Plan = MPCPlan  # its released name

__all__ = ["MPC", "ClosedLoop", "MPCPlan", "Plan", "simulate_closed_loop"]
