"""Rewrites the properties in a command, so that the engine opens only the files handed to it."""

from collections.abc import Sequence

from bcdse_opt.io.feeders.opendss import engine, policy
from bcdse_opt.io.feeders.opendss.session import Session, stage
from bcdse_opt.io.feeders.opendss.syntax import Parameter, join, named, parameters


def safe(session: Session, kind: str, given: Sequence[Parameter]) -> list[Parameter]:
    """The properties under their present names, without those that write or load something."""
    if kind in policy.PLAIN_CLASSES or kind not in engine.class_names():
        return [with_staged_array(session, parameter) for parameter in given]
    kept = []
    for parameter in named([_renamed(kind, p) for p in given], engine.property_names(kind)):
        name, value = parameter.name, engine.substitute(parameter.value)
        if name in policy.LIBRARIES and value.lower() != "none":
            session.note("library", f"the user-written model '{value}' was not loaded")
        if name in policy.TEXT_FILES or name in policy.BINARY_FILES:
            kept.append(Parameter(name, stage(session, value, name in policy.BINARY_FILES)))
        elif not policy.writes_or_loads(kind, name, value):
            kept.append(with_staged_array(session, parameter))
    return kept


def with_staged_array(session: Session, parameter: Parameter) -> Parameter:
    """An array may be given as `(file=name ...)`, or by `sngfile` or `dblfile`."""
    inner = _array_in_file(parameter)
    if not inner:
        return parameter
    how = inner[0].name
    copy = stage(session, engine.substitute(inner[0].value), binary=how != "file")
    return Parameter(parameter.name, f"[{join(Parameter(how, copy), *inner[1:])}]")


def data_file(parameter: Parameter) -> str:
    """The name of the file that a property reads, if it reads one."""
    if parameter.name in policy.TEXT_FILES or parameter.name in policy.BINARY_FILES:
        return engine.substitute(parameter.value)
    inner = _array_in_file(parameter)
    return engine.substitute(inner[0].value) if inner else ""


def _array_in_file(parameter: Parameter) -> list[Parameter]:
    value = engine.substitute(parameter.value)
    inner = parameters(value) if "=" in value else []
    how = inner[0].name if inner else ""
    is_file = how == "file" or (how and any(k.startswith(how) for k in policy.BINARY_FILES))
    return inner if is_file else []


def _renamed(kind: str, parameter: Parameter) -> Parameter:
    name = policy.OLD_NAMES.get((kind, parameter.name))
    if name is None:
        return parameter
    return Parameter(name, policy.OLD_VALUES.get(parameter.value.lower(), parameter.raw))
