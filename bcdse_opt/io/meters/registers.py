"""Cumulative energy registers: which channels are such, and what each counted between readings.

The arrays hold each channel's readings together, by time, with none missing.
"""

import numpy as np

from bcdse_opt.arrays import Bools, Floats, Ints
from bcdse_opt.io.meters.logs import mean_by, quantile_by

_TELLING_MOVES = 12  # no load rises so many times running
_NEAR_FULL = 0.1  # of a register's range: it may roll over within this, or a few usual steps


def rising_channels(channel: Ints, value: Floats, size: int) -> tuple[Bools, Bools]:
    """Which channels count up as a register does; and which may, but are too short to tell."""
    follows = channel[1:] == channel[:-1]
    step, owner = np.diff(value)[follows], channel[1:][follows]
    rises, falls = (np.bincount(owner, moved, size) for moved in (step > 0, step < 0))
    telling = rises + falls >= _TELLING_MOVES
    rising = telling & (falls <= np.maximum(1, 0.05 * rises))
    # A power that climbs all morning does so by ever different steps, from near its own size.
    low = quantile_by(channel, value, 0.0, size)
    rising &= (rises >= 2 * _TELLING_MOVES) | (low > 20 * quantile_by(owner, step, 0.5, size))
    # An idle or short channel goes with the rest of its file.
    if 2 * rising.sum() > telling.sum():
        rising |= falls <= np.maximum(1, 0.05 * rises)
    return rising, ~rising & (falls == 0) & (rises >= 2)


def glitches(channel: Ints, value: Floats) -> Bools:
    """Readings out of line with a register that goes on as before: zeros, and lone odd ones."""
    odd = np.zeros(len(value), bool)
    at = np.arange(len(value))
    before = np.maximum.accumulate(np.where(value != 0, at, 0))
    after = np.minimum.accumulate(np.where(value != 0, at, len(at) - 1)[::-1])[::-1]
    between = (channel[before] == channel) & (channel[after] == channel)
    odd |= (value == 0) & between & (value[before] > 0) & (value[after] >= value[before])
    last, this, following = value[:-2], value[1:-1], value[2:]
    inside = (channel[:-2] == channel[2:]) & (following >= last) & ~odd[:-2] & ~odd[2:]
    odd[1:-1] |= inside & ((this < last) | (this > following))
    return odd


def counted(channel: Ints, value: Floats, rollover: Floats, may_fall: Bools) -> Floats:
    """The energy since the reading before; NaN for a channel's first, and after a reset.

    A register with no stated `rollover` has a whole number of digits.
    """
    last = np.r_[np.nan, np.where(channel[1:] == channel[:-1], value[:-1], np.nan)]
    step = value - last
    jumps = np.flatnonzero((step < 0) | (may_fall & (step > 0)))
    if not len(jumps):
        return step
    known = ~np.isnan(step)
    usual = quantile_by(channel[known], np.abs(step[known]), 0.5, channel.max() + 1)[channel[jumps]]
    larger = np.maximum(np.abs(last), np.abs(value))[jumps].clip(1)
    stated = rollover[jumps] > 0
    full = np.where(stated, rollover[jumps], 10 ** (np.floor(np.log10(larger)) + 1))
    wrapped = step[jumps] - np.sign(step[jumps]) * full
    # A fall that is its channel's only step has nothing usual to be compared with.
    room = np.where(usual < full / 2, np.minimum(50 * usual, _NEAR_FULL * full), 0.01 * full)
    rolled = np.abs(wrapped) <= np.where(stated, full / 2, np.maximum(room, 1e-3 * full))
    rolled &= may_fall[jumps] | (wrapped >= 0)
    step[jumps] = np.where(rolled, wrapped, np.where(may_fall[jumps], step[jumps], np.nan))
    return step


def resolution(channel: Ints, value: Floats, size: int) -> Floats:
    """The last digit that each channel shows, if that is 1, 0.1 or 0.01; otherwise 0."""
    digit = np.zeros(size)
    for unit in (0.01, 0.1, 1.0):
        whole = np.abs(value / unit - np.round(value / unit)) < 1e-4
        digit[mean_by(channel, whole, size) == 1] = unit
    return digit
