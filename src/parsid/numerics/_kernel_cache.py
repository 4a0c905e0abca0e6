"""Compiled kernels on disk, under the digest of every source that they can be built from.

Numba's own cache watches only the kernel's file, though callees, constants and named tuples from other files
are compiled in, and it fails on a damaged file. This one keeps Numba's choice of folder and its pickles, in
one checksummed file for each kernel, signature and processor, with no index for processes to race over.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from parsid._errors import ParsidError
from parsid._files import atomic_write

# A pattern is many times faster than the parser, and a false match only adds a file to the digest.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|(?:\\\r?\n|.)*)", re.MULTILINE)
_PYTHON = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def _files(stem: Path) -> list[Path]:
    """Return the source of a module or package; a lazy package names its imports in a stub."""
    candidates = (stem.with_name(stem.name + ".py"), stem / "__init__.py", stem / "__init__.pyi")
    return [path for path in candidates if path.is_file()]


def _imports(path: Path, text: str, top: Path) -> Iterator[Path]:
    """Yield the files of the package in the folder ``top`` that this source imports."""
    for origin, listed in _IMPORT.findall(text):
        names = re.findall(r"([\w.*]+)(?:\s+as\s+\w+)?", re.sub(r"#.*", "", listed))
        dots = len(origin) - len(origin.lstrip("."))
        base = path.parents[dots - 1] if 0 < dots <= len(path.parents) else top.parent
        for name in names:
            parts = [part for part in f"{origin}.{name}".split(".") if part]
            if parts and (dots or parts[0] == top.name):
                stem = base.joinpath(*parts)
                yield from _files(stem) or _files(stem.parent)


@functools.cache
def _read(path: Path, top: Path) -> tuple[bytes, float, frozenset[Path]]:
    """Return a source's digest, when it was written, and the files that it imports."""
    content = path.read_bytes()
    imported = frozenset(_imports(path, content.decode(errors="replace"), top))
    return hashlib.sha256(content).digest(), path.stat().st_mtime, imported


@functools.cache
def _stamp(source: Path, loaded: float) -> str:
    """Return the digest of a source and of all that it imports from its package, directly or not."""
    top = source.parent
    while (top.parent / "__init__.py").is_file() and top.parent != top:
        top = top.parent
    digests, waiting = {}, [source, Path(__file__), Path(__file__).with_name("_jit.py")]
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], written, imported = _read(path, top)
            if loaded < written <= time.time():
                raise OSError(f"{path} has changed under this process, which may hold the old code.")
            waiting += imported
    versions = f"{numba.__version__} {np.__version__}".encode()
    return hashlib.sha256(versions + b"".join(sorted(digests.values()))).hexdigest()[:16]


class KernelCache(caching.FunctionCache):
    """The cache of one kernel, whose sources were imported after the time ``loaded``.

    Raises RuntimeError if no folder is writable, and OSError if the sources on disk cannot be relied on.
    """

    def __init__(self, function: Callable[..., Any], loaded: float) -> None:
        super().__init__(function)
        self._source = Path(function.__code__.co_filename).absolute()
        self._current = f"{self._source.stem}.{_PYTHON}.{_stamp(self._source, loaded)}."

    def _path(self, signature: Any, codegen: Any) -> Path:
        _, *machine_and_code = self._index_key(signature, codegen)
        key = repr([self._py_func.__qualname__, *map(str, signature), *machine_and_code])
        name = f"{self._py_func.__name__}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.kernel"
        return Path(self.cache_path, self._current + name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None to have it compiled and saved over whatever is there."""
        # Numba's own cache refreshes the context here, which imports the whole compiler for nothing.
        rtsys.initialize(context)
        with contextlib.suppress(Exception):  # unpickling can raise anything
            content = self._path(signature, context.codegen()).read_bytes()
            checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(pickled).digest():  # damaged machine code would crash the process
                saved_for, payload = pickle.loads(pickled)
                if saved_for == signature:
                    return self._impl.rebuild(context, payload)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the compiled kernel if the folder allows it; the caller has its result either way."""
        if not self._impl.check_cachable(compiled):
            return
        pickled = serialize.dumps((signature, self._impl.reduce(compiled)))
        with contextlib.suppress(OSError, ParsidError):
            self._impl.locator.ensure_cache_path()
            with atomic_write(self._path(signature, compiled.codegen), binary=True) as file:
                file.write(hashlib.sha256(pickled).digest() + pickled)
            self._remove_stale_files()

    def _remove_stale_files(self) -> None:
        """Remove this module's older code, in Numba's format too, and that of modules which are gone."""
        for path in Path(self.cache_path).iterdir():
            if path.suffix in (".kernel", ".nbi", ".nbc") and not path.name.startswith(self._current):
                module, python = path.name.split(".")[:2]
                replaced = module == self._source.stem and (python == _PYTHON or path.suffix != ".kernel")
                if replaced or not self._source.with_stem(module).exists():
                    path.unlink(missing_ok=True)
