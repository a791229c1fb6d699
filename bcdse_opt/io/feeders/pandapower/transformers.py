"""pandapower's transformers, whose magnetising branch stands in the middle of the leakage."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import ceil, copysign, floor, isclose, prod, sqrt

from bcdse_opt.devices.arguments import NEUTRAL
from bcdse_opt.devices.transformers import coil_hours, three_coils
from bcdse_opt.errors import InputError, listing
from bcdse_opt.io.feeders.pandapower.tables import Net, Row
from bcdse_opt.network.elements import TapChanger, Transformer, Winding

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_TAP_FIELDS = ("side", "pos", "neutral")


def transformer(net: Net, row: Row, open_buses: set[Row], notes: list[str]) -> Transformer:
    """A two- or three-winding transformer, exact at its present tap position."""
    sides = SIDES[row.table]
    buses = [net.find(row, f"{side}_bus") for side in sides]
    kvs = [row.positive(f"vn_{side}_kv") for side in sides]
    ratios = [1.0] * len(sides)
    turns = ratios.copy()  # with the first tap changer too
    tap, second = _tap(row, "tap", notes), _tap(row, "tap2", notes)
    if second:
        ratios[second.winding - 1] = turns[second.winding - 1] = 1 + second.step * second.position
    if tap:
        turns[tap.winding - 1] *= 1 + tap.step * tap.position
    if min(turns) <= 0:
        raise InputError(f"{row}: its tap position leaves a winding with no turns")

    if row.table == "trafo":
        mva = row.positive("sn_mva") * row.positive("parallel", 1)
        legs, shunts = _two_windings(row)
    else:
        mva = row.positive("sn_hv_mva")
        legs, shunts = _three_windings(row, turns)

    clocks = [0] + [_clock(row, side) for side in sides[1:]]
    deltas = _deltas(row, clocks, notes)
    windings = []
    for k, hour in enumerate(coil_hours(deltas, clocks)):
        # Only winding 2 has a magnetising branch of its own; the others' shares go to ground.
        siemens = 0 if k == 1 else shunts[k] * mva / (kvs[k] * turns[k]) ** 2
        rated_mva = row.number(f"sn_{sides[k]}_mva", mva) * row.positive("df", 1)
        winding = Winding(
            buses[k].name,
            three_coils(hour),
            kvs[k] if deltas[k] else kvs[k] / sqrt(3),
            100 * legs[k].real,
            ratios[k],
            ground_siemens=tuple((node, siemens) for node in (1, 2, 3) if siemens),
            rating_amps=1000 * rated_mva / (sqrt(3) * kvs[k]),
        )
        if deltas in ([True, False], [False, True]) and not deltas[k]:
            winding = _grounded(row, winding, hour, (kvs[k] * turns[k]) ** 2 / mva)
        windings.append(winding)

    closed = [bus.in_service and bus not in open_buses for bus in buses]
    return Transformer(
        row.name,
        tuple(windings),
        1000 * mva,
        tuple(100 * (a + b).imag for a, b in combinations(legs, 2)),
        no_load_loss_pct=100 * shunts[1].real,
        magnetising_pct=0 - 100 * shunts[1].imag,
        taps=(tap,) if tap else (),
        open_ends=tuple((k + 1, n) for k, on in enumerate(closed) if not on for n in (1, 2, 3)),
        enabled=row.in_service and sum(bus.in_service for bus in buses) > 1,
    )


def _leakage(row: Row, suffix: str = "") -> complex:
    """Per unit, from vk and vkr."""
    z, r = row.number(f"vk{suffix}_percent"), row.number(f"vkr{suffix}_percent")
    if abs(r) > abs(z):
        raise InputError(f"{row}: vkr{suffix}_percent is larger than vk{suffix}_percent")
    return complex(r, copysign(sqrt(z**2 - r**2), z)) / 100


def _magnetising(row: Row, mva: float) -> complex:
    """The admittance, per unit of `mva`."""
    g, y = row.number("pfe_kw", 0) / 1000 / mva, row.number("i0_percent", 0) / 100
    return complex(g, -sqrt(max(y**2 - g**2, 0)))


def _two_windings(row: Row) -> tuple[list[complex], list[complex]]:
    """Each winding's series impedance and terminal admittance: the pi that equals the T."""
    z, y = _leakage(row), _magnetising(row, row.positive("sn_mva"))
    high = complex(
        z.real * row.number("leakage_resistance_ratio_hv", 0.5),
        z.imag * row.number("leakage_reactance_ratio_hv", 0.5),
    )
    series, *shunts = _pi(high, z - high, y)
    return [series / 2] * 2, shunts


def _pi(near: complex, far: complex, y: complex) -> tuple[complex, complex, complex]:
    """The series impedance, and the admittances at the near and far ends, of a T."""
    series = near + far + near * far * y
    return (series, y * far / series, y * near / series) if series else (0j, 0j, y)


