"""`corrections.dss`: run after the feeder's master file, it mends the records."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from bcdse_opt.network.changes import Change, changed
from bcdse_opt.network.elements import Element, Generator, Line, Load, Shunt, Transformer, key
from bcdse_opt.network.network import Network
from bcdse_opt.results.dss_commands import at, switch_bank

CORRECTIONS = "corrections.dss"
TITLES = {
    "switch": "Switches",
    "capacitor": "Banks",
    "phase": "Phases",
    "tap": "Off-load taps",
    "regulator": "Set points",
    "magnetising": "Magnetising currents",
    "impedance": "Impedances, each as the length that gives it",
}
Evidence = Mapping[tuple[str, str], str]  # by kind and element


def corrections_script(records: Network, changes: Sequence[Change], evidence: Evidence) -> str:
    """Every command sets a value outright, so running the script twice does no harm."""
    elements = {key(x): x for x in records.elements()}
    lines = ["! Corrections from bcdse calibrate. Run this after the feeder's master file."]
    for kind, title in TITLES.items():
        commands = [
            _commented(command, evidence[kind, x.element])
            for x in changes
            if x.kind == kind
            for command in _commands(elements[x.element], x)
        ]
        lines += ["", f"! {title}", *commands] * bool(commands)
    return "\n".join(lines) + "\n"


def _commented(command: str, comment: str) -> str:
    return f"{command}  ! {' '.join(comment.split())}"


def _commands(old: Element, change: Change) -> Iterator[str]:
    name = change.element
    match change.kind, changed(old, change):
        case "switch", Line() if change.actual:
            yield from (f"Edit {name} enabled=yes", f"Close {name} 1", f"Close {name} 2")
        case "switch", Line():
            yield f"Open {name} 2"
        case "capacitor", Shunt() as bank if change.part:
            yield f"Open {name} 1 {bank.nodes.index(change.part) + 1}"
        case "capacitor", Shunt() as bank:
            yield from switch_bank(name, bool(change.actual))
            if bank.controlled and not change.actual:
                yield f"! If its control has failed, also: Edit {name} enabled=no"
        case "phase", Line() as line:
            ends = at(line.from_bus, line.from_nodes), at(line.to_bus, line.to_nodes)
            yield f"Edit {name} bus{change.part}={ends[change.part - 1]}"
        case "phase", Transformer() as transformer:
            winding = transformer.windings[change.part - 1]
            yield f"Edit {name} wdg={change.part} bus={at(winding.bus, winding.coils[0])}"
        case "phase", Load() | Generator() as device:
            yield f"Edit {name} bus1={at(device.bus, device.branches[0])}"
        case "impedance", Line() as line if line.stated_length:
            yield f"Edit {name} length={line.stated_length:.7g}"
        case "impedance", Line():
            yield f"! Multiply the length of {name} by {change.actual / change.recorded:.7g}"
        case "tap", Transformer():
            yield f"Edit {name} wdg=1 tap={change.actual:.10g}"
        case "magnetising", Transformer():
            yield f"Edit {name} %imag={change.actual:.4g}"
        case "regulator", Transformer() as transformer:
            control = transformer.taps[change.part].control
            if control and control.name:
                yield f"Edit RegControl.{control.name} vreg={change.actual:.10g}"
            else:
                yield f"! Set the control of {name} to {change.actual:.10g} V"
