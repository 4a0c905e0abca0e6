"""The second process that compiles during a first fit."""

import pkgutil
import subprocess

import parsid
from parsid._workflow import _warm_up
from parsid._workflow._fitting import fit
from parsid._workflow._recipe import Recipe
from parsid.numerics._jit import compile_listeners


def test_it_starts_only_after_a_miss_and_ends_with_the_fit(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    monkeypatch.setattr("subprocess.Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    pkgutil.resolve_name(f"parsid.{_warm_up._SMALLEST}").prepare()
    with _warm_up.compiling_ahead():
        assert not started
        for listener in 2 * compile_listeners:
            listener()
    assert len(started) == 1 and started[0].returncode is not None and not compile_listeners


def test_it_compiles_exactly_what_a_short_record_calls():
    fit(parsid.plants.heater()[1], Recipe())
    kernels = [pkgutil.resolve_name(f"parsid.{name}").compiled for name in _warm_up._KERNELS]
    called = [list(kernel.signatures) for kernel in kernels]
    _warm_up._compile()
    assert all(called) and called == [kernel.signatures for kernel in kernels]
