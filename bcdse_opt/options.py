"""What a caller can choose, with its defaults. The command's flags are these fields."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Integral, Real
from os import PathLike
from typing import TYPE_CHECKING, Any

from bcdse_opt.errors import InputError, nearest

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

HUBER_K = 1.5  # standard deviations; beyond it Huber's loss is linear

CHOICES = {
    "solver": ("ipopt", "hachtel"),
    "objective": ("wls", "wlav", "huber"),
    "taps": ("integer", "continuous", "fixed"),
    "rounding": ("joint", "nearest"),
    "bad_data": ("reject", "clip", "flag", "off"),
    "records": ("doubt", "trust"),
    "priors": ("field", "thesis"),
    "weights": ("kw", "kva", "kwh", "customers"),
}

CALIBRATE_OPTIONS = (
    *("estimate_taps", "set_points", "weights", "max_iterations", "jobs", "scheduler"),
    *("load_error_pct", "ratio_error_pct", "generator_error_pct"),
    *("source_sigma_pct", "source_phase_sigma_pct", "source_angle_sigma_deg"),
)


@dataclass(frozen=True)
class Options:
    solver: str = "ipopt"
    objective: str = "wls"
    taps: str = "integer"
    rounding: str = "joint"
    estimate_taps: str | Sequence[str] = ()  # beside the automatic ones; or "all"
    bad_data: str = "reject"
    records: str = "doubt"  # or "trust", which takes the feeder file as exact
    uncertainty: bool = True
    voltage_limits: tuple[float, float] = (0.95, 1.05)
    max_iterations: int = 100
    ipopt_options: Mapping[str, str | float] | None = None
    tee: bool = False  # print the solver's log
    likelihood: bool | None = None  # whether an edited objective is one; None tells by its form

    priors: str = "field"  # or "thesis": independent errors about a full load allocation
    pseudo_measurements: bool = True
    set_points: bool = True
    weights: str = "kw"  # by which load allocation shares a metered demand
    # These three are accuracies, of three standard deviations. None leaves each to the priors.
    load_error_pct: float | None = None
    ratio_error_pct: float | None = None
    generator_error_pct: float | None = None
    source_sigma_pct: float = 5.0
    source_phase_sigma_pct: float = 0.5
    source_angle_sigma_deg: float = 1.0  # of every source but the first, which is the reference

    smooth_taps: bool = False  # these four are for a series
    watch_meters: bool = False
    jobs: int = 1
    scheduler: str | None = None  # the address of a Dask cluster

    edit: Callable[[ConcreteModel], object] | None = (
        None  # called with the Pyomo model before solving
    )
    progress: Callable[[str], object] | None = None  # told each stage as it begins
    calibration: Any = None  # what `calibrate` returned, or the folder that it was saved in

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise InputError(
                    f"{name}={getattr(self, name)!r}: choose from {', '.join(allowed)}"
                )
        for name in (f.name for f in fields(self) if f.name.endswith(("_pct", "_deg", "ations"))):
            value = getattr(self, name)
            if value is None and name.endswith("error_pct"):
                continue
            may_be_zero = name.startswith("source")
            if not (isfinite(value) and (value > 0 or (may_be_zero and value == 0))):
                raise InputError(f"{name}={value!r}: it must be a positive number")
        if self.ipopt_options is not None:
            object.__setattr__(self, "ipopt_options", plain_settings(self.ipopt_options))
        if not (isinstance(self.jobs, Integral) and self.jobs >= 1):
            raise InputError(f"jobs={self.jobs!r}: it must be a whole number from 1")
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler):
            raise InputError(f"scheduler={self.scheduler!r}: give an address, as tcp://host:8786")
        if self.scheduler and self.jobs > 1:
            raise InputError("give either jobs or a scheduler, not both")
        if self.smooth_taps and self.taps != "integer":
            raise InputError(f"taps={self.taps!r}: only integer taps can be smoothed")
        if not self.voltage_limits[0] < self.voltage_limits[1]:
            raise InputError(f"voltage_limits={self.voltage_limits!r}: give low, then high, in pu")


def plain_settings(given: object) -> dict[str, str | float]:
    """IPOPT takes Python's own text and numbers only."""
    if not isinstance(given, Mapping):
        raise InputError(f"ipopt_options={given!r}: give a dict, such as {{'tol': 1e-9}}")
    plain: dict[str, str | float] = {}
    for name, value in given.items():
        if isinstance(value, bool):
            plain[str(name)] = "yes" if value else "no"
        elif isinstance(value, Real):
            plain[str(name)] = int(value) if isinstance(value, Integral) else float(value)
        elif isinstance(value, str | PathLike):
            plain[str(name)] = str(value)
        else:
            raise InputError(f"the IPOPT option {name}={value!r} must be a number or text")
    return plain


def make_options(given: dict[str, Any]) -> Options:
    """Options from keyword arguments, with a clear error for one that does not exist."""
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            raise InputError(f"unknown option '{name}'{nearest(name, known)}")
    return Options(**given)
