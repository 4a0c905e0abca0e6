"""l1 filters of a mean, a trend or a covariance with unknown changes, and the search for those changes."""

from parsid.filtering._covariance import covariance_filter, mean_covariance_filter
from parsid.filtering._find import ChangeResult, find_changes
from parsid.filtering._mean import mean_filter
from parsid.filtering._results import CovarianceFilterResult, MeanCovarianceFilterResult, MeanFilterResult
from parsid.filtering._trend import TrendFilterResult, trend_filter

__all__ = [
    "ChangeResult",
    "CovarianceFilterResult",
    "MeanCovarianceFilterResult",
    "MeanFilterResult",
    "TrendFilterResult",
    "covariance_filter",
    "find_changes",
    "mean_covariance_filter",
    "mean_filter",
    "trend_filter",
]
