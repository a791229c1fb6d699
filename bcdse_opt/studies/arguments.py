"""Checks on the studies' numeric arguments."""

from math import isfinite
from numbers import Integral, Real

from bcdse_opt.errors import InputError


def require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r}: it must be a whole number, {least} or more")


def require_number(name: str, value: object, positive: bool = False) -> None:
    if not (isinstance(value, Real) and isfinite(value) and float(value) >= 0):
        raise InputError(f"{name}={value!r}: it must be a number, and not negative")
    if positive and not value:
        raise InputError(f"{name}={value!r}: it must be above zero")


def require_share(name: str, value: float) -> None:
    require_number(name, value)
    if value > 1:
        raise InputError(f"{name}={value!r}: give a share from 0 to 1")
