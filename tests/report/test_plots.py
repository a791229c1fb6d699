"""Each plot draws the result's own numbers, on any feeder that has them."""

from dataclasses import replace
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt.network.elements import Line
from bcdse_opt.report.graph import distances, feeder_graph
from bcdse_opt.report.places import place_buses
from bcdse_opt.report.voltages import service_voltages, ungrounded_buses


@pytest.fixture(scope="module")
def network():
    return bo.demo_network()


@pytest.fixture(scope="module")
def meters(network):
    """The last voltmeter is named `bad`, and reads 6 % low."""
    table = bo.simulate(network, seed=1, noise=False).meters
    row = table.index[table["kind"] == "v"][-1]
    table.loc[row, "id"] = "bad"
    table.loc[row, "value"] *= 0.94
    return table


@pytest.fixture(scope="module")
def result(network, meters):
    return bo.estimate(network, meters, solver="hachtel")


@pytest.fixture(scope="module")
def flow(network):
    return bo.power_flow(network)


@pytest.fixture(scope="module")
def series(network):
    """Six snapshots: nothing reports in the third, and `bad` is wrong in the last two."""
    table = bo.simulate(network, seed=1, snapshots=6, noise=False).meters
    times = table["time"].unique()
    table["id"] = table["id"].replace(table["id"][table["kind"] == "v"].iloc[-1], "bad")
    table.loc[(table["id"] == "bad") & table["time"].isin(times[4:]), "value"] *= 0.94
    table.loc[table["time"] == times[2], "value"] = np.nan
    return bo.estimate(network, table, solver="hachtel")


def legend_of(figure):
    legend = figure.axes[0].get_legend() or figure.legends[0]
    texts = (text.get_text().strip() for text in legend.get_texts())
    return dict(zip(texts, legend.legend_handles, strict=True))


def points_of(ax):
    return np.vstack([dots.get_offsets() for dots in ax.collections])


def has_point(ax, x, y):
    return np.isclose(points_of(ax), (x, y), atol=1e-6).all(axis=1).any()


def with_lines(result, **changes):
    lines = tuple(replace(line, **changes) for line in result.network.lines)
    return replace(result, network=replace(result.network, lines=lines))


@pytest.mark.parametrize("name", ["profile", "map", "residuals", "taps", "convergence"])
def test_a_plot_draws_on_the_given_axes(result, name):
    figure = Figure()
    used, other = figure.subfigures(1, 1).subplots(1, 2)
    assert getattr(result.plot, name)(ax=used) is figure
    assert used.get_title("left") and not other.has_data()


def test_a_new_figure_shows_in_a_notebook_and_needs_no_closing(result):
    figure = result.plot.taps()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


def test_the_profile_has_each_voltage_at_its_distance(result, network):
    figure = result.plot.profile()
    ax, km = figure.axes[0], {line.name: line.length_km for line in network.lines}
    at_market = result.voltages.set_index(["bus", "phase"]).loc[("market", "b"), "v_pu"]
    assert has_point(ax, km["depot"] + km["market"], at_market)
    assert "km" in ax.get_xlabel()
    assert {"phase a", "95 % interval", "limits", "voltmeter", "rejected"} <= set(legend_of(figure))
    assert [text.get_text().split()[0] for text in ax.texts] == ["bad"]


def test_the_band_is_the_95_percent_interval(result):
    nodes = service_voltages(result).query("phase == 'a' and base > 1000")
    band = result.plot.profile().axes[0].patches[0].get_path().vertices
    assert band[:, 1].max() == pytest.approx((nodes["pu"] + 1.96 * nodes["sigma"]).max(), abs=1e-6)


def test_a_wild_meter_does_not_flatten_the_profile(result):
    rows = result.residuals
    wild = rows.assign(value=rows["value"].mask(rows["id"] == "bad", rows["estimate"] * 1000))
    ax = replace(result, residuals=wild).plot.profile().axes[0]
    assert ax.get_ylim()[1] < 1.1
    assert "pu)" in ax.texts[0].get_text()


def test_distance_falls_back_to_ohms_and_then_to_hops(result):
    no_lengths = with_lines(result, length_km=None)
    assert "Ω of line at 12.47 kV" in no_lengths.plot.profile().axes[0].get_xlabel()
    ideal = with_lines(result, length_km=None, z_ohms=((0j,) * 3,) * 3)
    assert "hops" in ideal.plot.profile().axes[0].get_xlabel()


