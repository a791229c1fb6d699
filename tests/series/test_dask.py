"""A real Dask cluster on loopback."""

import logging
import os
import socket
from contextlib import closing

import numpy as np
import pytest
from series_cases import NETWORK, bcdse, meters, table_bytes, write_case

import bcdse_opt as bo
from bcdse_opt.series.pools import Cluster

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def address():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster.scheduler_address


def test_a_cluster_gives_the_same_series(address):
    options = {"solver": "hachtel", "smooth_taps": True}
    here = bo.estimate(NETWORK, meters(16), **options)
    there = bo.estimate(NETWORK, meters(16), scheduler=address, **options)
    np.testing.assert_allclose(there.voltages["v_pu"], here.voltages["v_pu"], atol=1e-7)
    assert there.voltages["time"].tolist() == here.voltages["time"].tolist()


def test_a_fleet_is_read_here_and_solved_there(address, tmp_path, monkeypatch):
    write_case(tmp_path / "one", meters(1))
    write_case(tmp_path / "many", meters(3))
    rows = [f"{name}/feeder.json,{name}/meters.csv" for name in ("one", "many", "none")]
    (tmp_path / "manifest.csv").write_text("\n".join(["feeder,meters", *rows]))
    monkeypatch.chdir(tmp_path)  # the workers, which started elsewhere, cannot find these paths
    monkeypatch.setattr("bcdse_opt.estimation.estimator.Estimator.draft", None)
    flags = ("--solver", "hachtel", "--scheduler", address)
    assert "Solved 2 of 3" in bcdse("fleet", "manifest.csv", "--out", "out", *flags).stdout
    assert [len(bo.read_result(f"out/{name}").taps) for name in ("one", "many")] == [6, 18]


def test_a_worker_that_dies_loses_no_snapshot(address, tmp_path):
    died, client = tmp_path / "died", os.getpid()

    def die_once(model):
        if os.getpid() != client and not died.exists():
            died.touch()
            os._exit(1)

    options = {"solver": "hachtel", "edit": die_once}
    bo.estimate_to_folder(NETWORK, meters(6), tmp_path / "here", **options)
    bo.estimate_to_folder(NETWORK, meters(6), tmp_path / "there", scheduler=address, **options)
    assert died.exists()
    assert table_bytes(tmp_path / "there") == table_bytes(tmp_path / "here")


def test_bad_input_on_a_worker_is_still_bad_input(address):
    table = meters(3).replace({"element": {"bus.mill": "bus.moll"}})
    with pytest.raises(bo.InputError, match=r"bus\.moll"):
        bo.estimate(NETWORK, table, solver="hachtel", scheduler=address)


def test_a_scheduler_that_is_not_there(monkeypatch):
    monkeypatch.setattr("bcdse_opt.series.pools.CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(bo.InputError, match="no Dask scheduler answers"):
            bo.estimate(NETWORK, meters(3), scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_a_scheduler_with_no_workers_is_reported_while_we_wait(monkeypatch):
    monkeypatch.setattr("bcdse_opt.series.pools.PATIENCE_SECONDS", 0.05)
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **local) as empty:
        said = []

        def start_a_worker(text, *values):
            said.append(text % values)
            empty.scale(1)

        monkeypatch.setattr(logging.getLogger("bcdse_opt"), "warning", start_a_worker)
        with closing(Cluster(empty.scheduler_address)) as cluster:
            assert list(cluster.map([("key", (abs, -2))])) == [("key", 2)]
    assert len(said) == 1
    assert "waiting for workers" in said[0]
