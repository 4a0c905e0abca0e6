"""Optimal control with l1 terms and limits: the problem, its solver, and the compiled closed loop."""
