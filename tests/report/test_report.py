"""The page says the right things first, needs nothing from outside, and keeps names as text."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import bcdse_opt as bo
from bcdse_opt.report import page
from bcdse_opt.report.concerns import find_concerns
from bcdse_opt.report.verdicts import verdicts

NAME = '<b id="x">&amp; $^$ {{ 1 + 1 }} 電'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.pictures, self.text = set(), [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.pictures += [value for name, value in attributes if name == "alt"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def network():
    return bo.demo_network()


@pytest.fixture(scope="module")
def meters(network):
    return bo.simulate(network, seed=1, noise=False).meters


@pytest.fixture(scope="module")
def faulty(meters):
    """The first power meter is wired backwards."""
    table, row = meters.copy(), meters.index[meters["kind"] == "p"][0]
    table.loc[row, "id"] = NAME
    table.loc[row, "value"] *= -1
    return table


@pytest.fixture(scope="module")
def result(network, faulty):
    return bo.estimate(replace(network, name=NAME), faulty, solver="hachtel")


@pytest.fixture(scope="module")
def series(network):
    """Nothing reports in the second snapshot, and one meter is frozen throughout."""
    table = bo.simulate(network, seed=2, snapshots=12, step_minutes=5).meters
    frozen = table["id"] == table["id"][table["kind"] == "v"].iloc[-1]
    table.loc[frozen, "value"] = table["value"][frozen].mean()
    table.loc[frozen, ["id", "sigma"]] = "stuck", 200.0
    table.loc[table["time"] == table["time"].unique()[1], "value"] = np.nan
    return bo.estimate(network, table, solver="hachtel", watch_meters=True)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(page, "draw_pictures", lambda result, found: ({}, {}))


def opening(result):
    return {verdict.topic: verdict for verdict in verdicts(result, find_concerns(result))}


@pytest.mark.filterwarnings("error")
def test_the_page_stands_alone_and_keeps_names_as_text(result, tmp_path):
    path = result.report(tmp_path / "new" / "report.html")
    html = Page(path.read_text(encoding="utf-8"))
    assert path.stat().st_size < 500_000
    assert all(link.startswith("data:") for link in html.links)
    assert not html.tags & {"script", "b", "iframe"}
    assert html.pictures == [
        *("Voltage profile", "Voltage map", "Loading map", "Taps", "Residuals", "Convergence")
    ]
    first = html.text.partition("Needs attention")[0]
    assert "chi-square test passes" in first and f"{NAME}: suspect a reversed sign" in first


def test_clean_readings_get_four_good_verdicts(network, meters):
    result = bo.estimate(network, meters, solver="hachtel", voltage_limits=(0.9, 1.1))
    assert [verdict.level for verdict in opening(result).values()] == ["good"] * 4


def test_a_gross_error_left_in_fails_the_fit(network, faulty):
    said = opening(bo.estimate(network, faulty, solver="hachtel", bad_data="off"))
    assert said["Estimate"].level == "bad"
    assert said["Meters"].headline == "The meters were not checked"


def test_no_meters_and_load_allocation_earn_no_good_verdict(network, meters):
    blind = bo.estimate(network, meters.iloc[:0], solver="hachtel")
    assert opening(blind)["Estimate"].level == "doubt"
    assert opening(bo.allocate(network, meters))["Meters"].level == "none"


def test_an_outage_is_told_beside_the_limits(network):
    lines = [replace(x, open_ends=((1, 1),)) if x.name == "barn" else x for x in network.lines]
    flow = bo.power_flow(replace(network, lines=tuple(lines)))
    assert "Not energised: 2 buses" in opening(flow)["Limits"].detail


def test_a_robust_objective_is_not_judged_by_chi_square(network, faulty):
    result = bo.estimate(network, faulty, solver="hachtel", bad_data="flag", objective="huber")
    assert opening(result)["Estimate"].headline == "No chi-square test"


def test_limits_are_counted_by_bus_with_their_probability(network, meters, no_pictures):
    result = bo.estimate(network, meters, solver="hachtel", voltage_limits=(1.01, 1.1))
    low = result.voltages.query("v_pu < 1.01").sort_values("v_pu")
    said = opening(result)["Limits"]
    assert said.headline.startswith(f"{low['bus'].nunique()} buses outside")
    assert f"bus {low['bus'].iloc[0]} " in said.detail and "probability >99 %" in said.detail
    assert f"{low['v_pu'].iloc[0]:.4f}" in Page(page.render_report(result)).text


def test_a_voltage_just_inside_its_limit_is_a_doubt(network, meters):
    lowest = bo.estimate(network, meters, solver="hachtel").voltages["v_pu"].min()
    result = bo.estimate(network, meters, solver="hachtel", voltage_limits=(lowest - 1e-7, 1.1))
    said = opening(result)["Limits"]
    assert said.level == "doubt" and "probability 50 %" in said.detail


def test_long_lists_are_cut_off_and_point_to_their_file(result, no_pictures):
    many = result.branches.iloc[[0] * 5000].assign(
        element=[f"line.{k}" for k in range(5000)], loading_pct=np.linspace(101, 150, 5000)
    )
    html = page.render_report(replace(result, branches=many))
    assert "5,000 branches overloaded" in html and "The rest are in branches.csv" in html
    assert "line.4999" in html and "line.100<" not in html and len(html) < 60_000


def test_a_saved_power_flow_says_what_it_lacks(network, tmp_path):
    bo.power_flow(network).save(tmp_path / "out")
    html = Page(page.render_report(bo.read_result(tmp_path / "out")))
    assert html.pictures == ["Voltage profile", "Taps"]
    for phrase in ("Not a state estimate", "needs the network", "holds no readings"):
        assert phrase in html.text
    assert "nan" not in html.text.split() and "None" not in html.text


def test_a_series_reports_its_failures_and_lasting_faults(series, tmp_path):
    series.save(tmp_path / "out")
    html = Page(page.render_report(bo.read_result(tmp_path / "out")))
    assert html.pictures[:3] == ["Voltages over time", "Taps over time", "Meters over time"]
    assert "1 of 12 snapshots failed" in html.text and "no meter reported" in html.text
    assert "stuck: frozen from 2026-01-05 00:00" in html.text


@pytest.mark.parametrize(("alarms", "level"), [(2, "good"), (12, "bad")])
def test_a_series_allows_for_the_alarms_that_chance_gives(series, alarms, level):
    passed = series.summary["snapshots"][0] | {"objective": 1.0}
    failed = passed | {"objective": 1e4, "warnings": ["the chi-square test fails"]}
    long = replace(series, summary={"snapshots": [failed] * alarms + [passed] * (200 - alarms)})
    assert opening(long)["Estimate"].level == level


def test_a_result_with_no_rows_still_has_a_page():
    summary = {"converged": False, "reason": "it diverged"}
    html = Page(page.render_report(bo.Result(*[pd.DataFrame()] * 5, summary)))
    assert "it diverged" in html.text and not html.pictures
