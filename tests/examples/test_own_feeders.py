"""The feeders in data/ are what their script writes, and the public ones survive conversion."""

import runpy
from pathlib import Path

import oracle
import pandas as pd
import pytest
from cases import MASTERS

import bcdse_opt as bo

DATA = Path(__file__).parents[2] / "data"
FEEDERS = runpy.run_path(str(DATA / "make_feeders.py"))["feeders"]()


@pytest.mark.parametrize("name", FEEDERS)
def test_each_file_is_what_the_script_writes(name):
    assert bo.read_network(DATA / f"{name}.json") == FEEDERS[name]


def test_the_village_is_in_band_and_gives_one_estimate_from_either_format(tmp_path):
    truth = oracle.solve(DATA / "village.dss")
    assert all(
        0.95 < abs(v) / truth.base_volts[bus] < 1.05 for (bus, _), v in truth.voltages.items()
    )
    bo.write_network(bo.read_network(DATA / "village.dss"), tmp_path / "village.json")
    first, second = (
        bo.estimate(bo.read_network(path), truth.meters(), solver="hachtel")
        for path in (DATA / "village.dss", tmp_path / "village.json")
    )
    pd.testing.assert_frame_equal(first.voltages, second.voltages, check_exact=True)
    assert first.taps.position.tolist() == list(truth.taps.values())


@pytest.mark.parametrize("master", MASTERS)
def test_a_public_feeder_comes_back_from_json_to_the_last_bit(feeders, master, tmp_path):
    network = bo.read_network(feeders / master)
    bo.write_network(network, tmp_path / "feeder.json")
    assert bo.read_network(tmp_path / "feeder.json") == network
