"""Voltage levels that a neutral joins or a two-phase transformer feeds, against OpenDSS."""

import oracle
import pytest

import bcdse_opt as bo

POLE = """
new circuit.c basekv=12.47 bus1=head
new line.main phases=4 bus1=head.1.2.3.0 bus2=pole.1.2.3.4 length=1.5 units=km
new reactor.rod phases=1 bus1=pole.4 bus2=pole.0 r=25 x=0
new transformer.can phases=1 windings=3 xhl=2 xht=2 xlt=1.4 buses=[pole.1.4 can.1.4 can.4.2]
~ kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2]
new line.drop phases=3 bus1=can.1.2.4 bus2=house.1.2.4 length=0.03 units=km
new reactor.stake phases=1 bus1=house.4 bus2=house.0 r=10 x=0
new load.left phases=1 bus1=house.1.4 kv=0.12 kw=14 pf=0.95 vminpu=0.7
new load.right phases=1 bus1=house.2.4 kv=0.12 kw=9 pf=0.95 vminpu=0.7
new load.mill phases=1 bus1=pole.2.4 kv=7.2 kw=900 pf=0.9 vminpu=0.7
"""
BONDS = {
    "reactor.bond": "new reactor.bond phases=1 bus1=pole.4 bus2=can.4 r=0.01 x=0.02",
    "line.bond": "new line.bond phases=1 bus1=can.4 bus2=lug.4 length=0.01\n"
    "new line.lead phases=1 bus1=lug.4 bus2=pole.4 length=0.01",
}


@pytest.mark.parametrize("bond", BONDS)
def test_a_neutral_shared_by_primary_and_secondary(tmp_path, solver, bond):
    script = POLE + BONDS[bond]
    truth, feeder = oracle.solve(script), bo.read_network(oracle.write(tmp_path, script))
    for result in (bo.power_flow(feeder), bo.estimate(feeder, truth.meters(), solver=solver)):
        rows = result.voltages
        expected = [abs(truth.voltages[x.bus, "-abcn".index(x.phase)]) for x in rows.itertuples()]
        assert rows.v_volts.tolist() == pytest.approx(expected, abs=0.01)
        assert rows.query("phase != 'n'").v_pu.between(0.85, 1.1).all()
        amps = result.branches.query("element == @bond").i_amps.tolist()
        assert amps == pytest.approx([abs(truth.currents[bond, 1, 4])] * 2, rel=1e-3)


def test_a_load_behind_a_two_phase_delta_is_at_its_rated_voltage(tmp_path):
    script = """
        new circuit.c basekv=13.8 bus1=a
        new transformer.t phases=2 buses=[a.1.2 b.1.2] conns=[delta delta] kvs=[13.8 0.208]
        new load.l phases=1 conn=delta bus1=b.1.2 kv=0.208 kw=5 kvar=2
    """
    voltmeters = oracle.solve(script).meters().query("kind == 'v'")
    result = bo.estimate(oracle.write(tmp_path, script), voltmeters, solver="hachtel")
    assert result.loads.p_kw.sum() == pytest.approx(5, rel=1e-3)
    assert not any("below rated" in text for text in result.summary["warnings"])
