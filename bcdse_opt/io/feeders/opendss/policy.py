"""What a script may do. A command or option that is not listed here is passed over."""

# Commands that build or change the circuit, name no file, and write none.
COMMANDS = {
    *("select", "enable", "disable", "open", "close", "remove", "reconductor", "reduce", "var"),
    *("makeposseq", "setloadandgenkv", "obfuscate", "reset", "init", "buildy"),
    *("makebuslist", "reprocessbuses", "setbusxy", "interpolate", "rotate"),
    *("allocateloads", "capacity", "_initsnap", "_solvenocontrol", "_solvedirect", "_solvepflow"),
    *("_samplecontrols", "_docontrolactions"),
}

# Options of Set and Solve that bear on the circuit or on a snapshot.
OPTIONS = {
    *("type", "class", "element", "object", "terminal", "bus", "circuit", "allowduplicates"),
    *("frequency", "basefrequency", "defaultbasefrequency", "earthmodel", "longlinecorrection"),
    *("voltagebases", "cktmodel", "%normal", "zonelock", "linetypes"),
    *("loadmodel", "loadmult", "genmult", "year", "%growth", "pricesignal", "hour", "sec", "time"),
    *("allocationfactors", "cfactors", "numallociterations"),
    *("normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu"),
    *("algorithm", "tolerance", "miniterations", "maxiterations", "controlmode", "maxcontroliter"),
    *("keeplist", "keepload", "reduceoption", "zmag"),
}

# Properties that name a file to read, load a library, or write a file.
TEXT_FILES = {"csvfile", "pqcsvfile"}
BINARY_FILES = {"sngfile", "dblfile"}
LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
DROPPED = {"debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata", *LIBRARIES}
SAVING_CLASSES = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}  # by Action

# Classes with none of those properties, whose lines go straight to the engine.
PLAIN_CLASSES = {
    *("vsource", "line", "transformer", "autotrans", "load", "capacitor", "reactor"),
    *("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode"),
    *("fuse", "recloser", "swtcontrol"),
}


def writes_or_loads(kind: str, name: str, value: str) -> bool:
    if name == "action" and kind in SAVING_CLASSES:
        return not (kind == "loadshape" and value.lower().startswith("n"))  # normalise
    return name in DROPPED


def is_snapshot(mode: str) -> bool:
    return mode.startswith(("s", "di"))


def moves_controls(mode: str) -> bool:
    """Fault, harmonic, dynamic and AutoAdd studies leave taps and capacitors alone."""
    return not mode.startswith(("f", "h", "dy", "a"))
