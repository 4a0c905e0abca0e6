"""Pictures of models, validations and designs.

Every function returns a Matplotlib figure that a notebook displays, ``savefig`` writes and ``show`` opens.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
