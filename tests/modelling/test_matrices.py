"""Labelled matrices and graphs, against finite differences, dense algebra and OpenDSS."""

from dataclasses import replace

import networkx as nx
import numpy as np
import opendssdirect
import pandas as pd
import pytest
from cases import DATA, own_feeder, simulated

import bcdse_opt as bo
from bcdse_opt import devices as d
from bcdse_opt import modelling as bm


@pytest.fixture(scope="module")
def solved():
    model = bo.build_model(DATA / "village.dss", DATA / "village_meters.csv", taps="continuous")
    return model, bo.solve(model)


def test_the_jacobians_are_the_slopes_of_the_named_rows(solved):
    model = solved[0]
    H, C = (x(model).to_frame() for x in (bm.reading_jacobian, bm.constraint_jacobian))
    rows = [*(model.measurement[x] for x in H.index), *map(model.find_component, C.index)]
    for variable in (
        model.vr["farm", "a"],
        model.ii["line.main", "b"],
        model.tap["transformer.reg"],
    ):
        bodies, start = [], variable.value
        for step in (1e-6, -1e-6, 0):
            variable.value = start + step
            bodies.append(np.array([row.body() for row in rows]))
        slopes = np.r_[H[variable.name], C[variable.name]]
        assert slopes == pytest.approx((bodies[0] - bodies[1]) / 2e-6, rel=1e-5, abs=1e-5)
    assert len(H) + len(C) - len(H.columns) == solved[1].summary["degrees_of_freedom"]
    more = bm.constraint_jacobian(model, inequalities=True).rows.difference(C.index)
    assert list(more) == ["tap_range['transformer.reg']"]


def test_the_covariance_is_the_inverse_of_the_gain_within_the_constraints(solved):
    model, result = solved
    variables = [model.vr["farm", "a"], model.vr["mill", "a"], model.tap["transformer.reg"]]
    found = bm.covariance(model, variables)
    names, whole = list(found.index), bm.augmented_matrix(model).to_frame()
    inverse = pd.DataFrame(np.linalg.inv(whole), whole.index, whole.columns)
    np.testing.assert_allclose(found, inverse.loc[names, names], rtol=1e-5)
    G, C = bm.gain_matrix(model).to_frame(), bm.constraint_jacobian(model).to_frame()
    free = np.linalg.svd(C)[2][len(C) :].T
    within = pd.DataFrame(free @ np.linalg.inv(free.T @ G @ free) @ free.T, G.index, G.index)
    np.testing.assert_allclose(found, within.loc[names, names], rtol=1e-4)

    sizes = bm.covariance(model, model.v_pu)
    row = result.voltages.set_index(["bus", "phase"]).loc["farm", "a"]
    sigma = sizes.loc[("farm", "a"), ("farm", "a")] ** 0.5 * row.v_volts / row.v_pu
    assert sigma == pytest.approx(row.sigma_volts, rel=0.02)


def test_the_admittance_matrix_is_that_of_opendss(solved, tmp_path):
    model = solved[0].clone()
    model.line_factor.fix(1)
    model.tap.fix(9)
    Y = bm.admittance_matrix(model).to_frame()
    dss = opendssdirect.NewContext()
    dss.Commands((DATA / "village.dss").read_text())
    dss.Commands("batchedit load..* enabled=no\nedit pvsystem.school enabled=no")
    dss.Commands("set controlmode=off\nsolve")
    nodes = [x.lower().split(".") for x in dss.Circuit.YNodeOrder()]
    nodes = [(bus, "abc"[int(node) - 1]) for bus, node in nodes]
    expected = np.array(dss.Circuit.SystemY()).view(complex).reshape(len(nodes), -1)
    np.testing.assert_allclose(Y.loc[nodes, nodes], expected, rtol=1e-6, atol=1e-9)


def test_a_switch_has_an_admittance_only_when_given_a_resistance():
    network, meters, _ = simulated("three_lines")
    switch = d.line("sw", "bus3", "end", km=1, z=0)
    model = bo.build_model(replace(network, lines=(*network.lines, switch)), meters)
    with pytest.raises(bo.InputError, match=r"line\.sw has no impedance.*switch_ohms"):
        bm.admittance_matrix(model)
    Y = bm.admittance_matrix(model, switch_ohms=1e-3).to_frame()
    assert Y.loc[("end", "b"), ("bus3", "b")] == pytest.approx(-1e3)


def test_a_feeder_and_its_estimate_as_graphs(solved):
    result = solved[1]
    graph = result.network.to_networkx()
    assert nx.is_tree(graph)
    assert nx.shortest_path_length(graph, "grid", "farm", "length_km") == pytest.approx(10)
    assert graph.nodes["school"] == {
        "devices": ["load.school", "pvsystem.school"],
        "pos": (6.7, 0.7),
    }
    graph = result.to_networkx()
    assert graph.size("losses_kw") == pytest.approx(result.summary["losses_kw"])
    assert graph.edges["grid", "hill", "line.feeder"]["p_kw"] == pytest.approx(
        result.summary["source_kw"]
    )
    assert graph.nodes["farm"]["v_pu"] == {"a": pytest.approx(solved[0].v_pu["farm", "a"]())}


def test_a_graph_has_the_switches_as_they_stand():
    radial = own_feeder("three_lines")
    tie = d.line("tie", "bus1", "bus3", km=1, z=0.5 + 0.4j)
    looped, opened = (
        replace(radial, lines=(*radial.lines, replace(tie, enabled=x))) for x in (True, False)
    )
    assert nx.is_tree(opened.to_networkx())
    assert not opened.to_networkx(open_edges=True).edges["bus1", "bus3", "line.tie"]["closed"]
    status = pd.DataFrame([{"id": "s", "kind": "status", "element": "line.tie", "value": 0}])
    meters = pd.concat([simulated("three_lines")[1], status], ignore_index=True)
    assert nx.is_tree(bo.estimate(looped, meters, solver="hachtel").to_networkx())
    assert not nx.is_tree(looped.to_networkx())
