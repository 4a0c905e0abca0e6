"""Settings and fixtures for the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("parsid", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("parsid")


def pytest_collection_finish():
    """Every library is loaded by now, and searching their objects for garbage would slow each test."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data_file():
    """Return a function from a name such as ``daisy/dryer.dat`` to its path; it skips without the data."""

    def find(name):
        path = Path(os.environ.get("PARSID_DATA", "")) / name
        if not path.is_file():
            pytest.skip(f"{name} not found: set PARSID_DATA to the folder of public data sets")
        return path.resolve()

    return find


@pytest.fixture(autouse=True)
def _examples_write_to_a_scratch_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
