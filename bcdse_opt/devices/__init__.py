"""Build a feeder in Python, one device a line.

Every function takes the device's name, then its buses, then its data by keyword. Voltages are kV
line to line unless a function says otherwise, and phases are strings such as "abc", "b" or "an".

It may use `network`.
"""

from bcdse_opt.devices.conductors import capacitor, grounding_bank, line, source, switch
from bcdse_opt.devices.feeder import network
from bcdse_opt.devices.injections import generator, load
from bcdse_opt.devices.regulators import Relay, regulator
from bcdse_opt.devices.transformers import (
    centre_tap_transformer,
    single_phase_transformer,
    transformer,
)
from bcdse_opt.network.elements import Bus, TapChanger

__all__ = [
    "Bus",
    "Relay",
    "TapChanger",
    "capacitor",
    "centre_tap_transformer",
    "generator",
    "grounding_bank",
    "line",
    "load",
    "network",
    "regulator",
    "single_phase_transformer",
    "source",
    "switch",
    "transformer",
]
