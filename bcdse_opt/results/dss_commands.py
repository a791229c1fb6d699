"""OpenDSS commands that put an element of the master file in a given state."""

from __future__ import annotations

from collections.abc import Iterable

from bcdse_opt.network.elements import TapChanger, Transformer

MOST_STEPS = 12  # of one capacitor; OpenDSS passes over states that it has no step for


def at(bus: str, nodes: Iterable[int]) -> str:
    return ".".join([bus, *map(str, nodes)])


def numbers(values: Iterable[float]) -> str:
    return f"[{' '.join(f'{x:.10g}' for x in values)}]"


def set_tap(transformer: Transformer, changer: TapChanger, position: float) -> str:
    kind = "autotrans" if transformer.windings[0].return_bus else "transformer"
    tap = transformer.windings[changer.winding - 1].ratio * (1 + changer.step * position)
    return f"Edit {kind}.{transformer.name} wdg={changer.winding} tap={tap:.10g}"


def switch_bank(name: str, closed: bool) -> list[str]:
    """A capacitor may be off by its states or by its contacts, so closing it takes both."""
    if not name.startswith("capacitor."):
        return [f"{'Close' if closed else 'Open'} {name} 1"]
    if not closed:
        return [f"Edit {name} states=[0]"]
    return [f"Close {name} 1", f"Edit {name} states={numbers([1] * MOST_STEPS)}"]
