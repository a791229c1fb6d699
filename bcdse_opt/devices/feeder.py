"""Gather devices into a checked network."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from bcdse_opt.devices.arguments import lower
from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import (
    Bus,
    Element,
    Generator,
    Line,
    Load,
    Shunt,
    Source,
    Transformer,
)
from bcdse_opt.network.network import Network
from bcdse_opt.network.validity import check_network

_FIELDS = {
    Source: "sources",
    Line: "lines",
    Transformer: "transformers",
    Shunt: "shunts",
    Load: "loads",
    Generator: "generators",
    Bus: "buses",
}


def network(
    *devices: Element | Bus | Iterable[Element | Bus],
    name: str = "feeder",
    base_mva: float | None = None,
) -> Network:
    """A feeder of these devices, in any order. Lists of devices are taken too."""
    groups: dict[str, Any] = {field: [] for field in _FIELDS.values()}
    for device in _flatten(devices):
        if isinstance(device, Bus):
            device = replace(device, name=lower(device.name))
        groups[_FIELDS[type(device)]].append(device)
    groups = {field: tuple(members) for field, members in groups.items()}
    result = Network(name=name, base_mva=base_mva, **groups)
    check_network(result)
    return result


def _flatten(items: Iterable[Any]) -> Iterator[Element | Bus]:
    for item in items:
        if type(item) in _FIELDS:
            yield item
        elif isinstance(item, Iterable) and not isinstance(item, str):
            yield from _flatten(item)
        else:
            raise InputError(f"network() takes devices, and name= by keyword; it got {item!r}")
