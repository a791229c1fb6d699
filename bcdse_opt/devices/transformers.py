"""Three-phase transformers by vector group, and single-phase service transformers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

from bcdse_opt.devices.arguments import NEUTRAL, Name, lower, nodes_of, numbers, positive
from bcdse_opt.devices.regulators import Relay, tap_control
from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import NodePair, TapChanger, Transformer, Winding

_GROUP = re.compile(r"(d|yn?)(d|yn?)(\d\d?)(?:\+?(d|yn?)(\d\d?))?")

# The coil whose voltage leads phase a's by so many hours of 30 degrees; 0 is the star point.
_COIL_AT_HOUR = {
    **{0: (1, 0), 4: (3, 0), 8: (2, 0), 6: (0, 1), 10: (0, 3), 2: (0, 2)},
    **{1: (1, 2), 5: (3, 1), 9: (2, 3), 7: (2, 1), 11: (1, 3), 3: (3, 2)},
}


def transformer(
    name: Name,
    from_bus: Name,
    to_bus: Name,
    tertiary_bus: Name | None = None,
    *,
    kv: Sequence[float],
    kva: float,
    group: str = "Dyn11",
    r_pct: float | Sequence[float] = 1.0,
    x_pct: float | Sequence[float] = 6.0,
    no_load_loss_pct: float = 0.0,
    magnetising_pct: float = 0.0,
    neutral_ohms: complex | Sequence[complex] = 0,
    tap: TapChanger | None = None,
    relay: Relay | None = None,
) -> Transformer:
    """A three-phase bank of a vector group such as "Dyn11", "YNd1", "Dd0" or "YNyn0d1".

    A winding lags the first by 30 degrees for each hour of its clock number. A wye with N is
    grounded through `neutral_ohms`. Unless that is solid, its star point is the bus's node `n`.
    One `r_pct` is that of a pair of windings; a sequence gives each winding's own. With three
    windings, `x_pct` is for the pairs 1-2, 1-3 and 2-3. A `relay` senses `to_bus`.
    """
    who = f"transformer.{lower(name)}"
    buses = [from_bus, to_bus] + ([] if tertiary_bus is None else [tertiary_bus])
    letters, clocks = _parse_group(who, group)
    if len(letters) != len(buses):
        raise InputError(f"{who}: {group} has {len(letters)} windings, for {len(buses)} buses")
    grounds = list(neutral_ohms) if isinstance(neutral_ohms, Sequence) else [neutral_ohms] * 3
    if len(grounds) < len(buses):
        raise InputError(f"{who}: neutral_ohms needs one value, or one for each winding")
    share = 1 if isinstance(r_pct, Sequence) else 0.5
    resistances = numbers(who, "r_pct", r_pct, len(buses))
    hours = coil_hours([letter == "d" for letter in letters], clocks)
    kvs = _voltages(who, kv, len(buses))
    windings = tuple(
        _winding(lower(bus), letters[k], hours[k], kvs[k], grounds[k], share * resistances[k])
        for k, bus in enumerate(buses)
    )
    reactances = numbers(who, "x_pct", x_pct, 1 if len(buses) == 2 else 3)
    taps = _taps(who, tap, relay, windings[1])
    return Transformer(
        lower(name), windings, kva, reactances, no_load_loss_pct, magnetising_pct, taps
    )


def single_phase_transformer(
    name: Name,
    from_bus: Name,
    to_bus: Name,
    *,
    coil_kv: Sequence[float],
    kva: float,
    phases: str = "a",
    to_phases: str | None = None,
    r_pct: float = 1.0,
    x_pct: float = 2.0,
    no_load_loss_pct: float = 0.0,
    magnetising_pct: float = 0.0,
    tap: TapChanger | None = None,
    relay: Relay | None = None,
) -> Transformer:
    """One core. A coil on one phase ("a") returns to ground; on two ("ab", "an") it joins them."""
    who = f"transformer.{lower(name)}"
    primary, secondary = _voltages(who, coil_kv, 2)
    windings = (
        Winding(lower(from_bus), (_coil(who, phases),), primary, r_pct / 2),
        Winding(lower(to_bus), (_coil(who, to_phases or phases),), secondary, r_pct / 2),
    )
    taps = _taps(who, tap, relay, windings[1])
    return Transformer(
        lower(name), windings, kva, (x_pct,), no_load_loss_pct, magnetising_pct, taps
    )


def centre_tap_transformer(
    name: Name,
    from_bus: Name,
    to_bus: Name,
    *,
    coil_kv: Sequence[float],
    kva: float,
    phases: str = "a",
    r_pct: float = 1.2,
    x_pct: float = 1.8,
    no_load_loss_pct: float = 0.0,
    magnetising_pct: float = 0.0,
) -> Transformer:
    """A split-phase service, such as `coil_kv=(7.2, 0.24)`: legs a and b about a grounded centre.

    The impedance is the nameplate's, across the whole secondary. It is shared among the three
    coils in the proportions usual for interlaced windings.
    """
    who = f"transformer.{lower(name)}"
    primary, secondary = _voltages(who, coil_kv, 2)
    windings = (
        Winding(lower(from_bus), (_coil(who, phases),), primary, r_pct / 2),
        Winding(lower(to_bus), ((1, 0),), secondary / 2, r_pct),
        Winding(lower(to_bus), ((0, 2),), secondary / 2, r_pct),
    )
    reactances = (1.2 * x_pct, 1.2 * x_pct, 0.8 * x_pct)
    return Transformer(lower(name), windings, kva, reactances, no_load_loss_pct, magnetising_pct)


def coil_hours(deltas: Sequence[bool], clocks: Sequence[int]) -> list[int]:
    """By how many hours each winding's first coil leads the phase a of its own bus.

    All coils of a core are in phase, so the clock numbers fix the differences. The first wye is
    left in its natural order, so that its cores 1, 2 and 3 are phases a, b and c.
    """
    offset = -clocks[list(deltas).index(False)] if not all(deltas) else 1
    return [(clock + offset) % 12 for clock in clocks]


def three_coils(hour: int, star: int = 0) -> tuple[NodePair, ...]:
    """A wye about node `star` for an even hour, a delta for an odd one."""
    pairs = [_COIL_AT_HOUR[(hour - 4 * core) % 12] for core in range(3)]
    return tuple((dot or star, other or star) for dot, other in pairs)


def _parse_group(who: str, group: str) -> tuple[list[str], list[int]]:
    match = _GROUP.fullmatch(lower(group))
    if not match:
        hint = (
            "zigzag windings are not modelled: Dyn with the same odd clock number is the closest"
            if "z" in lower(group)
            else "write it as Dyn11, YNd1, YNyn0, Dd0 or YNyn0d1"
        )
        raise InputError(f"{who}: cannot use the vector group {group!r}; {hint}")
    letters = [letter for letter in match.group(1, 2, 4) if letter]
    clocks = [0] + [int(clock) for clock in match.group(3, 5) if clock]
    for letter, clock in zip(letters, clocks, strict=True):
        odd = letter[0] != letters[0][0]
        if clock > 11 or clock % 2 != odd:
            valid = "1, 3, 5, 7, 9 or 11" if odd else "0, 2, 4, 6, 8 or 10"
            raise InputError(f"{who}: the clock number of {group} must be {valid}")
    return letters, clocks


def _winding(bus: str, letter: str, hour: int, kv: float, ohms: complex, r_pct: float) -> Winding:
    if letter == "d":
        return Winding(bus, three_coils(hour), kv, r_pct)
    grounded = letter == "yn"
    coils = three_coils(hour, 0 if grounded and not ohms else NEUTRAL)
    ground = ((NEUTRAL, 1 / complex(ohms)),) if grounded and ohms else ()
    return Winding(bus, coils, kv / sqrt(3), r_pct, ground_siemens=ground)


def _voltages(who: str, kv: Sequence[float], count: int) -> list[float]:
    if isinstance(kv, int | float):
        raise InputError(f"{who}: give a kV for each winding, such as (12.47, 0.48)")
    return [positive(who, "kv", value) for value in numbers(who, "kv", kv, count)]


def _coil(who: str, phases: str) -> NodePair:
    nodes = nodes_of(who, phases)
    if len(nodes) > 2:
        raise InputError(f"{who}: a coil takes one or two phases, not {phases!r}")
    return nodes[0], nodes[1] if len(nodes) == 2 else 0


def _taps(
    who: str, tap: TapChanger | None, relay: Relay | None, sensed: Winding
) -> tuple[TapChanger, ...]:
    if not isinstance(tap, TapChanger | None):
        raise InputError(f"{who}: tap must be a TapChanger, such as TapChanger(position=2)")
    if relay is None:
        return (tap,) if tap else ()
    tap = tap or TapChanger()
    return (replace(tap, automatic=True, control=tap_control(who, relay, sensed, tap.cores)),)
