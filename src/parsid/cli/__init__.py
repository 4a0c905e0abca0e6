"""The ``parsid`` command. Numerical libraries load inside the commands, so ``--help`` is instant."""

from parsid.cli._app import main

__all__ = ["main"]