def _three_windings(row: Row, turns: Sequence[float]) -> tuple[list[complex], list[complex]]:
    """As `_two_windings`, from a star of three legs, one of which is a T."""
    sides = SIDES["trafo3w"]
    mva = [row.positive(f"sn_{side}_mva") for side in sides]
    # vk_hv is between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv.
    pairs = [_leakage(row, f"_{s}") * mva[0] / min(mva[k], mva[k - 2]) for k, s in enumerate(sides)]
    # A tap at the star point leaves its leg's ohms alone, where ours scales them.
    scale = [t**2 if row.flag("tap_at_star_point") else 1 for t in turns]
    legs = [(sum(pairs) / 2 - pairs[k - 2]) / scale[k] for k in range(3)]
    shunts = [0j] * 3
    lossy = row.get("loss_side", "hv")
    if lossy in sides:
        k = sides.index(lossy)
        y = _magnetising(row, mva[k]) * mva[k] / mva[0] * scale[k]
        legs[k], shunts[k], at_star = _pi(legs[k] / 2, legs[k] / 2, y)
    else:
        at_star = _magnetising(row, mva[0])
    # Eliminating the star point's admittance stretches each leg and leaves a share at its end.
    others = [legs[k - 1] * legs[k - 2] for k in range(3)]
    total = sum(others) + at_star * prod(legs)
    if not total:
        raise InputError(f"{row}: its short-circuit voltages leave no impedance")
    return (
        [leg * total / sum(others) for leg in legs],
        [y + at_star * other / total for y, other in zip(shunts, others, strict=True)],
    )


def _clock(row: Row, side: str) -> int:
    shift = row.number("shift_degree" if row.table == "trafo" else f"shift_{side}_degree", 0)
    if not isclose(shift / 30, round(shift / 30), abs_tol=1e-6) and row.in_service:
        raise InputError(
            f"{row}: a phase shift of {shift:g} degrees is not modelled, only multiples of 30"
        )
    return round(shift / 30) % 12


def _deltas(row: Row, clocks: list[int], notes: list[str]) -> list[bool]:
    """Which windings are deltas. The rest are grounded wyes.

    The shift decides, as it does in `runpp`. A balanced net gives its loads no connection, so the
    low side is grounded unless zero-sequence data say otherwise.
    """
    odd = [clock % 2 == 1 for clock in clocks]
    default = [not flag for flag in odd] if all(odd[1:]) else odd
    group = str(row.get("vector_group", "")).lower().rstrip("0123456789")
    if row.table != "trafo" or not group or not row.get("vk0_percent"):
        return default
    ungrounded = [group[1:2] != "n", not group.endswith("n")]
    if (ungrounded[0] != ungrounded[1]) == odd[1]:
        if not any(ungrounded) and not isclose(abs(_leakage(row, "0")), abs(_leakage(row))):
            notes.append(f"{row}: its zero-sequence impedance is taken as its positive one")
        return ungrounded
    notes.append(
        f"{row}: vector group {row.get('vector_group')} with a shift of {30 * clocks[1]} degrees "
        f"is modelled as {'Dyn' if odd[1] else 'YNyn'}, which matters only under unbalance"
    )
    return default


def _grounded(row: Row, wye: Winding, hour: int, base_ohms: float) -> Winding:
    """A wye that faces a delta, with a neutral impedance that makes up the zero sequence's."""
    if not row.get("vk0_percent"):
        return wye
    extra = _leakage(row, "0") - _leakage(row)
    if abs(extra) < 1e-6:
        return wye
    neutral = (NEUTRAL, 3 / (extra * base_ohms))
    return replace(
        wye, coils=three_coils(hour, NEUTRAL), ground_siemens=(*wye.ground_siemens, neutral)
    )


def _tap(row: Row, prefix: str, notes: list[str]) -> TapChanger | None:
    """A tap changer, with its positions counted from neutral."""
    if row.flag(f"{prefix}_dependency_table") or row.flag("tap_dependent_impedance"):
        if row.in_service:
            raise InputError(f"{row}: a tap dependency table is not modelled")
        return None
    sides, side = SIDES[row.table], row.get(f"{prefix}_side")
    empty = [x for x in _TAP_FIELDS if row.get(f"{prefix}_{x}") is None]
    if side not in sides or "pos" in empty or "neutral" in empty:
        at_neutral = row.get(f"{prefix}_pos") == row.get(f"{prefix}_neutral", 0)
        if not at_neutral and "pos" not in empty:
            wanted = listing(f"{prefix}_{x}" for x in empty or ["side"])
            notes.append(f"{row}: its tap is ignored, as in pandapower, for want of {wanted}")
        if side not in sides or not at_neutral:
            return None
    neutral = row.number(f"{prefix}_neutral", 0)
    position = row.number(f"{prefix}_pos") - neutral
    step = row.number(f"{prefix}_step_percent", 0) / 100
    degrees = row.number(f"{prefix}_step_degree", 0) % 360
    kind = row.get(f"{prefix}_changer_type")
    if row.get(f"{prefix}_phase_shifter") is not None and kind is None:  # before version 3
        kind = "Ideal" if row.flag(f"{prefix}_phase_shifter") else "Ratio"
    if kind not in ("Ratio", "Symmetrical", "Ideal"):
        if position and step:
            notes.append(f"{row}: its tap is ignored, as in pandapower, for want of a changer type")
        return None
    if kind == "Ideal" or degrees % 180:
        if position and row.in_service:
            raise InputError(f"{row}: a phase-shifting tap changer is not modelled")
        return None
    if not step:
        if position:
            notes.append(f"{row}: its tap is ignored for want of {prefix}_step_percent")
        return None
    if position and row.flag("tap_at_star_point") and row.get("tap_step_degree") is None:
        notes.append(f"{row}: its tap is used, though runpp ignores it for want of tap_step_degree")
    low = row.number(f"{prefix}_min", neutral + position) - neutral
    high = row.number(f"{prefix}_max", neutral + position) - neutral
    return TapChanger(
        winding=sides.index(side) + 1,
        step=-step if degrees else step,
        low=floor(min(low, high, position)),
        high=ceil(max(low, high, position)),
        position=position,
        automatic=row.flag("oltc"),
    )
