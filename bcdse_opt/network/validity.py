"""What makes a network unusable, found before any arithmetic is done on it."""

from cmath import isfinite
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from math import inf
from typing import Any
from weakref import WeakValueDictionary

from bcdse_opt.errors import InputError
from bcdse_opt.network.elements import (
    Bus,
    Element,
    Generator,
    Line,
    Load,
    Matrix,
    NodePair,
    Shunt,
    Source,
    TapChanger,
    TapControl,
    Transformer,
    Winding,
    key,
)
from bcdse_opt.network.network import Network

MAX_NODES = 1_000_000
MAX_NODE_NUMBER = 9_999
_MOST_SHOWN = 20

Faults = Iterator[str]


# A network never changes, so one check of it is enough.
_SOUND: WeakValueDictionary[int, Network] = WeakValueDictionary()


def check_network(network: Network) -> None:
    """Raise an InputError that lists each faulty element with its cause."""
    if _SOUND.get(id(network)) is network:
        return
    faults = list(_element_faults(network)) or list(_network_faults(network))
    if len(faults) == 1:
        raise InputError(faults[0])
    if faults:
        more = [f"and {len(faults) - _MOST_SHOWN} more"] if len(faults) > _MOST_SHOWN else []
        lines = [f"the network has {len(faults)} faults:", *faults[:_MOST_SHOWN], *more]
        raise InputError("\n  ".join(lines))
    _SOUND[id(network)] = network


def _element_faults(network: Network) -> Faults:
    groups: list[tuple[Iterable[Any], Any, Callable[[Any], Faults]]] = [
        (network.sources, Source, _source),
        (network.lines, Line, _line),
        (network.transformers, Transformer, _transformer),
        (network.shunts, Shunt, _shunt),
        (network.loads, Load, _load),
        (network.generators, Generator, _generator),
        (network.buses, Bus, _bus),
    ]
    for members, expected, faults_of in groups:
        for member in members:
            if not isinstance(member, expected):
                yield f"a {type(member).__name__} stands where a {expected.__name__} belongs"
                continue
            try:
                faults = [*_names(member, "name"), *faults_of(member)]
            except (TypeError, ValueError, AttributeError, OverflowError) as error:
                faults = [f"a value has the wrong type or shape ({error})"]
            for fault in faults:
                yield f"{getattr(member, 'kind', 'bus')}.{member.name}: {fault}"


def _network_faults(network: Network) -> Faults:
    """Faults of the whole, which make sense only once each element is sound."""
    if not any(source.enabled for source in network.sources):
        yield "the network has no source in service"
    yield from _positive(network, "base_mva")
    names = chain(map(key, network.elements()), (f"bus.{bus.name}" for bus in network.buses))
    for name, count in Counter(names).items():
        if count > 1:
            yield f"{name}: the name is used {count} times"
    nodes = {node for element in network.elements() for node in _nodes_used(element) if node[1]}
    if len(nodes) > MAX_NODES:
        yield f"the network has {len(nodes):,} nodes; the limit is {MAX_NODES:,}"
    for transformer in network.transformers:
        for control in (tap.control for tap in transformer.taps if transformer.enabled):
            if control and control.remote_bus is not None:
                for node in sorted(set(chain(*control.remote_nodes)) - {0}):
                    if (control.remote_bus, node) not in nodes:
                        yield (
                            f"{key(transformer)}: its relay senses node {node} of bus "
                            f"'{control.remote_bus}', which nothing is connected to"
                        )


def _nodes_used(element: Element) -> list[tuple[str, int]]:
    if isinstance(element, Line):
        near = [(element.from_bus, node) for node in element.from_nodes]
        return near + [(element.to_bus, node) for node in element.to_nodes]
    if isinstance(element, Source | Shunt):
        return [(element.bus, node) for node in element.nodes]
    if isinstance(element, Transformer):
        return [
            end
            for winding in element.windings
            for dot, other in winding.coils
            for end in ((winding.bus, dot), (winding.return_bus or winding.bus, other))
        ]
    return [(element.bus, node) for branch in element.branches for node in branch]


def _bus(bus: Bus) -> Faults:
    yield from _positive(bus, "kv")
    yield from _finite(bus, "x", "y")


