"""Energy becomes the average power of its interval, and every average gets its span of time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.io.meters import registers
from bcdse_opt.io.meters.channels import INTERVAL, NET, REGISTER
from bcdse_opt.io.meters.logs import Log, in_series, numbered, quantile_by
from bcdse_opt.io.meters.stamps import SECOND, stamps_of
from bcdse_opt.io.sheets.faults import Faults
from bcdse_opt.measurements.accuracy import SIGMA_FLOOR
from bcdse_opt.measurements.table import TAP, MeterTable

START, END = 1, -1
STAMPED = dict.fromkeys(("start", "begin", "beginning", "starting"), START) | dict.fromkeys(
    ("end", "ending", "stop"), END
)
_MODE_ADVICE = "say 'interval' or 'register' in a column 'mode'"

Details = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Intervals:
    """What the options say of averages whose own table does not."""

    seconds: float | None = None
    stamped: int = 0


def averaged(
    table: MeterTable, details: Details, defaults: Intervals, faults: Faults
) -> tuple[Log, Bools]:
    """The readings with their spans, and which are left: a register's first gives no power."""
    energy, mode = details["energy"] > 0, details["mode"]
    chosen = (energy | (mode == INTERVAL) | (details["seconds"] > 0)) & (table.kind < TAP)
    kept = np.ones(len(table), bool)
    if not chosen.any():
        return Log(table), kept
    rows, stamps = np.flatnonzero(chosen), stamps_of(table.times)
    channel, at = numbered(table.id[rows], details["direction"][rows]), np.zeros(len(table))
    seconds = np.where(chosen, details["seconds"], 0.0)
    if defaults.seconds:
        seconds[chosen & (seconds == 0)] = defaults.seconds
    is_register = mode == REGISTER
    if stamps is not None and table.snapshot is not None:
        order = in_series(channel, table.snapshot[rows])
        rows, channel, at = rows[order], channel[order], stamps.at[table.snapshot] / SECOND
        is_register |= _unstated_registers(table, details, rows, channel, faults)
        seconds[rows] = _lengths(channel, at[rows], seconds[rows])
    else:
        faults.refuse(is_register, table.row, "a register needs the date and time of each reading")
    faults.refuse(
        chosen & ~is_register & ~(seconds > 0),
        table.row,
        "the length of this reading's interval is not known; give it in a column 'interval', or "
        "with --interval 15min (in Python, interval='15min')",
    )
    faults.raise_faults()

    stamped = np.where(details["stamped"] != 0, details["stamped"], defaults.stamped)
    if stamps is not None and (chosen & ~is_register & (stamped == 0)).any():
        faults.note(
            "each time is taken as the end of its interval; if it is the start, say "
            "--stamped start (in Python, stamped='start')"
        )
    span = seconds * np.where(stamped == START, 1, -1)
    value, sigma = table.value.copy(), table.sigma.copy()
    rounding: Floats = np.zeros(len(table))
    if is_register.any():
        kept = ~is_register
        mine = is_register[rows] & ~np.isnan(value[rows])
        ends, used, last, rounding = _differences(table, details, rows[mine], channel[mine], faults)
        value[ends], span[ends], kept[ends] = used, at[last] - at[ends], True
    hours = np.where(energy & kept, np.abs(span) / 3600, 1.0)
    # A percentage is one of the energy used, and not of the register's count.
    pct = details["error_pct"]
    sigma = np.where(energy & (pct > 0), pct / 300 * np.abs(value), sigma)
    floor = np.where(energy, SIGMA_FLOOR[table.kind], 0)
    sigma = np.maximum(np.hypot(sigma, rounding) / hours, floor)
    return Log(replace(table, value=value / hours, sigma=sigma), span), kept


def _unstated_registers(
    table: MeterTable, details: Details, rows: Ints, channel: Ints, faults: Faults
) -> Bools:
    found = np.zeros(len(table), bool)
    unstated = (details["energy"][rows] > 0) & (details["mode"][rows] == 0)
    found[rows] = unstated & (details["rollover"][rows] > 0)
    unstated &= ~found[rows]
    read = unstated & ~np.isnan(table.value[rows])
    if not read.any():
        return found
    counts = table.value[rows[read]] / details["factor"][rows[read]]
    rising, unclear = registers.rising_channels(channel[read], counts, channel.max() + 1)
    found[rows[unstated & rising[channel]]] = True
    for which, cause in (
        (rising, "these energies only rise, so they are read as cumulative registers"),
        (unclear, "these energies only rise, but are read as those of single intervals"),
    ):
        if names := table.id[rows[unstated & which[channel]]][:1].tolist():
            others = f" and {which.sum() - 1} more" if which.sum() > 1 else ""
            faults.note(f"'{names[0]}'{others}: {cause}; {_MODE_ADVICE}")
    return found


def _lengths(channel: Ints, at: Floats, stated: Floats) -> Floats:
    """The stated lengths, or else the usual step between a channel's readings, or its file's."""
    if (stated > 0).all():
        return stated
    follows = (channel[1:] == channel[:-1]) & (np.diff(at) > 0)
    step, owner, size = np.diff(at)[follows], channel[1:][follows], channel.max() + 1
    if not len(step):
        return stated
    usual, common = quantile_by(owner, step, 0.25, size), np.quantile(step, 0.25, method="lower")
    few = np.bincount(owner, minlength=size) < 3
    usual[few] = np.fmin(usual[few], common)
    usual = np.where(usual > 240, 60 * np.round(usual / 60), usual)  # stamps may be seconds late
    return np.where(stated > 0, stated, usual[channel])


def _differences(
    table: MeterTable, details: Details, rows: Ints, channel: Ints, faults: Faults
) -> tuple[Ints, Floats, Ints, Floats]:
    """The rows that end an interval, its energy, the rows that start it, and all rows' rounding."""
    factor, may_fall = details["factor"][rows], details["direction"][rows] == NET
    counts = table.value[rows] / factor
    odd = registers.glitches(channel, counts) & ~may_fall
    faults.warn(odd, table.row[rows], "a register's reading is out of line, and is passed over")
    rows, channel, counts, factor, may_fall = (
        column[~odd] for column in (rows, channel, counts, factor, may_fall)
    )
    used = registers.counted(channel, counts, details["rollover"][rows], may_fall) * factor
    ends = np.flatnonzero(channel[1:] == channel[:-1]) + 1
    faults.warn(
        np.isnan(used[ends]),
        table.row[rows[ends]],
        "a register falls, as after a reset, so that interval has no reading; if it rolled over "
        "give a column 'rollover', and if it may run backwards, the direction 'net'",
    )
    alone = np.bincount(channel)[channel] == 1
    faults.warn(alone, table.row[rows], "a register that is read only once gives no power")
    rounding = np.zeros(len(table))
    digit = registers.resolution(channel, counts, channel.max(initial=0) + 1)[channel]
    rounding[rows] = digit * np.abs(factor) / 6**0.5  # of the difference of two rounded counts
    return rows[ends], used[ends], rows[ends - 1], rounding
