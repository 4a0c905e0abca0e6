"""Estimators turn ``Data`` into a ``Model``, one module per method."""
