"""l1 filters: estimates of a mean or a covariance that is constant between unknown changes."""

from parsid.filtering._covariance import covariance_filter, mean_covariance_filter
from parsid.filtering._mean import mean_filter
from parsid.filtering._results import CovarianceFilterResult, MeanCovarianceFilterResult, MeanFilterResult

__all__ = [
    "CovarianceFilterResult",
    "MeanCovarianceFilterResult",
    "MeanFilterResult",
    "covariance_filter",
    "mean_covariance_filter",
    "mean_filter",
]
