"""Simulated series of the demo feeder, and a way to run the command, for several test files."""

import time
from functools import cache

from typer.testing import CliRunner

import bcdse_opt as bo
from bcdse_opt.cli.app import app
from bcdse_opt.report.tables import TABLES

NETWORK = bo.demo_network()


@cache
def simulated(snapshots):
    return bo.simulate(NETWORK, seed=3, snapshots=snapshots, source_spread_pct=0.5)


def meters(snapshots):
    return simulated(snapshots).meters.copy()


def write_case(folder, table):
    """The paths of the demo feeder and of this meter table."""
    folder.mkdir(parents=True, exist_ok=True)
    bo.write_network(NETWORK, folder / "feeder.json")
    table.to_csv(folder / "meters.csv", index=False)
    return folder / "feeder.json", folder / "meters.csv"


def bcdse(*arguments):
    run = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert "Traceback" not in run.output
    assert "a fault in bcdse-opt" not in run.output, run.output
    return run


def table_bytes(folder):
    return {name: (folder / f"{name}.csv").read_bytes() for name in TABLES}


def wait_until(condition):
    """The limit only keeps a broken test from hanging."""
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    raise AssertionError("the condition never held")
