"""The times of the snapshots, where meters are stamped seconds apart or read at different rates."""

from dataclasses import dataclass

import numpy as np

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.io.meters.logs import quantile_by
from bcdse_opt.io.meters.stamps import MINUTE, SECOND

LONGEST_SCAN = MINUTE
_ROUND_TIMES = [seconds * SECOND for seconds in (60, 30, 10, 5, 1)]


@dataclass(frozen=True)
class Scans:
    at: Ints  # the time that each goes by
    of_reading: Ints
    skew: int  # how long after that time a scan may still be running; 0 if each has one stamp


def periods(meter: Ints, at: Ints) -> Floats:
    """Each meter's usual time between readings, or inf. They come by meter, then by time."""
    follows = meter[1:] == meter[:-1]
    usual = quantile_by(meter[1:][follows], np.diff(at)[follows], 0.5, meter.max(initial=0) + 1)
    return np.where(np.isnan(usual), np.inf, usual)


def find_scans(meter: Ints, at: Ints, period: float) -> Scans:
    """Gather stamps that lie close together, but never two readings of one meter."""
    stamps, stamp = np.unique(at, return_inverse=True)
    window = int(min(0.9 * period, LONGEST_SCAN))
    gap = np.r_[np.diff(stamps), np.iinfo(np.int64).max // 4]
    if gap.min() >= window:
        return Scans(stamps, stamp, 0)
    again = np.full(len(stamps), len(stamps))
    follows = (meter[1:] == meter[:-1]) & (stamp[1:] > stamp[:-1])
    np.minimum.at(again, stamp[:-1][follows], stamp[1:][follows])
    limit = np.minimum.accumulate(again[::-1])[::-1]
    limit = np.minimum(limit, np.searchsorted(stamps, stamps + window))
    firsts, start = [], 0
    while start < len(stamps):
        firsts.append(start)
        end = int(limit[start])
        # A file may begin in the middle of a scan. The pause between scans sets that right.
        pause = start + int(gap[start:end].argmax())
        start = pause + 1 if gap[pause] > 2 * gap[end - 1] else end
    if len(firsts) == len(stamps):
        return Scans(stamps, stamp, 0)
    first, last = stamps[firsts], stamps[np.r_[firsts[1:], len(stamps)].astype(int) - 1]
    named = _round_times(first, last, period)
    scan = np.searchsorted(first, stamps, "right") - 1
    return Scans(named, scan[stamp], max(int((last - named).max()), 1))


def _round_times(first: Ints, last: Ints, period: float) -> Ints:
    """The whole minutes or seconds that the scans are about, or else their first stamps."""
    middle = (first + last) // 2
    for unit in _ROUND_TIMES:
        rounded = (middle + unit // 2) // unit * unit
        near = np.median(np.abs(rounded - middle)) <= max(np.median(last - first), unit / 12)
        if unit <= 1.1 * period and near and (np.diff(rounded) > 0).all():
            return rounded
    return first
