"""Compiled kernels that cost nothing until they are called."""

import contextlib
import functools
import gc
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_args

Function = TypeVar("Function", bound=Callable[..., Any])

_LOADED = time.time()

compile_listeners: list[Callable[[], None]] = []
"""Each is called when a kernel has to be compiled because no cache holds it."""


@functools.cache
def _numba() -> Any:
    import numba
    from numba.core import event

    collecting: list[bool] = []  # compilations nest

    class Compilation(event.Listener):
        def on_start(self, _: object) -> None:
            for listener in compile_listeners:
                listener()
            collecting.append(gc.isenabled())
            gc.disable()  # the compiler's objects live until it ends, so searching them for garbage is waste

        def on_end(self, _: object) -> None:
            if collecting and collecting.pop():
                gc.enable()

    event.register("numba:compile", Compilation())
    return numba


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options

    @functools.cached_property
    def compiled(self) -> Any:
        from parsid.numerics._inner_kernels import InnerCompiler
        from parsid.numerics._kernel_cache import KernelCache

        # Numba reads a kernel's callees from its globals, where it must find compiled functions.
        scope = self._function.__globals__
        for name in self._function.__code__.co_names:
            if isinstance(scope.get(name), _Kernel):
                scope[name] = scope[name].compiled
        options = {
            "nogil": True,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
            "no_rewrites": True,
            **self._options,
        }
        if options["no_cpython_wrapper"]:
            options["pipeline_class"] = InnerCompiler
        dispatcher = _numba().njit(**options)(self._function)
        with contextlib.suppress(RuntimeError, OSError):  # without a cache, each process compiles for itself
            dispatcher._cache = KernelCache(self._function, _LOADED)
        return dispatcher

    def prepare(self) -> None:
        """Compile for the annotated types, which must be int, float, or arrays that name their shape."""
        kinds = [kind for name, kind in self._function.__annotations__.items() if name != "return"]
        names = [{int: "int64", float: "float64"}.get(kind) or get_args(kind)[1] for kind in kinds]
        # The cache knows a kernel by the tuple of types that a call would pass.
        self.compiled.compile(_numba().core.sigutils.normalize_signature(f"({', '.join(names)},)")[0])

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    def __reduce__(self) -> str:
        return self._function.__qualname__


def kernel(*, allocates: bool = False, inner: bool = False, **options: Any) -> Callable[[Function], Function]:
    """Decorate a function for Numba: imported on the first call, compiled once, cached on disk.

    Kernels call each other by bare name and take positional arguments. A kernel is compiled again when its
    file changes, or any file of the package that it imports, directly or not, or when its cache is damaged.

    Unless it ``allocates`` arrays, or is handed new ones, it keeps no reference counts, and so compiles and
    starts faster. An ``inner`` kernel can be called only by other kernels, and is compiled as part of them.
    """
    options |= {"_nrt": allocates, "no_cpython_wrapper": inner}

    def decorate(function: Function) -> Function:
        return cast(Function, _Kernel(function, options))

    return decorate


REORDER = {"reassoc", "contract"}
"""``fastmath=REORDER`` lets sums vectorise while NaN and infinity keep their meaning."""
