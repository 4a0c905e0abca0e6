"""A plain verdict on a model, and a self-contained page that shows the evidence."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
