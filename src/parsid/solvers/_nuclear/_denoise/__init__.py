"""Nuclear-norm denoising of a projected Hankel matrix: problem (2.5) of Deshmane's thesis."""

from parsid.solvers._nuclear._denoise._problem import METHODS, NuclearProblem, NuclearResult, nuclear_denoise

__all__ = ["METHODS", "NuclearProblem", "NuclearResult", "nuclear_denoise"]
