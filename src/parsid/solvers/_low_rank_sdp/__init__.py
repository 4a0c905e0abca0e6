"""Semidefinite programs with low-rank solutions, by sequential parabolic relaxation."""

from parsid.solvers._low_rank_sdp._solve import low_rank_sdp

__all__ = ["low_rank_sdp"]
