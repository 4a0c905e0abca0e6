"""``Data`` from a pandas DataFrame."""

from typing import Any

from parsid._errors import warn
from parsid.data._data import Data
from parsid.data._reading._assemble import assemble
from parsid.data._reading._options import checked_options
from parsid.data._reading._pandas import table_from_frame


def from_frame(
    frame: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    time: Any = None,
    dt: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: Any = None,
) -> Data:
    """Choose and repair columns as ``read`` does. An index of dates, durations or floats counts as time."""
    options = checked_options(
        inputs, outputs, time=time, dt=dt, decimal=decimal, date_order=date_order, missing=missing
    )
    reading = assemble(table_from_frame(frame, options), options)
    data = reading.data()
    if reading.repairs.doubts:
        warn(" ".join(reading.repairs.doubts))
    return data
