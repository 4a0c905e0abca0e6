"""``process_model``: the search of ``identify``, kept to lags and dead time, and reported in those terms."""

from parsid.estimators._process._estimate import process_model

__all__ = ["process_model"]
