"""The few calls into the OpenDSS engine's C interface. Only the child process imports this.

It is the library under opendssdirect.py, whose own import takes longer than reading most feeders.
"""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from dss_python_backend import ffi, lib

from bcdse_opt.io.feeders.opendss import limits

Handle = Any  # a pointer to one of the engine's objects

_PREAMBLE = re.compile(
    r"Y matrix build aborted.*?follows\. |Error \d+ Reported From OpenDSS Intrinsic Function: "
    r"(T\w+\.\w+ )?|Error Description: "
)
_error = lib.Error_Get_NumberPtr()
# The engine reuses these buffers from call to call.
_doubles, _double_count = ffi.new("double**"), ffi.new("int32_t[4]")
_integers, _integer_count = ffi.new("int32_t**"), ffi.new("int32_t[4]")


class EngineError(Exception):
    """What the engine said against a command."""


def confine() -> None:
    """No viewer, no shell, and whatever the engine writes lands in the working directory."""
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowForms(False)
    lib.DSS_Set_AllowDOScmd(False)
    lib.DSS_Set_AllowChangeDir(False)
    lib.DSS_Set_DataPath(b".")
    check()


def check() -> None:
    """Raise the engine's pending error, if it has one."""
    if _error[0]:
        message = text(lib.Error_Get_Description())
        _error[0] = 0
        raise EngineError(_PREAMBLE.sub("", " ".join(message.split())))


def run(command: str) -> None:
    lib.Text_Set_Command(encode(command))
    if _error[0]:
        check()


def encode(script: str) -> bytes:
    """Whether the engine matches accented names across letter case depends on the locale."""
    return (script if script.isascii() else script.lower()).encode()


def substitute(value: str) -> str:
    """`value`, or what it stands for if it is one of the script's variables."""
    if not value.startswith("@") or '"' in value:
        return value
    run(f'var "{value}"')
    return text(lib.Text_Get_Result())


def list_buses() -> None:
    """Number the nodes, and refuse too many before any matrix is built."""
    try:
        run("makebuslist")
    except EngineError as error:
        raise EngineError(_misnamed_bus() or str(error)) from None
    if lib.Circuit_Get_NumNodes() > limits.NODES:
        raise EngineError(f"the circuit has more than the limit of {limits.NODES:,} nodes")


def _misnamed_bus() -> str:
    for name in strings(lib.Circuit_Get_AllElementNames):
        lib.Circuit_SetActiveElement(name.encode())
        for bus in strings(lib.CktElement_Get_BusNames):
            if not all(node.strip().isdigit() for node in bus.split(".")[1:] if node.strip()):
                return f"{name.lower()}: in bus '{bus}', only node numbers may follow a dot"
    return ""


def text(pointer: Handle) -> str:
    return ffi.string(pointer).decode(errors="replace") if pointer else ""


def strings(function: Callable[..., None], *arguments: object) -> list[str]:
    """Call a function that returns an array of strings."""
    result, count = ffi.new("char***"), ffi.new("int32_t[4]")
    function(result, count, *arguments)
    values = [text(result[0][k]) for k in range(count[0])]
    lib.DSS_Dispose_PPAnsiChar(result, count[1])
    return values


def floats(function: Callable[..., None], *arguments: object) -> list[float]:
    """Call a function that returns an array of numbers."""
    function(_doubles, _double_count, *arguments)
    return ffi.unpack(_doubles[0], _double_count[0]) if _double_count[0] else []


def integers(function: Callable[..., None], *arguments: object) -> list[int]:
    """Call a function that returns an array of whole numbers."""
    function(_integers, _integer_count, *arguments)
    return ffi.unpack(_integers[0], _integer_count[0]) if _integer_count[0] else []


def yprim(element: Handle) -> bytes:
    """The element's admittance matrix, as complex doubles by column."""
    lib.Alt_CE_Get_YPrim(_doubles, _double_count, element)
    return ffi.buffer(_doubles[0], 8 * _double_count[0])[:]


@cache
def class_names() -> tuple[str, ...]:
    return tuple(name.lower() for name in strings(lib.DSS_Get_Classes))


@cache
def command_names() -> tuple[str, ...]:
    numbers = range(1, lib.DSS_Executive_Get_NumCommands() + 1)
    return tuple(text(lib.DSS_Executive_Get_Command(k)).lower() for k in numbers)


@cache
def option_names() -> tuple[str, ...]:
    numbers = range(1, lib.DSS_Executive_Get_NumOptions() + 1)
    return tuple(text(lib.DSS_Executive_Get_Option(k)).lower() for k in numbers)


@cache
def property_names(kind: str) -> tuple[str, ...]:
    """In lower case and in order. Only an object can tell them, so one is made out of the way."""
    spare = _spare_context()
    lib.Obj_Activate(lib.Obj_New(spare, class_names().index(kind) + 1, b"x", True, False), False)
    names = strings(partial(lib.ctx_DSSElement_Get_AllPropertyNames, spare))
    return tuple(name.lower() for name in names)


@cache
def property_number(kind: str, name: str) -> int:
    return property_names(kind).index(name) + 1


@cache
def _spare_context() -> Handle:
    context = lib.ctx_New()
    lib.ctx_Text_Set_Command(context, b"new circuit.spare")
    return context


def active_class() -> str:
    return text(lib.ActiveClass_Get_ActiveClassName()).lower()


def active_name() -> str:
    return text(lib.ActiveClass_Get_Name()).lower()


def switch_off(kind: str, name: str) -> None:
    """Disable an element, if there is one; it may be too broken to do so without complaint."""
    if is_defined(f"{kind}.{name}"):
        context, index = lib.ctx_Get_Prime(), class_names().index(kind) + 1
        lib.Obj_Circuit_Set_ActiveCktElement(lib.Obj_GetHandleByName(context, index, encode(name)))
        lib.CktElement_Set_Enabled(False)
    _error[0] = 0


def is_defined(full_name: str) -> bool:
    """Whether a circuit element of this name exists. Line codes and the like may be redefined."""
    kind = full_name.partition(".")[0].lower()
    if not lib.DSS_Get_NumCircuits() or kind not in class_names():
        return False
    context, index = lib.ctx_Get_Prime(), class_names().index(kind) + 1
    name = encode(full_name.partition(".")[2])
    return "enabled" in property_names(kind) and bool(lib.Obj_GetHandleByName(context, index, name))


def objects(kind: str) -> list[Handle]:
    """Every object of a class, disabled ones too."""
    if kind not in class_names():
        return []
    context, index = lib.ctx_Get_Prime(), class_names().index(kind) + 1
    count = lib.Obj_GetCount(context, index)
    return ffi.unpack(lib.Obj_GetListPointer(context, index), count) if count else []


def name_of(element: Handle) -> str:
    return text(lib.Obj_GetName(element)).lower() if element else ""
