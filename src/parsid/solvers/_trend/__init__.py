"""The l1 trend filter's problem, by an active-set method on the kinks."""

from parsid.solvers._trend._solve import BrokenLine, largest_trend_weight, solve_trend

__all__ = ["BrokenLine", "largest_trend_weight", "solve_trend"]
