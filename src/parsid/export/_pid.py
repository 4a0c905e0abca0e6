"""A PID controller as C."""

from pathlib import Path
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import FilePath
from parsid.export._source import NO_LIMIT, is_single, write_sources

_SETTINGS = ("kp", "ki", "kd", "filter_time", "sample_time", "input_name", "output_name")


def export_pid(
    pid: Any, folder: FilePath, *, name: str = "pid", precision: str = "double", u_bounds: Any = None
) -> list[Path]:
    """Write C99 for a controller from ``tune_pid``, with a bumpless start and no wind-up. Return the files.

    They are ``name``.h, ``name``.c and an example program. ``precision`` is "double" or "float", and
    ``u_bounds`` is (lower, upper) for the plant's input; None leaves a side open.

    Examples
    --------
    >>> import tempfile, parsid
    >>> pid = parsid.tune_pid(parsid.Model(0.9, 0.1, 1, 0).with_delay(3))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [file.name for file in export_pid(pid, folder, u_bounds=(0, 100))]
    ['pid.h', 'pid.c', 'pid_example.c']
    """
    if not all(hasattr(pid, setting) for setting in _SETTINGS):
        raise ParsidError(f"Expected a controller from tune_pid, not {type(pid).__name__}.")
    if not pid.sample_time > 0:
        raise ParsidError(
            "This controller was tuned in continuous time. Tune it for a sample_time (--sample-time) above 0."
        )
    if pid.kd and not pid.filter_time > 0:
        raise ParsidError(
            "A sampled derivative needs a filter. Tune with a filter_time (--filter-time) above 0."
        )
    sides = (None, None) if u_bounds is None else u_bounds
    if isinstance(sides, str) or not np.iterable(sides) or len(sides := list(sides)) != 2:
        raise ParsidError(f"u_bounds must be a pair (lower, upper), not {u_bounds!r}.")
    lower, upper = (
        open_side
        if side is None or np.all(side == open_side)
        else _checks.number(side, "Each side of u_bounds (--u-min, --u-max)")
        for side, open_side in zip(sides, (-np.inf, np.inf), strict=True)
    )
    if lower > upper:
        raise ParsidError(
            f"u_bounds (--u-min, --u-max) has lower bound {lower:g} above upper bound {upper:g}."
        )
    limits = np.clip([lower, upper], -NO_LIMIT, NO_LIMIT)
    return write_sources("pid", folder, name, is_single(precision), pid=pid, limits=limits)
