"""A Network and a Result say what they are, at a prompt and in a notebook."""

import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import bcdse_opt as bo


@pytest.fixture(scope="module")
def network():
    return replace(bo.demo_network(), name="<i>mill</i>", notes=("a <note>",))


def test_a_network_is_one_line_of_text(network):
    assert repr(network).startswith("<Network '<i>mill</i>': 34 buses, 29 lines, 5 transformers")
    assert repr(bo.Network()) == "<Network 'feeder': 0 buses, 0 lines, 0 transformers, 0 loads>"


def test_a_network_in_a_notebook_has_its_totals_and_escapes_names(network):
    html = network._repr_html_()
    assert f"{sum(sum(load.kw) for load in network.loads):,.0f} kW" in html
    assert "&lt;i&gt;mill" in html and "a &lt;note&gt;" in html and "<i>" not in html
    assert "Network feeder" in bo.Network()._repr_html_()


def test_a_result_opens_with_its_verdicts(network):
    result = bo.estimate(network, bo.simulate(network, noise=False).meters, solver="hachtel")
    lines = repr(result).splitlines()
    assert [line.split()[0] for line in lines[1:6]] == [
        "Trust",
        "Estimate",
        "Limits",
        "Meters",
        "Taps",
    ]
    assert "chi-square test passes" in lines[2]
    html = result._repr_html_()
    assert "chi-square test passes" in html and "<i>" not in html


def test_many_warnings_are_counted_and_not_listed(network):
    flow = bo.power_flow(network)
    text = repr(replace(flow, summary=flow.summary | {"warnings": ["trouble"] * 40}))
    assert text.count("trouble") == 5 and "and 35 more" in text


def test_a_snapshot_of_a_series_is_a_result_of_its_own(network):
    series = bo.simulate(network, snapshots=3).truth
    assert "2026-01-05 00:00 to 2026-01-05 00:30" in repr(series)
    one = series.at("2026-01-05 00:15")
    assert series.is_series and not one.is_series and "time" not in one.voltages
    count = len(one.voltages)
    assert list(one.voltages["v_pu"]) == list(series.voltages["v_pu"][count : 2 * count])
    assert series.at(pd.Timestamp(2026, 1, 5, 0, 15)).voltages.equals(one.voltages)


def test_a_networks_text_loads_no_heavy_library():
    code = (
        "import sys, bcdse_opt as bo; repr(bo.Network());"
        "print([name for name in ('matplotlib', 'jinja2', 'pandas') if name in sys.modules])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"