def test_distance_follows_the_switches_and_gives_a_reactor_no_length(result, network):
    def km_to(bus, network, result):
        graph = feeder_graph(network, result)
        return distances(graph, np.full(len(graph.buses), 7200.0))[0][graph.buses.get_loc(bus)]

    status = pd.DataFrame({"kind": ["status"], "element": ["line.tie"], "value": [1.0]})
    closed = replace(result, residuals=status)
    assert km_to("mill_tie", network, closed) == pytest.approx(km_to("mill", network, result), 0.01)
    assert km_to("mill_tie", network, result) > 2 * km_to("mill", network, result)
    choked = [
        replace(x, kind="reactor", length_km=None) if x.name == "depot" else x
        for x in network.lines
    ]
    assert km_to("depot", replace(network, lines=tuple(choked)), result) == pytest.approx(
        0, abs=1e-9
    )


def test_an_ungrounded_section_is_shown_line_to_line():
    network = d.network(
        d.source("source", "grid", kv=69),
        d.transformer("sub", "grid", "head", kv=(69, 4.8), kva=5000, group="Dd0"),
        d.line("main", "head", "end", km=2, z=0.3 + 0.4j, z0=0.6 + 1.2j),
        d.load("shop", "end", phases="ab", kw=200, pf=0.9, connection="delta"),
    )
    # OpenDSS ties every winding to ground by a millionth of its rating. That is no grounding.
    (bank,) = network.transformers
    windings = (bank.windings[0], replace(bank.windings[1], ground_siemens=((1, -2e-7j),)))
    network = replace(network, transformers=(replace(bank, windings=windings),))
    assert ungrounded_buses(network) == {"head", "end"}

    flow = bo.power_flow(network)
    assert flow.voltages["v_pu"].max() > 1.5
    nodes = service_voltages(flow)
    assert list(nodes["phase"][nodes["bus"] == "end"]) == ["ab", "bc", "ca"]
    assert nodes["pu"].between(0.95, 1.02).all()
    assert "phase a or ab" in legend_of(flow.plot.profile())
    # With no network to go by, the displaced neutral gives it away.
    assert service_voltages(replace(flow, network=None))["pu"].between(0.95, 1.02).all()


def test_neutrals_and_dead_nodes_are_not_voltages(flow):
    odd = flow.voltages.iloc[:2].assign(
        bus="extra", phase=["n", "a"], v_pu=0.01, energised=[True, False]
    )
    nodes = service_voltages(replace(flow, voltages=pd.concat([flow.voltages, odd])))
    assert len(nodes) == len(flow.voltages) and nodes["pu"].min() > 0.9


def test_the_map_is_coloured_by_the_results_values(result):
    by_loading = result.plot.map("loading").axes[0].collections[0].get_array()
    assert by_loading.max() == pytest.approx(result.branches["loading_pct"].max())
    on_b = result.plot.map(phase="b").axes[0].collections[0].get_array()
    assert on_b.min() == pytest.approx(result.voltages.query("phase == 'b'")["v_pu"].min())


def test_a_bus_with_one_high_phase_is_coloured_as_high(flow):
    high = (flow.voltages["bus"] == "market") & (flow.voltages["phase"] == "b")
    voltages = flow.voltages.assign(v_pu=flow.voltages["v_pu"].mask(high, 1.08))
    assert (
        replace(flow, voltages=voltages).plot.map().axes[0].collections[0].get_array().max() == 1.08
    )


def test_buses_without_coordinates_go_between_or_beside_the_others(result, network):
    missing = ("market", "foundry", "mill", "lodge", "summit")
    partial = replace(network, buses=tuple(b for b in network.buses if b.name not in missing))
    graph = feeder_graph(partial, result)
    places = place_buses(partial, graph)
    at = dict(zip(graph.buses, places.xy, strict=True))
    assert not places.schematic
    assert at["depot"][0] < at["market"][0] < at["church"][0]
    assert 0 < np.hypot(*(at["summit"] - at["pass"])) < 1
    assert len(np.unique(places.xy, axis=0)) == len(at)


def test_the_schematic_of_a_large_tree_gives_each_bus_its_own_place(flow):
    random, z = np.random.default_rng(0), ((1j,),)
    parents = [max(k - int(random.geometric(0.3)), 0) for k in range(1, 5000)]
    lines = [Line(str(k), f"b{p}", f"b{k}", z, (1,), (1,)) for k, p in enumerate(parents, 1)]
    network = replace(d.network(d.source("s", "b0", kv=11)), lines=tuple(lines))
    graph = feeder_graph(network, flow)  # whose own buses become islands
    places = place_buses(network, graph)
    assert places.schematic and len(np.unique(places.xy, axis=0)) == len(graph.buses)
    assert (np.diff(places.xy[graph.ends][..., 0]) == 1).all()


def test_residuals_name_the_rejected_meter(result):
    ax = result.plot.residuals().axes[0]
    worst = result.residuals.set_index("id").loc["bad", "normalised"]
    assert [(text.get_text(), text.xy[1]) for text in ax.texts] == [("bad", worst)]
    assert ax.get_ylim()[0] < worst


