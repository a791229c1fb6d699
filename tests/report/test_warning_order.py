"""The warning about a switch is never hidden behind those about meters."""

from dataclasses import replace

import pandas as pd
import pytest
from cases import table

import bcdse_opt as bo
from bcdse_opt.cli.summary import show_result, show_warnings
from bcdse_opt.options import Options
from bcdse_opt.report import warning_order as order
from bcdse_opt.series.tally import Tally
from bcdse_opt.series.watch import describe

SWITCH = "against the records: line.tie closed"


def test_a_switch_comes_before_eighteen_meters_which_share_a_line(capsys):
    network = bo.demo_network()
    lines = (replace(x, enabled=x.name != "tie") for x in network.lines)
    network = replace(network, lines=tuple(lines))
    meters = bo.simulate(network, noise=False).meters
    volts = meters[meters["kind"] == "v"].iloc[[-1] * 18]
    slips = volts.assign(id=[f"switch{k}" for k in range(18)], value=volts["value"] * 1000)
    tie = table(("i", "line.tie", "a", 40.0, 1.0)).assign(id="tie_amps")
    every = pd.concat([meters, slips, tie], ignore_index=True)
    result = bo.estimate(network, every, solver="hachtel", records="trust")
    assert "switch state" in result.summary["warnings"][18]
    show_result(result)
    said = [line for line in capsys.readouterr().out.splitlines() if line.startswith("warning")]
    assert "tie_amps; is a switch state wrong?" in said[0]
    assert said[1].startswith("warning: 18 readings (switch0, switch1, ") and len(said) == 2
    assert "and 10 more): rejected; " in said[1] and "1000" in said[1]
    assert "switch state" in repr(result)


def test_the_estimators_own_sentences_are_recognised():
    network = bo.demo_network()
    meters = bo.simulate(network, trouble="capacitor").meters
    meters.loc[meters.index[meters["kind"] == "p"][0], "value"] *= -1
    ranks = {
        how: set(map(order.importance, result.summary["warnings"]))
        for how in ("reject", "off")
        for result in [bo.estimate(network, meters, solver="hachtel", bad_data=how)]
    }
    assert ranks["reject"] == {order.RECORD, order.METER} and order.MISFIT in ranks["off"]


def test_a_series_keeps_a_rare_switch_among_commoner_warnings():
    tally = Tally(Options(), range(20))
    for k in range(20):
        warnings = [f"note {letter}" for letter in "abcdefghijkl"] + [SWITCH] * (k < 2)
        entry = {"time": k, "converged": True, "trust": "good", "seconds": {}, "warnings": warnings}
        tally.add(range(k, k + 1), [entry], {})
    assert tally.summary()["warnings"][0] == f"in 2 snapshots: {SWITCH}"


def test_unlike_warnings_are_cut_off_only_after_the_switch(capsys):
    show_warnings([*(f"note {'x' * k}" for k in range(1, 21)), SWITCH])
    said = capsys.readouterr().out.strip().splitlines()
    assert said[0] == f"warning: {SWITCH}" and said[-1] == "and 5 more warnings, in summary.json"


FROZEN = {"kind": "v", "finding": "frozen", "value": 7.0, "readings": 9, "from": 1, "to": 9}


@pytest.mark.parametrize(
    ("warnings", "lines"),
    [
        ([describe(FROZEN | {"id": x}) for x in "abc"], ["3 meters (a, b, c): frozen"]),
        (
            ["a note", *(f"snapshot {k} failed: no meter reported" for k in (1, 2, 3))],
            ["3 snapshots failed (1, 2, 3): no meter reported", "a note"],
        ),
        (
            [f"transformer.r{k} sees 12{k} V, not 120: at its limit" for k in (1, 2, 3)],
            [
                "transformer.r1 sees 121 V, not 120: at its limit (and 2 more like it: "
                "transformer.r2, transformer.r3)"
            ],
        ),
        ([f"load.{x} is odd" for x in "ab"], ["load.a is odd", "load.b is odd"]),
        ([SWITCH.replace("tie", x) for x in "abc"], [SWITCH.replace("tie", x) for x in "abc"]),
    ],
)
def test_three_alike_share_a_line_but_switches_do_not(warnings, lines):
    assert order.digest(warnings) == lines


def test_a_series_names_a_meter_that_is_wrong_by_another_amount_each_time():
    network = bo.demo_network()
    meters = bo.simulate(network, snapshots=2).meters
    name = meters["id"][meters["kind"] == "p"].iloc[0]
    meters.loc[meters["id"] == name, "value"] *= -1
    warnings = bo.estimate(network, meters, solver="hachtel").summary["warnings"]
    assert warnings[0].startswith(f"reading {name}: rejected; suspect a reversed sign")
    assert order.importance(warnings[0]) == order.METER
