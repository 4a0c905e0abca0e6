"""One parallel map for batches, Monte Carlo runs and scenarios: local processes or a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from parsid import _checks

Item = TypeVar("Item")
Result = TypeVar("Result")


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, from ``jobs`` processes (None: every core) or a Dask scheduler."""
    import joblib

    workers = -1 if jobs is None else _checks.integer(jobs, "jobs")
    tasks = (joblib.delayed(function)(item) for item in items)
    if scheduler is None:
        yield from joblib.Parallel(n_jobs=workers, return_as="generator")(tasks)
        return
    from distributed import Client

    with Client(scheduler), joblib.parallel_config(backend="dask"):
        yield from joblib.Parallel(n_jobs=workers)(tasks)
