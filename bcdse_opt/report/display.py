"""How a Network and a Result show themselves, as text and in a notebook."""

from __future__ import annotations

from collections import Counter
from functools import cache
from typing import TYPE_CHECKING

from bcdse_opt.errors import listing
from bcdse_opt.network.elements import Network, tap_key
from bcdse_opt.report.wording import count, known, number

if TYPE_CHECKING:
    from jinja2 import Environment, Template

    from bcdse_opt.result import Result

Facts = list[tuple[str, str]]
MOST_WARNINGS = 5


@cache
def _environment() -> Environment:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("bcdse_opt.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def template(name: str) -> Template:
    return _environment().get_template(name)


def network_text(network: Network) -> str:
    parts = [
        count(len(_bus_names(network)), "bus", "buses"),
        count(len(network.lines), "line"),
        count(len(network.transformers), "transformer"),
        count(len(network.loads), "load"),
        *[count(len(network.generators), "generator")] * bool(network.generators),
    ]
    return f"<Network {network.name!r}: {', '.join(parts)}>"


def network_html(network: Network) -> str:
    kinds = Counter(element.kind for element in network.elements())
    length = sum(line.length_km or 0 for line in network.lines)
    unmeasured = sum(line.length_km is None for line in network.lines)
    loads = [load for load in network.loads if load.enabled]
    made = sum(sum(g.kw) for g in network.generators if g.enabled)
    taps = [tap_key(t, c) for t in network.transformers for c in t.taps if c.automatic]
    rows = {
        "Buses": f"{len(_bus_names(network)):,}",
        "Elements": ", ".join(f"{kind} {amount:,}" for kind, amount in kinds.items()),
        "Sources": listing(f"{s.name} at {s.bus}, {s.kv:.4g} kV" for s in network.sources),
        "Line length": f"{number(length)} km"
        + (f", and {count(unmeasured, 'line')} of unknown length" if unmeasured else "")
        if length
        else "",
        "Nominal load": f"{number(sum(sum(x.kw) for x in loads))} kW, "
        f"{number(sum(sum(x.kvar) for x in loads))} kvar",
        "Nominal generation": f"{number(made)} kW" if network.generators else "",
        "Automatic taps": listing(taps),
    }
    shown = [(name, text) for name, text in rows.items() if text]
    return _card(f"Network {network.name}", shown, list(network.notes))


def result_text(result: Result) -> str:
    rows, warnings = _result_rows(result)
    rows += [("Warning", text) for text in _first(warnings)]
    width = max(len(name) for name, _ in rows)
    return "\n".join([f"Result: {title(result)}", *(f"  {n:<{width}}  {text}" for n, text in rows)])


def result_html(result: Result) -> str:
    return _card(f"Result: {title(result)}", *_result_rows(result))


def title(result: Result) -> str:
    from bcdse_opt.report.snapshots import entries, time_text

    name = "feeder" if result.network is None else result.network.name
    times = [entry["time"] for entry in entries(result) if entry.get("time") is not None]
    span = " to ".join(dict.fromkeys(map(time_text, times[:1] + times[-1:])))
    return f"{name}, {span}" if span else name


def facts(result: Result) -> Facts:
    """The figures of the run. Of a series they are totals, or ranges over its snapshots."""
    from bcdse_opt.report.snapshots import entries

    solved = [entry for entry in entries(result) if entry.get("converged", True)]

    def values(name: str) -> list[float]:
        return [entry[name] for entry in solved if known(entry.get(name))]

    def spread(name: str, unit: str) -> str:
        ends = (min(values(name)), max(values(name))) if values(name) else ()
        return " to ".join(dict.fromkeys(map(number, ends))) + f" {unit}" * bool(ends)

    seconds = sum(sum((entry.get("seconds") or {}).values()) for entry in solved)
    solver = [listing(entry["solver"] for entry in solved if entry.get("solver"))]
    solver += [count(int(sum(values("iterations"))), "iteration")] * bool(values("iterations"))
    solver += [f"{number(seconds, 2)} s"] * bool(seconds)
    rows = {
        "Solver": ", ".join(filter(None, solver)),
        "Buses": f"{result.voltages['bus'].nunique():,}" if len(result.voltages) else "",
        "Supply": ", ".join(
            filter(None, (spread("source_kw", "kW"), spread("source_kvar", "kvar")))
        ),
        "Losses": spread("losses_kw", "kW"),
    }
    return [(name, text) for name, text in rows.items() if text]


def _result_rows(result: Result) -> tuple[Facts, list[str]]:
    from bcdse_opt.report.concerns import find_concerns
    from bcdse_opt.report.listings import warning_lines
    from bcdse_opt.report.verdicts import verdicts
    from bcdse_opt.result import TABLES

    found = find_concerns(result)
    rows = [(v.topic, f"{v.headline}. {v.detail}") for v in verdicts(result, found)]
    if len(result.taps) and not result.is_series:
        taps = zip(result.taps["element"], result.taps["position"], strict=True)
        named = (f"{name.removeprefix('transformer.')} {number(at)}" for name, at in taps)
        rows.append(("Taps", listing(named, 12)))
    sizes = ", ".join(f"{name} {len(getattr(result, name)):,}" for name in TABLES)
    return [*rows, *facts(result), ("Table rows", sizes)], warning_lines(result, found)


def _card(heading: str, rows: Facts, warnings: list[str]) -> str:
    return template("card.html").render(heading=heading, rows=rows, warnings=_first(warnings))


def _first(warnings: list[str]) -> list[str]:
    more = len(warnings) - MOST_WARNINGS
    return warnings[:MOST_WARNINGS] + [f"and {more:,} more"] * (more > 0)


def _bus_names(network: Network) -> set[str]:
    names = {bus for line in network.lines for bus in (line.from_bus, line.to_bus)}
    names |= {winding.bus for t in network.transformers for winding in t.windings}
    for group in (network.sources, network.shunts, network.loads, network.generators):
        names |= {element.bus for element in group}
    return names
