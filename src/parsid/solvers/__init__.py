"""The papers' optimisation problems: arrays in, a result out; no units, names or files."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
