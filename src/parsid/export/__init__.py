"""Models and controllers as C99 that needs no library and no heap. An MPC has its own ``export_c``."""

from parsid.export._model import export_model

__all__ = ["export_model"]
