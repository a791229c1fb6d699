"""Step-voltage regulators, and the relays that move tap changers."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from math import sqrt

from bcdse_opt.devices.arguments import (
    Name,
    branches_of,
    choice,
    lower,
    nodes_of,
    numbers,
    positive,
)
from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import (
    NodePair,
    TapChanger,
    TapControl,
    Transformer,
    Winding,
    phase_name,
)


@dataclass(frozen=True)
class Relay:
    """Holds the load side at `volts`, on the secondary of its potential transformer."""

    volts: float
    _: KW_ONLY
    band_volts: float = 2.0  # the whole width
    pt_ratio: float | None = None  # by default the coil's rated voltage reads 120 V
    ct_amps: float | None = None  # the compensator drops r_volts + j x_volts at this current
    r_volts: float = 0.0
    x_volts: float = 0.0
    remote_bus: Name | None = None  # senses the same phases there, in place of a compensator
    phase: str | None = None  # the coil that a ganged changer senses; by default their mean


def regulator(
    name: Name,
    from_bus: Name,
    to_bus: Name,
    *,
    kv: float,
    kva: float = 10_000.0,
    type: str = "B",
    connection: str = "wye",
    phases: str = "abc",
    common: str = "b",
    leading: bool = False,
    ganged: bool = False,
    position: float | Sequence[float] = 0,
    step: float = 0.00625,
    steps: int = 16,
    r_pct: float = 0.0,
    x_pct: float = 0.0,
    relay: Relay | Sequence[Relay] | None = None,
) -> Transformer:
    """A bank that passes `kva`. Each unit gains `1 + N` (type A) or `1 / (1 - N)` (type B).

    N is `step * position`, within `steps` either way. A "wye" has a unit on each of `phases`. An
    "open_delta" has two, which share the `common` phase. A "closed_delta" has units ab, bc and ca,
    whose currents lag their voltages, or ac, ba and cb if `leading`. Unless the bank is `ganged`,
    each unit has its own tap, such as `transformer.reg.a` or `transformer.reg.ab`.
    """
    who = f"transformer.{lower(name)}"
    type_a = choice(who, "type", type, ("a", "b")) == "a"
    connection = choice(who, "connection", connection, ("wye", "open_delta", "closed_delta"))
    coils, ties = _coils(who, connection, phases, common, leading)
    coil_kv = positive(who, "kv", kv) / (sqrt(3) if connection == "wye" else 1)

    # In a closed delta, both coils of a unit return to the side that its shunt winding is on.
    ends = lower(from_bus), lower(to_bus)
    shunt_side = ends[0 if type_a else 1] if connection == "closed_delta" else None
    windings = tuple(
        Winding(
            bus, coils, coil_kv, r_pct / 2, return_bus=None if bus == shunt_side else shunt_side
        )
        for bus in ends
    )

    units = [()] if ganged or len(coils) == 1 else [(k + 1,) for k in range(len(coils))]
    relays = list(relay) if isinstance(relay, Sequence) else [relay] * len(units)
    if len(relays) != len(units):
        raise InputError(f"{who}: there are {len(relays)} relays for {len(units)} tap changers")
    positions = numbers(who, "position", position, len(units))
    step = positive(who, "step", step)
    taps = tuple(
        TapChanger(
            winding=2 if type_a else 1,
            step=step if type_a else -step,
            low=-steps,
            high=steps,
            position=unit_position,
            cores=cores,
            label=_label(coils[cores[0] - 1]) if cores else "",
            automatic=True,
            control=tap_control(who, unit_relay, windings[1], cores),
        )
        for cores, unit_position, unit_relay in zip(units, positions, relays, strict=True)
    )
    return Transformer(lower(name), windings, kva, (x_pct,), taps=taps, ties=ties)


def tap_control(
    who: str, relay: Relay | None, sensed: Winding, cores: tuple[int, ...]
) -> TapControl | None:
    """A relay's settings for the changer on `cores` (all, if empty), sensing winding 2."""
    if relay is None:
        return None
    if not isinstance(relay, Relay):
        raise InputError(f"{who}: relay must be a Relay, such as Relay(122), not {relay!r}")
    if relay.r_volts or relay.x_volts:
        if relay.remote_bus is not None:
            raise InputError(f"{who}: a relay has a compensator or a remote bus, not both")
        if relay.ct_amps is None:
            raise InputError(f"{who}: a relay's r_volts and x_volts need its ct_amps")
    cores = cores or tuple(range(1, len(sensed.coils) + 1))
    if relay.phase is not None:
        labels = {_label(sensed.coils[core - 1]): core for core in cores}
        cores = (labels[choice(who, "the relay's phase", relay.phase, labels)],)
    remote = None if relay.remote_bus is None else lower(relay.remote_bus)
    return TapControl(
        relay.volts,
        relay.band_volts,
        1000 * sensed.kv / 120 if relay.pt_ratio is None else relay.pt_ratio,
        cores=cores,
        ct_amps=1.0 if relay.ct_amps is None else relay.ct_amps,
        r_volts=relay.r_volts,
        x_volts=relay.x_volts,
        remote_bus=remote,
        remote_nodes=tuple(sensed.coils[core - 1] for core in cores) if remote else (),
    )


def _coils(
    who: str, connection: str, phases: str, common: str, leading: bool
) -> tuple[tuple[NodePair, ...], tuple[int, ...]]:
    """Each unit's nodes, and the nodes that pass straight through the bank."""
    if leading and connection != "closed_delta":
        raise InputError(
            f"{who}: only a closed delta is leading or lagging; an open delta has one unit of each"
        )
    if connection == "wye":
        coils = branches_of(who, phases, "wye")
        return coils, (coils[0][1],) if coils[0][1] else ()
    if connection == "closed_delta":
        if sorted(nodes_of(who, phases)) != [1, 2, 3]:
            raise InputError(f"{who}: a closed delta needs phases 'abc'")
        return (((1, 3), (2, 1), (3, 2)) if leading else ((1, 2), (2, 3), (3, 1))), ()
    branches_of(who, phases, "delta")
    (shared,) = nodes_of(who, choice(who, "common", common, lower(phases)))
    return tuple((node, shared) for node in nodes_of(who, phases) if node != shared), (shared,)


def _label(coil: NodePair) -> str:
    return "".join(phase_name(node) for node in coil if 1 <= node <= 3)