def _source(source: Source) -> Faults:
    yield from _names(source, "bus")
    yield from _positive(source, "kv", "pu")
    yield from _nodes("nodes", source.nodes)
    if 0 in source.nodes or len(set(source.nodes)) < len(source.nodes):
        yield f"nodes {source.nodes} must be distinct, and not ground"
    yield from _matrix("z_ohms", source.z_ohms, len(source.nodes))
    yield from _values("angles_deg", source.angles_deg, len(source.nodes))


def _line(line: Line) -> Faults:
    size = len(line.from_nodes)
    yield from _names(line, "from_bus", "to_bus")
    yield from _nodes("from_nodes", line.from_nodes)
    yield from _nodes("to_nodes", line.to_nodes)
    if len(line.to_nodes) != size:
        yield f"it has {size} from_nodes but {len(line.to_nodes)} to_nodes"
    yield from _matrix("z_ohms", line.z_ohms, size)
    if len(line.y_siemens):
        yield from _matrix("y_siemens", line.y_siemens, size)
    yield from _not_negative(line, "rating_amps", "length_km")
    for terminal, conductor in line.open_ends:
        yield from _index("an open end's terminal", terminal, 2)
        yield from _index("an open end's conductor", conductor, size)


def _shunt(shunt: Shunt) -> Faults:
    yield from _names(shunt, "bus")
    yield from _nodes("nodes", shunt.nodes)
    yield from _matrix("y_siemens", shunt.y_siemens, len(shunt.nodes))


