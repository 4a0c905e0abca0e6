"""The parallel maps, on local processes and on a Dask cluster that the tests start on loopback."""

import os
import socket
import sys
import time

import pytest

from parsid import ParsidError, _parallel, design
from parsid._parallel import as_finished, parallel_map
from tests.cluster import local_cluster


@pytest.fixture(scope="module")
def address():
    with local_cluster() as cluster:
        yield cluster.scheduler_address


@pytest.fixture(params=["local", "cluster"])
def where(request):
    return {"jobs": 2} if request.param == "local" else {"scheduler": request.getfixturevalue("address")}


def test_results_keep_their_order(where):
    def square(number):
        time.sleep(0.2 * (number == 0))
        return number**2

    assert list(parallel_map(square, range(9), **where)) == [number**2 for number in range(9)]
    assert list(parallel_map(square, [], **where)) == []


def test_an_error_in_the_function_reaches_the_caller(where):
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda number: 1 / number, [1, 0], **where))


def test_results_stream_back_as_they_finish(where, tmp_path):
    received = tmp_path / "received"

    def work(name):
        deadline = time.monotonic() + 60
        while name == "slow" and not received.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return name

    results = as_finished(work, ["slow", "quick"], **where)
    assert next(results) == "quick"
    received.touch()
    assert list(results) == ["slow"]


def test_only_the_item_that_kills_its_worker_is_lost(where):
    def work(number):
        return os._exit(1) if number == 1 else number

    assert sorted(as_finished(work, range(4), lost=lambda number: -number, **where)) == [-1, 0, 2, 3]


def test_an_item_whose_worker_dies_once_is_tried_again(tmp_path):
    def work(mark):
        if not mark.exists():
            mark.touch()
            os._exit(1)
        return "done"

    assert list(as_finished(work, [tmp_path / "mark"], jobs=1)) == ["done"]


def test_a_dead_worker_stops_an_ordered_map_with_a_message():
    with pytest.raises(ParsidError, match="worker process died"):
        list(parallel_map(os._exit, [1, 1], jobs=2))


def test_a_design_on_a_cluster_equals_the_local_one(address):
    taps = design.FIR([3, -2], noise_variance=1)
    application = design.Scenarios(lambda theta: ((theta - [3, -2]) ** 4).sum(), 100, count=60)
    local = design.design_input(taps, application, samples=100, jobs=1)
    assert design.design_input(taps, application, samples=100, scheduler=address).power == local.power


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_parallel, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        closed = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    with pytest.raises(ParsidError, match=f"No Dask scheduler answers at {closed}"):
        list(parallel_map(abs, [1], scheduler=closed))


def test_a_cluster_without_workers_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(_parallel, "_NO_WORKER_SECONDS", 0.5)
    with local_cluster(workers=0) as cluster, pytest.raises(ParsidError, match="has no workers"):
        list(parallel_map(abs, [1], scheduler=cluster.scheduler_address))


def test_a_scheduler_that_goes_away_is_reported(monkeypatch):
    monkeypatch.setattr(_parallel, "_CONNECT_SECONDS", 3)
    with local_cluster(workers=1, processes=False) as cluster:
        results = as_finished(time.sleep, [0, 0.5, 0.5, 0.5], scheduler=cluster.scheduler_address)
        next(results)
    with pytest.raises(ParsidError, match="Lost the Dask scheduler"):
        list(results)


def test_without_dask_the_extra_is_named(address, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ParsidError, match=r"parsid\[cluster\]"):
        list(parallel_map(abs, [1], scheduler=address))


@pytest.mark.parametrize("options", [{"jobs": 0}, {"jobs": 1.5}, {"scheduler": ""}, {"scheduler": 8786}])
def test_unusable_options_are_refused(options):
    with pytest.raises(ParsidError, match="must be"):
        list(parallel_map(abs, [1], **options))
