"""Threaded BLAS slows the small matrices used here, so entry points turn it off."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before the search)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Use one BLAS thread inside the block, or inside a function decorated with ``@single_threaded()``."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
