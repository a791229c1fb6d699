"""Copies the circuit out of the engine as plain records, one dict for each element."""

from collections.abc import Callable
from itertools import product
from typing import Any

from bcdse_opt.io.opendss import engine
from bcdse_opt.io.opendss.engine import EngineError, Handle, floats, integers, lib, text

Record = dict[str, Any]

_GETTERS: dict[str, Callable[[Handle, int], Any]] = {
    "float": lib.Obj_GetFloat64,
    "int": lib.Obj_GetInt32,
    "text": lambda element, number: text(lib.Obj_GetString(element, number)).lower(),
    "floats": lambda element, number: floats(lib.Obj_GetFloat64Array, element, number),
    "ints": lambda element, number: integers(lib.Obj_GetInt32Array, element, number),
    "link": lambda element, number: engine.name_of(lib.Obj_GetObject(element, number)),
}
_INVERTER = {"float": "kv kva vminpu vmaxpu", "int": "conn model balanced controlmode"}
_TRANSFORMER = {
    "float": "%noloadloss %imag ppm_antifloat basefreq",
    "int": "leadlag xrconst",
    "floats": "kvs kvas taps %rs xscarray",
    "ints": "conns",
}
# The OpenDSS properties that each class's records hold, by how they are read.
PROPERTIES = {
    "vsource": {"float": "basekv pu angle frequency", "int": "sequence"},
    "line": {"float": "length normamps", "int": "units", "floats": "cmatrix"},
    "reactor": {},
    "capacitor": {"ints": "states"},
    "transformer": _TRANSFORMER,
    "autotrans": _TRANSFORMER,
    "load": {
        "float": "kv kw kvar vminpu vmaxpu vlowpu cvrwatts cvrvars xfkva kwh rneut xneut",
        "int": "conn model status numcust",
        "floats": "zipv",
    },
    "generator": {
        "float": "kv kva kvar vminpu vmaxpu vpu minkvar maxkvar",
        "int": "conn model balanced",
    },
    "pvsystem": _INVERTER,
    "storage": _INVERTER,
    "regcontrol": {
        "float": "vreg band ptratio remoteptratio ctprim r x vlimit ldc_z",
        "int": "winding tapwinding ptphase reversible cogen maxtapchange",
        "text": "bus",
        "link": "transformer",
    },
}
_GENERATORS = ("generator", "pvsystem", "storage")
_WITH_YPRIM = ("vsource", "line", "reactor", "capacitor")
# Definitions that other elements refer to, and recorders: none acts on the circuit.
_PASSIVE = {
    *("linecode", "wiredata", "cndata", "tsdata", "linespacing", "linegeometry", "xfmrcode"),
    *("loadshape", "tshape", "priceshape", "growthshape", "xycurve", "tcc_curve", "spectrum"),
    *("dynamicexp", "monitor", "energymeter", "sensor"),
}


def extract(step: Callable[[], None]) -> dict[str, Any]:
    """Everything that `assemble` needs. `step` is called now and then as a sign of life."""
    if not lib.DSS_Get_NumCircuits():
        raise EngineError("no circuit is defined; give the master file, the one with 'New Circuit'")
    handles = {kind: engine.objects(kind) for kind in PROPERTIES}
    tables = {}
    for kind, elements in handles.items():
        step()
        tables[kind] = _records(elements, PROPERTIES[kind])
    settings = _settings()
    for element, record in zip(handles["transformer"], tables["transformer"], strict=True):
        record["windings"] = _windings(element, len(record["buses"]))
    for element, record in zip(handles["autotrans"], tables["autotrans"], strict=True):
        record["windings"] = _auto_windings(element, len(record["buses"]))

    step()
    _switch_on_steps(handles["capacitor"], tables["capacitor"])
    _rebuild(tables["vsource"][0]["frequency"], everything=settings["year"] != 0)
    for kind in (*_WITH_YPRIM, "load") if settings["year"] else _WITH_YPRIM:
        step()
        for element, record in zip(handles[kind], tables[kind], strict=True):
            record["yprim"] = engine.yprim(element)
    for kind in _GENERATORS:
        for element, record in zip(handles[kind], tables[kind], strict=True):
            record["output"] = _output(kind, element)
    rest = {"buses": _buses(), "others": _others()}
    engine.check()
    return tables | settings | rest


def _settings() -> dict[str, Any]:
    return {
        "name": text(lib.Circuit_Get_Name()).lower(),
        "frequency": lib.Solution_Get_Frequency(),
        "loadmult": lib.Solution_Get_LoadMult(),
        "year": lib.Solution_Get_Year(),
        "controls_off": lib.Solution_Get_ControlMode() == -1,
        "admittance_loads": lib.Solution_Get_LoadModel() == 2,
    }


