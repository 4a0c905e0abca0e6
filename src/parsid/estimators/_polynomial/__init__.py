"""ARX, ARMAX, output-error and Box-Jenkins fits, one output at a time."""

from parsid.estimators._polynomial._estimate import armax, arx, bj, oe

__all__ = ["armax", "arx", "bj", "oe"]
