"""How far loads, sun, wind and the supply may stray from their forecast.

The defaults are the day-ahead errors in J. Buire's thesis (Centrale Lille, 2018, 2.2 and 5.2).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import ndtr

from bcdse_opt.arrays import Floats
from bcdse_opt.errors import InputError
from bcdse_opt.studies.arguments import require_number


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The errors of a forecast, each as one standard deviation in percent.

    Attributes:
        load_pct: of one load. Its phases, its P and its Q move together.
        total_pct: of the sum of all loads, which sets their correlation. None makes them
            independent.
        pv_pct, wind_pct: of a generator's rating. Its output is clipped to its range.
        supply_pct: of the source's voltage.
        correlation: between two PV systems, or two wind turbines, from 0 to 1.
        pv, wind: names of generators that follow the sun or the wind. A PV system needs no naming.
    """

    load_pct: float = 50.0
    total_pct: float | None = 2.98
    pv_pct: float = 11.56
    wind_pct: float = 18.1
    supply_pct: float = 0.5
    correlation: float = 1.0  # a feeder lies under one sky; the thesis takes 0 for a whole region
    pv: str | Sequence[str] = ()
    wind: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name not in ("pv", "wind") and (field.name, value) != ("total_pct", None):
                require_number(field.name, value)
        if self.correlation > 1:
            raise InputError(f"correlation={self.correlation!r}: it must lie between 0 and 1")
        if self.load_pct and (self.total_pct or 0) > self.load_pct:
            raise InputError(
                f"total_pct={self.total_pct!r} is above load_pct={self.load_pct!r}: the sum of "
                "the loads cannot stray further than each of them"
            )


def clipped_moments(
    mean: Floats | float, sigma: Floats | float, low: Floats | float, high: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """The mean and variance of a Gaussian clipped to a range, and its chance of lying inside."""
    a, b = (np.clip((edge - mean) / np.maximum(sigma, 1e-300), -40, 40) for edge in (low, high))
    below, above = ndtr(a), ndtr(-b)
    at_a, at_b = (np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) for x in (a, b))
    inside = 1 - below - above
    first = a * below + at_a - at_b + b * above
    second = a**2 * below + inside + a * at_a - b * at_b + b**2 * above
    return mean + sigma * first, sigma**2 * (second - first**2), inside


@dataclass(frozen=True)
class LoadErrors:
    """Each load is its forecast times a rate of mean 1, which is then clipped at zero."""

    count: int
    sigma: float  # of one rate
    covariance: float  # of any two

    def rates(self, normal: Floats) -> Floats:
        """From independent standard normal numbers, one for each load."""
        own = np.sqrt(max(self.sigma**2 - self.covariance, 0))
        together = np.sqrt(max(own**2 + self.count * self.covariance, 0))
        return (1 + own * normal + (together - own) * normal.sum() / max(self.count, 1)).clip(0)

    def moments(self) -> tuple[float, float, float]:
        """Of the clipped rates: the mean, the variance of each alone, and that which all share."""
        mean, variance, inside = map(float, clipped_moments(1.0, self.sigma, 0.0, np.inf))
        shared = inside**2 * self.covariance
        return mean, max(variance - shared, 0), shared


def load_errors(size: Floats, forecast: Forecast) -> LoadErrors:
    """One covariance for all pairs, such that loads of these sizes have the total's sigma.

    A few unequal loads cannot cancel that well. Their own sigma is then lowered until they can.
    """
    count, sigma = np.count_nonzero(size), forecast.load_pct / 100
    if forecast.total_pct is None or not sigma or not count:
        return LoadErrors(len(size), sigma, 0.0)
    total, squares = forecast.total_pct / 100, float(np.square(size / size.sum()).sum())
    if count == 1:
        return LoadErrors(len(size), total, 0.0)
    unevenness = (len(size) * squares - 1) / (len(size) - 1)
    if sigma**2 * unevenness > total**2:
        sigma = total / np.sqrt(unevenness)
    return LoadErrors(len(size), float(sigma), (total**2 - sigma**2 * squares) / (1 - squares))
