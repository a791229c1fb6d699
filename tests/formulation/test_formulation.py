"""The model's components, and the conservation of power in what it gives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import simulated

import bcdse_opt as bo
from bcdse_opt.formulation.phasor import Phasor


def test_a_radial_feeder_has_one_equation_for_each_unknown_but_the_loads():
    network, meters, _ = simulated("three_lines")
    model = bo.build_model(network, meters)
    assert isinstance(model, pyo.ConcreteModel)
    assert len(model.vr) == len(model.vi) == 4 * 3
    assert len(model.ir) == len(model.ii) == 3 + 3 * 3 + 3 * 3  # source, lines, loads
    assert len(model.kcl) == len(model.voltage_drop) == 2 * 12
    assert len(model.loop) == len(model.tap) == len(model.tap_range) == 0
    assert set(meters.id) < set(model.residual) == set(model.measurement)


def test_each_loop_gives_one_constraint_a_phase():
    network, meters, _ = simulated("meshed")
    model = bo.build_model(network, meters)
    assert len(model.loop) == 2 * 3 * 3
    assert list(model.tap) == list(model.tap_range) == ["transformer.main"]
    assert len(model.ampere_turns) == len(model.volts_per_turn) == 2 * 3


@pytest.mark.parametrize("name", ["demo", "meshed", "regulated_loop"])
def test_power_is_conserved(name, solver):
    result = bo.estimate(*simulated(name)[:2], solver=solver)
    sign = np.where(result.loads.element.str.startswith("load."), 1, -1)
    assert result.summary["losses_kw"] > 0
    for column, supplied in (("p_kw", "source_kw"), ("q_kvar", "source_kvar")):
        absorbed = result.branches[column].sum() + sign @ result.loads[column]
        assert absorbed == pytest.approx(result.summary[supplied], abs=1e-5)


def test_the_solution_is_left_in_the_model_and_meets_its_constraints():
    model = bo.build_model(*simulated("demo")[:2])
    result = bo.solve(model)
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        assert min(constraint.lslack(), constraint.uslack()) > -1e-5, constraint.name
    assert pyo.value(model.objective) == pytest.approx(result.summary["objective"])
    for row in result.voltages[result.voltages.energised].itertuples():
        assert pyo.value(model.v_pu[row.bus, row.phase]) == pytest.approx(row.v_pu)
    for name, kw in result.loads.groupby("element").p_kw.sum().items():
        assert pyo.value(model.p_kw[name]) == pytest.approx(kw)


def test_phasor_algebra_is_complex_algebra():
    a, b = 1.5 - 2j, -0.3 + 4j
    x, y = Phasor(a.real, a.imag), Phasor(b.real, b.imag)
    found = (2 - x * y.conjugate() + 3j * x) / y - np.complex128(b) * x / 4
    assert found.value == pytest.approx((2 - a * b.conjugate() + 3j * a) / b - b * a / 4)
    assert abs(x) == pytest.approx(abs(a))
