"""Rewrites the properties in a command, so that the engine opens only the files handed to it."""

from collections.abc import Sequence

from bcdse_opt.io.feeders.opendss import engine, policy
from bcdse_opt.io.feeders.opendss.session import Session, stage
from bcdse_opt.io.feeders.opendss.syntax import Parameter, join, named, parameters


def edit(session: Session, verb: str, given: Sequence[Parameter]) -> None:
    """New, Edit or BatchEdit, whose first parameter is the object."""
    target = engine.substitute(given[0].value) if given else ""
    if "." not in target:
        raise engine.EngineError(f"'{verb}' needs a class and a name, such as Line.l1")
    kind = target.partition(".")[0].lower()
    if (verb, kind) == ("new", "circuit") and engine.lib.DSS_Get_NumCircuits():
        raise engine.EngineError("a circuit is already defined; put Clear before a second one")
    quote = "'" if '"' in target else '"'
    head = Parameter(given[0].name, quote + target + quote)
    properties = _safe(session, kind, given[1:])
    if verb == "new" and engine.is_defined(target):
        # The desktop program warns and edits the first one, where this engine stops.
        session.note("twice", f"{target.lower()} is defined again, which edits the first one")
        verb = "edit"
    engine.run(join(verb, head, *properties))


def more(session: Session, given: Sequence[Parameter]) -> None:
    engine.run(join("~", *_safe(session, engine.active_class(), given)))


def assign(session: Session, given: Sequence[Parameter]) -> None:
    """`class.name.property=value`, where the class, or the class and name, may be left out."""
    target, _, name = given[0].name.rpartition(".")
    given = [Parameter(name, given[0].raw), *given[1:]]
    if not target:
        more(session, given)
        return
    if "." not in target:
        target = f"{engine.active_class()}.{target}"
    if safe := _safe(session, target.partition(".")[0], given):
        engine.run(join(f'"{target}.{safe[0].name}"={safe[0].raw}', *safe[1:]))


def with_staged_array(session: Session, parameter: Parameter) -> Parameter:
    """An array may be given as `(file=name ...)`, or by `sngfile` or `dblfile`."""
    inner = parameters(engine.substitute(parameter.value))
    how = inner[0].name if inner else ""
    if how != "file" and not (how and any(k.startswith(how) for k in policy.BINARY_FILES)):
        return parameter
    copy = stage(session, engine.substitute(inner[0].value), binary=how != "file")
    return Parameter(parameter.name, f"[{join(Parameter(how, copy), *inner[1:])}]")


def _safe(session: Session, kind: str, given: Sequence[Parameter]) -> list[Parameter]:
    if kind in policy.PLAIN_CLASSES or kind not in engine.class_names():
        return [with_staged_array(session, parameter) for parameter in given]
    safe = []
    for parameter in named(given, engine.property_names(kind)):
        name, value = parameter.name, engine.substitute(parameter.value)
        if name in policy.LIBRARIES and value.lower() != "none":
            session.note("library", f"the user-written model '{value}' was not loaded")
        if name in policy.TEXT_FILES or name in policy.BINARY_FILES:
            safe.append(Parameter(name, stage(session, value, name in policy.BINARY_FILES)))
        elif not policy.writes_or_loads(kind, name, value):
            safe.append(with_staged_array(session, parameter))
    return safe
