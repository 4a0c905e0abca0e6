"""``fit_parameters``: the estimate of a structure's parameters."""

from parsid.estimators._parameters._estimate import fit_parameters
from parsid.estimators._parameters._result import ParameterFit

__all__ = ["ParameterFit", "fit_parameters"]