def _transformer(transformer: Transformer) -> Faults:
    count = len(transformer.windings)
    if count < 2:
        yield f"it needs two windings or more, and has {count}"
        return
    cores = len(transformer.windings[0].coils)
    for number, winding in enumerate(transformer.windings, 1):
        yield from (f"winding {number}: {fault}" for fault in _winding(winding, cores))
    yield from _positive(transformer, "kva")
    yield from _finite(transformer, "no_load_loss_pct", "magnetising_pct")
    yield from _values("x_pct", transformer.x_pct, count * (count - 1) // 2)
    if transformer.ties:
        yield from _nodes("ties", transformer.ties)
    for terminal, node in transformer.open_ends:
        yield from _index("an open end's winding", terminal, count)
        yield from _nodes("open_ends", (node,))
    for number, tap in enumerate(transformer.taps, 1):
        yield from (f"tap {tap.label or number}: {fault}" for fault in _tap(tap, count, cores))
    if len({tap.label for tap in transformer.taps}) < len(transformer.taps):
        yield "its tap changers need distinct labels"
    tapped = [
        (t.winding, core) for t in transformer.taps for core in t.cores or range(1, cores + 1)
    ]
    if len(set(tapped)) < len(tapped):
        yield "two tap changers move the same coil"


def _winding(winding: Winding, cores: int) -> Faults:
    yield from _names(winding, "bus", "return_bus")
    yield from _pairs("coils", winding.coils, winding.return_bus in (None, winding.bus))
    if len(winding.coils) != cores:
        yield f"it has {len(winding.coils)} coils, but winding 1 has {cores}"
    yield from _positive(winding, "kv", "ratio")
    yield from _finite(winding, "r_pct")
    yield from _not_negative(winding, "rating_amps")
    for node, siemens in winding.ground_siemens:
        yield from _nodes("ground_siemens", (node,))
        yield from _values("ground_siemens", (siemens,), 1)


def _tap(tap: TapChanger, windings: int, cores: int) -> Faults:
    yield from _index("winding", tap.winding, windings)
    for core in tap.cores:
        yield from _index("core", core, cores)
    if tap.label:
        yield from _names(tap, "label")
    if tap.step == 0 or not isfinite(tap.step):
        yield f"step must be a number other than 0, not {tap.step}"
    elif tap.low % 1 or tap.high % 1 or tap.low > tap.high:
        yield f"low and high must be whole numbers in rising order, not {tap.low} and {tap.high}"
    elif not tap.low - 1e-6 <= tap.position <= tap.high + 1e-6:
        yield f"position {tap.position:g} is outside its range, {tap.low} to {tap.high}"
    elif min(tap.step * tap.low, tap.step * tap.high) <= -1:
        yield f"a step of {tap.step:g} leaves no turns at the end of the range (1 % is 0.01)"
    if tap.control:
        yield from (f"control: {fault}" for fault in _control(tap.control, windings, cores))


def _control(control: TapControl, windings: int, cores: int) -> Faults:
    yield from _positive(control, "volts", "pt_ratio", "ct_amps")
    yield from _not_negative(control, "band_volts")
    yield from _finite(control, "r_volts", "x_volts")
    yield from _index("winding", control.winding, windings)
    if not control.cores:
        yield "cores is empty"
    for core in control.cores:
        yield from _index("core", core, cores)
    if control.remote_bus is not None:
        yield from _names(control, "remote_bus")
        yield from _pairs("remote_nodes", control.remote_nodes)
        if len(control.remote_nodes) != len(control.cores):
            yield "remote_nodes needs one pair for each of cores"


def _injection(device: Load | Generator) -> Faults:
    yield from _names(device, "bus")
    yield from _pairs("branches", device.branches)
    yield from _values("kw", device.kw, len(device.branches))
    yield from _values("kvar", device.kvar, len(device.branches))
    yield from _positive(device, "kv")
    response = device.response
    yield from _finite(response, "v_min", "v_max", "v_low", "edge_exponent")
    if not all(isfinite(a) and isfinite(b) for a, b in (*response.p_terms, *response.q_terms)):
        yield "its voltage response holds a number that is not finite"
    if response.v_max is not None and response.v_max < response.v_min:
        yield f"v_max {response.v_max:g} is below v_min {response.v_min:g}"


def _load(load: Load) -> Faults:
    yield from _injection(load)
    yield from _finite(load, "connected_kva", "kwh")
    yield from _not_negative(load, "customers")


def _generator(generator: Generator) -> Faults:
    yield from _injection(generator)
    yield from _not_negative(generator, "rating_kva")
    yield from _positive(generator, "hold_pu")
    for field in ("kw_limits", "kvar_limits"):
        low, high = getattr(generator, field) or (0, 0)
        if not low <= high or low == inf or high == -inf:
            yield f"{field} must be (lowest, highest), not ({low:g}, {high:g})"


def _names(owner: object, *fields: str) -> Faults:
    for field in fields:
        name = getattr(owner, field)
        if name is None and field == "return_bus":
            continue
        if not isinstance(name, str) or not name.strip():
            yield f"{field} must be some text, not {name!r}"
        elif name != name.strip().lower():
            yield f"{field} {name!r} must be in lower case, with no space around it"


def _rule(wanted: str, holds: Callable[[float], bool]) -> Callable[..., Faults]:
    def faults(owner: object, *fields: str) -> Faults:
        for field in fields:
            value = getattr(owner, field)
            if value is not None and not holds(value):
                yield f"{field} must be {wanted}, not {value}"

    return faults


_finite = _rule("a finite number", lambda value: -inf < value < inf)
_positive = _rule("a positive number", lambda value: 0 < value < inf)
_not_negative = _rule("zero or a positive number", lambda value: 0 <= value < inf)


def _values(field: str, values: tuple[complex, ...], count: int) -> Faults:
    if len(values) != count:
        yield f"{field} has {len(values)} values where {count} are needed"
    elif not all(map(isfinite, values)):
        yield f"{field} holds a number that is not finite"


def _matrix(field: str, rows: Matrix, size: int) -> Faults:
    if len(rows) != size or any(len(row) != size for row in rows):
        yield f"{field} must be {size} by {size}, a row and a column for each conductor"
    elif not all(map(isfinite, chain(*rows))):
        yield f"{field} holds a number that is not finite"


def _nodes(field: str, nodes: tuple[int, ...]) -> Faults:
    if not nodes:
        yield f"{field} is empty"
    elif not all(0 <= node <= MAX_NODE_NUMBER and node % 1 == 0 for node in nodes):
        yield f"{field} must hold node numbers from 0 to {MAX_NODE_NUMBER}, not {nodes}"


def _pairs(field: str, pairs: tuple[NodePair, ...], on_one_bus: bool = True) -> Faults:
    yield from _nodes(field, tuple(chain(*pairs)))
    for first, second in pairs:
        if first == second and on_one_bus:
            yield f"{field} joins node {first} to itself"


def _index(what: str, index: int, count: int) -> Faults:
    if index not in range(1, count + 1):
        yield f"{what} is {index}, but must be from 1 to {count}"
