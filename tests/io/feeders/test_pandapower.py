"""pandapower nets give pandapower's own voltages."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bcdse_opt as bo
from bcdse_opt.io.feeders.pandapower.tables import Net
from bcdse_opt.io.meters.pandapower import read_pandapower_measurements

pp = pytest.importorskip("pandapower")
bundled = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def measure(net):
    """Solve, and fill the measurement table with exact readings of every injection."""
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    rows = [("v", "bus", bus, net.res_bus.vm_pu[bus], 1e-5) for bus in net.ext_grid.bus]
    rows += [("v", "bus", bus, net.res_bus.vm_pu[bus], 1e-5) for bus in net.gen.bus]
    for table in ("load", "sgen", "gen", "storage", "motor"):
        for index, row in net[f"res_{table}"].iterrows():
            rows += [("p", table, index, row.p_mw, 1e-6), ("q", table, index, row.q_mvar, 1e-6)]
    columns = ["measurement_type", "element_type", "element", "value", "std_dev"]
    net.measurement = pd.DataFrame(rows, columns=columns).assign(name=None, side=None)
    return net


def estimate(net, meters=None, solver="hachtel"):
    meters = read_pandapower_measurements(net) if meters is None else meters
    return bo.estimate(bo.read_network(net), meters, solver=solver, uncertainty=False)


def largest_error(net, result):
    """Per unit, in the complex plane, over every phase of every supplied bus."""
    found = result.voltages.set_index(["bus", "phase"])
    truth = net.res_bus.rename({row.index: row.name for row in Net(net).rows("bus")}).dropna()
    errors = []
    for phase, shift in zip("abc", (0, -120, 120), strict=True):
        v = found.xs(phase, level="phase").loc[truth.index]
        turn = np.exp(1j * np.radians(v.angle_deg - truth.va_degree - shift))
        errors.append(np.abs(v.v_pu * turn - truth.vm_pu).to_numpy())
    return np.max(errors)


@pytest.mark.parametrize(
    ("name", "options", "solver"),
    [
        ("case33bw", {}, "ipopt"),
        ("create_cigre_network_mv", {"with_der": "all"}, "ipopt"),
        ("create_cigre_network_lv", {}, "hachtel"),
        ("create_kerber_landnetz_freileitung_1", {}, "hachtel"),
        ("mv_oberrhein", {"scenario": "generation"}, "hachtel"),
    ],
)
def test_bundled_networks(name, options, solver):
    net = measure(getattr(bundled, name)(**options))
    assert largest_error(net, estimate(net, solver=solver)) < 1e-5


@pytest.fixture(scope="module")
def template():
    """One of everything, with no-load losses large enough to tell a T from a pi."""
    net = pp.create_empty_network(f_hz=50)
    for kv in (110, 20, 10, 20, 20, 0.4, 20, 20, 20, 10.5):
        pp.create_bus(net, kv)
    net.bus.loc[7, "in_service"] = False
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=5)
    tap = {"tap_neutral": 2, "tap_min": -3, "tap_max": 7, "tap_pos": 5, "tap_step_percent": 1.5}
    tap["tap_changer_type"] = "Ratio"
    pp.create_transformer3w_from_parameters(
        *(net, 0, 1, 2, 110, 20, 10, 40, 25, 15, 10, 7, 12, 0.3, 0.3, 0.4, 200, 2),
        shift_mv_degree=150,
        shift_lv_degree=330,
        tap_side="mv",
        tap_step_degree=0,
        **tap,
    )
    pp.create_transformer_from_parameters(
        *(net, 4, 5, 0.4, 21, 0.41, 1.2, 6, 8, 4, -30), tap_side="hv", parallel=2, **tap
    )
    pp.create_transformer_from_parameters(net, 3, 5, 0.4, 20, 0.4, 1.2, 6, 8, 4, -30)
    for ends in ((1, 3), (1, 4), (4, 7), (3, 6)):
        pp.create_line(net, *ends, 3, "NA2XS2Y 1x185 RM/25 12/20 kV", parallel=2)
    net.line.loc[3, "in_service"] = False
    pp.create_switch(net, 4, 1, "l", closed=False)
    pp.create_switch(net, 5, 1, "t", closed=False)
    pp.create_switch(net, 3, 4, "b", z_ohm=0.5)
    pp.create_switch(net, 4, 8, "b")
    pp.create_switch(net, 1, 8, "b", closed=False)
    pp.create_impedance(net, 3, 6, 0.01, 0.03, 5, gf_pu=0.001, bf_pu=0.01)
    pp.create_impedance(net, 2, 9, 0.01, 0.03, 5)
    pp.create_load(net, 5, 0.5, 0.1, scaling=0.8, const_z_p_percent=30)
    pp.create_load(net, 9, 3, 1)
    pp.create_load(net, 7, 3, 1)
    pp.create_load(net, 6, 2, 1, type="delta")
    pp.create_load(net, 6, 9, 9, in_service=False)
    pp.create_motor(net, 2, 1, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_sgen(net, 8, 1, -0.2)
    pp.create_storage(net, 8, 0.4, 2, q_mvar=0.1)
    pp.create_gen(net, 3, 2, vm_pu=1.04)
    pp.create_shunt(net, 6, -0.3, 0.01, vn_kv=21, step=2, max_step=3)
    return net


@pytest.fixture
def net(template):
    return pp.pandapowerNet(
        {name: getattr(v, "copy", lambda v=v: v)() for name, v in template.items()}
    )


@pytest.mark.parametrize(
    ("side", "at_star", "loss_side"), [("mv", False, "hv"), ("hv", True, "hv"), ("lv", True, "mv")]
)
def test_every_kind_of_element(net, side, at_star, loss_side):
    net.trafo3w = net.trafo3w.assign(tap_side=side, tap_at_star_point=at_star, loss_side=loss_side)
    net.trafo.loc[0, "tap_side"] = "lv" if at_star else "hv"
    measure(net)
    assert largest_error(net, estimate(net)) < 1e-7


def test_an_extended_ward_holds_its_inner_voltage(net):
    pp.create_xward(net, 6, 0.3, 0.1, 0.2, -0.4, r_ohm=1, x_ohm=9, vm_pu=1.02)
    held = [("p", "load", 100), ("q", "load", 100 / 3), ("p", "generator", 0)]
    held += [("v", "bus", 1.02 * 20_000 / 3**0.5)]
    rows = [(kind, f"{of}.xward_0", x, value, 1e-3) for kind, of, value in held for x in "abc"]
    extra = pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])
    meters = pd.concat([read_pandapower_measurements(measure(net)).drop(columns="id"), extra])
    assert largest_error(net, estimate(net, meters)) < 1e-6


def test_nominal_powers_are_pandapowers(net):
    pp.create_ward(net, 1, 0.3, 0.1, 0.2, -0.4)
    pp.create_asymmetric_load(net, 5, p_a_mw=0.01, q_c_mvar=0.02, scaling=2)
    pp.runpp(net, numba=False)
    network = bo.read_network(net)
    kva = {e.name: (sum(e.kw), sum(e.kvar)) for e in network.loads}
    assert kva["0"] == pytest.approx((400, 80))
    assert kva["motor_0"] == pytest.approx(1000 * net.res_motor.loc[0].to_numpy())
    assert kva["ward_0"] == pytest.approx((300, 100))
    assert network.shunts[-1].y_siemens[0][0] == pytest.approx((0.2 + 0.4j) / 400)
    (uneven,) = (load for load in network.loads if load.name == "asymmetric_load_0")
    assert (uneven.kw, uneven.kvar) == ((20, 0, 0), (0, 0, 40))
    assert sum(network.generators[-1].kw) == pytest.approx(-400)


def test_unbalance_follows_the_zero_sequence_data():
    net = pp.create_empty_network()
    for kv in (20, 0.4, 0.4):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e8, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer_from_parameters(
        *(net, 0, 1, 0.4, 20, 0.4, 1, 6, 0, 0, 150, "hv"),
        **{"vector_group": "Dyn", "vk0_percent": 4, "vkr0_percent": 1.2},
        **{"mag0_percent": 1e8, "mag0_rx": 0, "si0_hv_partial": 0.9},
    )
    pp.create_line_from_parameters(
        *(net, 1, 2, 0.2, 0.2, 0.08, 260, 0.3),
        r0_ohm_per_km=0.8,
        x0_ohm_per_km=0.3,
        c0_nf_per_km=99,
    )
    kw = {"a": 50, "b": 10, "c": 20}
    pp.create_asymmetric_load(net, 2, **{f"p_{x}_mw": value / 1000 for x, value in kw.items()})
    pp.runpp_3ph(net, numba=False)
    rows = [("v", "bus.0", x, 20_000 / 3**0.5, 0.1) for x in kw]
    rows += [("p", "load.asymmetric_load_0", x, value, 1e-3) for x, value in kw.items()]
    rows += [("q", "load.asymmetric_load_0", x, 0, 1e-3) for x in kw]
    meters = pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])
    found = estimate(net, meters).voltages.query("bus == '2'").v_pu.tolist()
    assert found == pytest.approx([net.res_bus_3ph[f"vm_{x}_pu"][2] for x in kw], abs=1e-5)


def test_branch_and_bus_readings_fit_the_estimate(net):
    measure(net)
    line, trafo, bus = net.res_line.loc[0], net.res_trafo.loc[0], net.res_bus
    extra = [
        ("p", "line", line.p_from_mw, 0, "from"),
        ("q", "line", line.q_to_mvar, 0, 3),
        ("i", "line", line.i_to_ka, 0, "to"),
        ("q", "trafo", trafo.q_hv_mvar, 0, "hv"),
        ("i", "trafo", trafo.i_lv_ka, 0, "lv"),
        ("p", "trafo3w", net.res_trafo3w.p_lv_mw[0], 0, "lv"),
        ("q", "shunt", net.res_shunt.q_mvar[0], 0, None),
        ("va", "bus", bus.va_degree[5], 5, None),
        *[("p", "bus", bus.p_mw[index], index, None) for index in (0, 1, 3, 9)],
    ]
    for kind, table, value, index, side in extra:
        pp.create_measurement(net, kind, table, value, 1e-4, index, side)
    result = estimate(net)
    assert result.summary["objective"] < 0.01
    assert "rejected" not in set(result.residuals.status)


def test_a_bus_reading_over_several_elements(net):
    pp.create_measurement(net, "p", "bus", -0.9, 0.01, 8, name="Yard")
    table = read_pandapower_measurements(net)
    assert (set(table.element), table.value.sum()) == ({"bus.8"}, pytest.approx(-0.9))
    table = read_pandapower_measurements(net, split_injections=True)
    assert table.value.sum() == pytest.approx(0.9)
    assert np.linalg.norm(table.sigma) == pytest.approx(0.01)


def test_names_are_kept_only_where_a_whole_table_has_distinct_ones(net):
    net.bus["name"] = [f"Bus {k} " for k in range(10)]
    net.line["name"] = ["a", "b", "c", "A"]
    net.sgen["name"] = net.gen["name"] = "Plant"
    network = bo.read_network(net)
    assert (network.lines[0].from_bus, network.lines[0].name) == ("bus 1", "0")
    assert [line.name for line in network.lines[4:6]] == ["switch_2", "switch_3"]
    assert {generator.name for generator in network.generators} == {"plant", "gen_0", "0"}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda net: pp.create_dcline(net, 1, 3, 1, 0, 0, 1, 1, name="Link"), "dcline 0 .'Link'"),
        (lambda net: pp.create_svc(net, 1, 1, -10, 1, 90), "not modelled: svc 0"),
        (lambda net: net.trafo.insert(0, "tap_dependent_impedance", True), "dependency table"),
        (lambda net: net.trafo.update({"shift_degree": [7.0]}), "trafo 0: a phase shift of 7"),
        (lambda net: net.trafo.update({"tap_step_degree": [2.0]}), "phase-shifting tap"),
        (lambda net: net.impedance.update({"rtf_pu": [1.0]}), "differs by direction"),
        (lambda net: net.line.update({"to_bus": [2]}), "line 0: it joins buses of 20 and 10"),
        (lambda net: net.load.update({"bus": [99]}), "load 0: bus is 99, but there is no such"),
        (lambda net: net.line.pop("length_km"), "line 0: length_km is missing"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(net, edit, message):
    edit(net)
    with pytest.raises(bo.InputError, match=message):
        bo.read_network(net)


def test_the_json_is_read_as_data_and_runs_nothing(net, tmp_path):
    pp.create_measurement(net, "v", "bus", 1.01, 0.004, 3)
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    (tmp_path / "planted.py").write_text("class Thing: ...")
    (tmp_path / "net.json").write_text(json.dumps(document), "utf-16")
    script = (
        "import sys, bcdse_opt as bo; bo.read_network('net.json');"
        "print({'planted', 'pandapower'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.stdout.strip() == b"set()", run.stderr
    assert bo.read_network(tmp_path / "net.json") == bo.read_network(net)
    pd.testing.assert_frame_equal(
        read_pandapower_measurements(tmp_path / "net.json"), read_pandapower_measurements(net)
    )


@pytest.mark.parametrize("metered", ["line", "bus"])
def test_a_net_with_meters_and_no_loads(metered):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 1], [1, 2, 3], 6.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [2, 3], [3.0, -0.4], [1.0, 0.3])
    pp.runpp(net, numba=False)
    net.load = net.load[:0]
    pp.create_measurement(net, "v", "bus", 1.0, 0.001, 0)
    for k in range(3):
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            flow, drawn = (
                net.res_line[f"{kind}_from_{unit}"][k],
                net.res_bus[f"{kind}_{unit}"][k + 1],
            )
            where = (flow, 0.005, k, "from") if metered == "line" else (drawn, 0.005, k + 1)
            pp.create_measurement(net, kind, metered, *where)
    result = bo.estimate(net, net, solver="hachtel", records="trust")  # as pandapower does
    found = result.voltages.query("phase == 'a'").v_pu.tolist()
    assert found == pytest.approx(net.res_bus.vm_pu.tolist(), abs=2e-4)
    assert "rejected" not in set(result.residuals.status)
    assert any("no loads" in text for text in result.summary["warnings"])


@pytest.mark.parametrize("field", ["tap_neutral", "tap_side", "tap_step_percent"])
def test_a_tap_with_an_empty_field_is_ignored_aloud(net, field):
    net.trafo[field] = None
    network = bo.read_network(net)
    assert network.transformers[0].taps == ()
    assert any(field in note for note in network.notes)
