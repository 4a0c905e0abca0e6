"""Identification by the atomic norm: a few stable modes, inside a region that the user may state."""

from parsid.estimators._atomic._estimate import atomic, atomic_candidates
from parsid.solvers._atomic._region import PoleRegion

__all__ = ["PoleRegion", "atomic", "atomic_candidates"]
