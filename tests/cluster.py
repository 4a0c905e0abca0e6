"""A Dask cluster for tests, on loopback and without a dashboard."""

import logging
from contextlib import contextmanager

import pytest


@contextmanager
def local_cluster(workers=2, *, processes=True):
    """Yield a ``LocalCluster`` that gives up on a task the first time that it kills a worker."""
    distributed = pytest.importorskip("distributed")
    import dask

    quiet = {"dashboard_address": None, "silence_logs": logging.CRITICAL}
    size = {"n_workers": workers, "threads_per_worker": 1, "processes": processes}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **quiet,
            **size,
        ) as cluster,
    ):
        yield cluster
