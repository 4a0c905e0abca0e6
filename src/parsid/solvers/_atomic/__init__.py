"""Least squares over a ball of the atomic norm (Yilmaz, Bekiroglu, Lagoa and Sznaier, 2018)."""

from parsid.solvers._atomic._solve import atomic_least_squares

__all__ = ["atomic_least_squares"]
