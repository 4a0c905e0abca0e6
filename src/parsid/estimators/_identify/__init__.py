"""``identify``: the choice of delay, sample rate, estimator, order and refinement."""

from parsid.estimators._identify._decide import identify

__all__ = ["identify"]
