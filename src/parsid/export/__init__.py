"""Models and controllers as C99 that needs no library and no heap. An MPC has its own ``export_c``."""

from parsid.export._model import export_model
from parsid.export._pid import export_pid

__all__ = ["export_model", "export_pid"]
