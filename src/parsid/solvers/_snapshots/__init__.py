"""Solvers for the state equations when the matrices and most of the states are both unknown."""
