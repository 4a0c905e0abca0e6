"""Compiled kernels that cost nothing until they are called."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

compile_listeners: list[Callable[[], None]] = []
"""Each is called when a kernel has to be compiled because no cache holds it."""


@functools.cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            for listener in compile_listeners:
                listener()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())
    return numba


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        # Numba reads a kernel's callees from its globals, where it must find compiled functions.
        scope = self._function.__globals__
        for name in self._function.__code__.co_names:
            if isinstance(scope.get(name), _Kernel):
                scope[name] = scope[name].compiled
        options = {"nogil": True, "error_model": "numpy", **self._options}
        try:
            return _numba().njit(cache=True, **options)(self._function)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            return _numba().njit(**options)(self._function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    def __reduce__(self) -> str:
        return self._function.__qualname__


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Decorate a function for Numba: imported on the first call, compiled once, cached on disk.

    Kernels call each other by bare name and take positional arguments. Numba's cache watches only the
    caller's file, so delete ``__pycache__`` after editing a kernel that another file calls.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, _Kernel(function, options))

    return decorate


REORDER = {"reassoc", "contract"}
"""``fastmath=REORDER`` lets sums vectorise while NaN and infinity keep their meaning."""
