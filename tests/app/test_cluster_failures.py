"""A Dask cluster that cannot do the work gets a message, not a wait."""

import threading

import pytest
from distributed import LocalCluster

from satlock.flights import parallel
from satlock_core.errors import SatlockError
from support import wait_for


@pytest.fixture
def empty_cluster():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


def test_a_scheduler_with_no_workers(empty_cluster, monkeypatch):
    monkeypatch.setattr(parallel, "_NO_WORKERS_S", 0.1)
    with pytest.raises(SatlockError, match="no workers"):
        parallel.over_seeds(abs, range(3), empty_cluster.scheduler_address, lambda *_: None)


def test_a_lost_scheduler(empty_cluster):
    def close_once_busy():
        wait_for(lambda: empty_cluster.scheduler.tasks)
        empty_cluster.close()

    closing = threading.Thread(target=close_once_busy)
    closing.start()
    with pytest.raises(SatlockError, match="lost the Dask scheduler"):
        parallel.over_seeds(abs, range(3), empty_cluster.scheduler_address, lambda *_: None)
    closing.join()
