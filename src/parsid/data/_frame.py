"""Reading a pandas DataFrame."""

from functools import partial
from typing import Any

from parsid.data._reading._assemble import Reading, choose, place
from parsid.data._reading._long import either_layout
from parsid.data._reading._options import checked_options
from parsid.data._reading._pandas import table_from_frame


def read_frame(
    frame: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    time: Any = None,
    dt: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: Any = None,
    start: Any = None,
    stop: Any = None,
    hold: Any = None,
) -> Reading:
    """Choose and repair columns as ``read`` does. An index of dates, durations or floats counts as time."""
    options = checked_options(
        inputs,
        outputs,
        time=time,
        dt=dt,
        decimal=decimal,
        date_order=date_order,
        missing=missing,
        start=start,
        stop=stop,
        hold=hold,
    )
    return place(choose(either_layout(partial(table_from_frame, frame), options), options), options)
