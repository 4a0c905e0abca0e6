import warnings

import numpy as np
import pandas as pd
import pytest

import parsid


@pytest.fixture
def clean():
    """Sixty samples with every digit in use, so that a careless parser shows."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"time": 0.5 * np.arange(60), "heater": rng.normal(size=60), "temp": 20 + rng.normal(size=60)}
    )


@pytest.fixture
def write(tmp_path):
    """Return a function that saves text or bytes and returns the path."""

    def save(content, name="run.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read_quietly():
    """``parsid.read`` for tests that look at the notes and not at the warning."""

    def read(*arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", parsid.ParsidWarning)
            return parsid.read(*arguments, **options)

    return read


@pytest.fixture
def assert_clean(clean):
    """Return a check that ``Data`` holds exactly the clean samples."""

    def check(data, dt=0.5):
        np.testing.assert_array_equal(data.u[:, 0], clean.heater)
        np.testing.assert_array_equal(data.y[:, 0], clean.temp)
        assert (data.dt, len(data.runs)) == (dt, 1)

    return check