def _records(elements: list[Handle], properties: dict[str, str]) -> list[Record]:
    if not elements:
        return []
    numbers = engine.property_numbers(elements[0])
    fields = [
        (name, _GETTERS[how], numbers[name])
        for how, names in properties.items()
        for name in names.split()
    ]
    fields.append(("enabled", lib.Obj_GetInt32, numbers["enabled"]))
    records = []
    for element in elements:
        record = {name: get(element, number) for name, get, number in fields}
        record["name"] = engine.name_of(element)
        record["phases"] = lib.Alt_CE_Get_NumPhases(element)
        record["conductors"] = width = lib.Alt_CE_Get_NumConductors(element)
        record["buses"] = buses = engine.strings(lib.Alt_CE_Get_BusNames, element)
        record["open"] = _close(element, len(buses), width)
        records.append(record)
    return records


def _close(element: Handle, terminals: int, conductors: int) -> tuple[tuple[int, int], ...]:
    """Close the element, so that its YPrim is whole, and return what was open."""
    ends = product(range(1, terminals + 1), range(1, conductors + 1))
    opened = tuple([end for end in ends if lib.Alt_CE_IsOpen(element, *end)])
    for end in opened:
        lib.Alt_CE_Close(element, *end)
    return opened


def _windings(element: Handle, count: int) -> list[tuple[float, float, float, float, int]]:
    """Rneut, Xneut, MinTap, MaxTap and NumTaps, which the engine gives one winding at a time."""
    lib.Obj_Activate(element, True)
    windings = []
    for number in range(1, count + 1):
        lib.Transformers_Set_Wdg(number)
        neutral = lib.Transformers_Get_Rneut(), lib.Transformers_Get_Xneut()
        taps = lib.Transformers_Get_MinTap(), lib.Transformers_Get_MaxTap()
        windings.append((*neutral, *taps, lib.Transformers_Get_NumTaps()))
    return windings


def _auto_windings(element: Handle, count: int) -> list[tuple[float, float, float, float, int]]:
    """The same of an AutoTrans, which has no neutral impedance."""
    numbers, windings = engine.property_numbers(element), []
    for number in range(1, count + 1):
        lib.Obj_SetInt32(element, numbers["wdg"], number, 0)
        least, most = (lib.Obj_GetFloat64(element, numbers[k]) for k in ("mintap", "maxtap"))
        windings.append((-1.0, 0.0, least, most, lib.Obj_GetInt32(element, numbers["numtaps"])))
    return windings


def _switch_on_steps(capacitors: list[Handle], records: list[Record]) -> None:
    """A bank that is off has no YPrim, and a status reading may close it later."""
    for element, record in zip(capacitors, records, strict=True):
        if not any(record["states"]):
            states = b"[" + b"1 " * len(record["states"]) + b"]"
            lib.Obj_SetAsString(element, engine.property_numbers(element)["states"], states, 0)


def _rebuild(frequency: float, everything: bool) -> None:
    """Bring every YPrim up to date, at the source's frequency."""
    if everything:  # the engine recomputes them all only when the frequency changes
        lib.Solution_Set_Frequency(2 * frequency)
    lib.Solution_Set_Frequency(frequency)
    for kind in _GENERATORS:
        for element in engine.objects(kind):
            lib.Alt_CE_Close(element, 1, 0)  # marks it stale, so its output is worked out anew
    engine.list_buses()
    lib.YMatrix_BuildYMatrixD(2, 1)
    engine.check()


def _output(kind: str, element: Handle) -> tuple[float, float]:
    """The kW and kvar of a snapshot, after dispatch, irradiance and inverter limits."""
    lib.Obj_Activate(element, True)
    if kind == "generator":
        return lib.Generators_Get_kW(), lib.Generators_Get_kvar()
    if kind == "pvsystem":
        return lib.PVSystems_Get_kW(), lib.PVSystems_Get_kvar()
    numbers = engine.property_numbers(element)
    return lib.Obj_GetFloat64(element, numbers["kw"]), lib.Obj_GetFloat64(element, numbers["kvar"])


def _buses() -> list[tuple[str, float, float | None, float | None]]:
    """The name, line-to-neutral base and coordinates of each bus."""
    context, buses = lib.ctx_Get_Prime(), []
    pointers = lib.Alt_Bus_GetListPtr(context)
    for index, name in enumerate(engine.strings(lib.Circuit_Get_AllBusNames)):
        bus, x, y = pointers[index], None, None
        if lib.Alt_Bus_Get_CoordDefined(context, bus):
            x, y = lib.Alt_Bus_Get_X(context, bus), lib.Alt_Bus_Get_Y(context, bus)
        buses.append((name.lower(), lib.Alt_Bus_Get_kVBase(context, bus), x, y))
    return buses


def _others() -> dict[str, list[str]]:
    """The names of the enabled elements of every class that has no records."""
    others = {}
    for kind in engine.class_names():
        if kind not in PROPERTIES and kind not in _PASSIVE and (found := engine.objects(kind)):
            number = engine.property_numbers(found[0])["enabled"]
            others[kind] = [engine.name_of(e) for e in found if lib.Obj_GetInt32(e, number)]
    return {kind: names for kind, names in others.items() if names}