def test_residuals_without_bad_data_analysis_are_labelled_as_weighted(network, meters):
    options = {"solver": "hachtel", "bad_data": "off", "uncertainty": False}
    ax = bo.estimate(network, meters, **options).plot.residuals().axes[0]
    assert "meter's σ" in ax.get_ylabel() and points_of(ax)[:, 1].min() < -10


def test_taps_show_positions_and_say_which_are_unobservable(result):
    taps = result.taps.copy()
    taps.loc[0, ["position", "probability"]] = np.nan
    ax = replace(result, taps=taps).plot.taps().axes[0]
    assert ax.texts[0].get_text() == "unobservable"
    assert "sure" in ax.texts[1].get_text() and has_point(ax, taps["position"][1], 1)


def test_convergence_lays_results_side_by_side(result, flow):
    figure = result.plot.convergence(flow, labels=["_one", "two"])
    assert len(figure.axes) == 3 and len(flow.plot.convergence().axes) == 2
    assert [text.split()[0] for text in legend_of(figure)][:2] == ["_one", "two"]
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(result.convergence["objective"])


def test_a_series_leaves_a_gap_where_a_snapshot_failed(series):
    figure = series.plot.voltages_over_time()
    lowest = figure.axes[0].lines[5].get_ydata()
    assert np.isnan(lowest[2]) and "no estimate" in legend_of(figure)
    assert np.nanmin(lowest) == pytest.approx(series.voltages["v_pu"].min())
    assert {"summit b", "pond c"} <= set(
        legend_of(series.plot.voltages_over_time("Summit", "pond"))
    )
    assert len(series.plot.taps_over_time().axes[0].get_yticks()) == 6


def test_a_series_shows_when_a_meter_went_wrong(series):
    ax = series.plot.meters_over_time().axes[0]
    assert ax.get_yticklabels()[0].get_text() == "bad"
    cells = ax.collections[0].get_array().filled(0)[0]
    assert list(cells < -3) == [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    "times",
    [
        [0.0, 1.5, 3.0, 4.5, 6.0, 7.5],
        list("uvwxyz"),
        [f"2026-10-25T02:{m}:00+0{zone}:00" for zone in (2, 1) for m in (15, 30, 45)],
    ],
)
def test_times_may_be_numbers_labels_or_cross_a_clock_change(series, times):
    entries = series.summary["snapshots"]
    new = {entry["time"]: time for entry, time in zip(entries, times, strict=True)}
    tables = {n: getattr(series, n) for n in ("voltages", "branches", "loads", "taps", "residuals")}
    renamed = replace(
        series,
        summary={"snapshots": [entry | {"time": new[entry["time"]]} for entry in entries]},
        **{name: t.assign(time=t["time"].map(new)) for name, t in tables.items()},
    )
    line = renamed.plot.voltages_over_time().axes[0].lines[1]
    assert (np.diff(line.get_xdata()) > 0).all() and np.isfinite(line.get_ydata()).sum() == 5
    assert renamed.at(times[4]).voltages.equals(series.at(entries[4]["time"]).voltages)


def test_a_series_profile_is_of_the_snapshot_with_the_least_margin(series):
    worst = series.voltages["time"][(series.voltages["v_pu"] - 1).abs().idxmax()]
    assert f"{pd.Timestamp(worst):%Y-%m-%d %H:%M}" in series.plot.profile().axes[0].get_title(
        "left"
    )


def test_names_are_not_typeset_as_mathematics(result):
    name = r"$\nosuch{$"
    named = replace(
        result,
        residuals=result.residuals.replace("bad", name),
        taps=result.taps.assign(element=name),
    )
    figure = Figure(figsize=(14, 9))
    plots = named.plot.profile, named.plot.map, named.plot.residuals, named.plot.taps
    for plot, ax in zip(plots, figure.subplots(2, 2).flat, strict=True):
        plot(ax=ax)
    figure.savefig(svg := BytesIO(), format="svg")  # raises if it is parsed as mathematics
    assert svg.getvalue().count(b"nosuch") >= 4


def test_what_cannot_be_drawn_says_why(result, flow, series):
    saved = replace(result, network=None, convergence=pd.DataFrame())
    assert "table order" in saved.plot.profile().axes[0].get_xlabel()
    for draw, reason in [
        (saved.plot.map, "needs the network"),
        (saved.plot.convergence, "iterations"),
        (flow.plot.residuals, "no readings"),
        (result.plot.taps_over_time, "not a series"),
        (lambda: result.plot.map("colour"), "choose from voltage, loading"),
        (lambda: result.plot.convergence(labels=["a", "b"]), "one label for each"),
        (lambda: series.plot.voltages_over_time("sumit"), "did you mean 'summit'"),
        (lambda: series.at("2031-01-01"), "no snapshot at"),
        (lambda: series.at(series.summary["snapshots"][2]["time"]), "no meter reported"),
    ]:
        with pytest.raises(bo.InputError, match=reason):
            draw()
