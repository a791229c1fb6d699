"""Every way a command can fail, as a message and an exit status."""

import os
import sys
from collections.abc import Callable
from functools import wraps
from typing import NoReturn

import typer

from bcdse_opt.cli.terminal import complain
from bcdse_opt.errors import EstimationError, InputError

NO_ESTIMATE, BAD_INPUT, INTERRUPTED = 1, 2, 130


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with no traceback unless BCDSE_TRACEBACK is set."""

    @wraps(command)
    def run(*args: object, **kwargs: object) -> None:
        try:
            command(*args, **kwargs)
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except BrokenPipeError:  # as in `bcdse ... | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("BCDSE_TRACEBACK"):
                raise
            fail(*_explained(error))

    return run


def fail(message: str, status: int) -> NoReturn:
    complain(message)
    raise typer.Exit(status)


def _explained(error: BaseException) -> tuple[str, int]:
    match error:
        case InputError():
            return str(error), BAD_INPUT
        case EstimationError():
            return str(error), NO_ESTIMATE
        case KeyboardInterrupt():
            return "; ".join(["interrupted", *getattr(error, "__notes__", ())]), INTERRUPTED
        case OSError():
            place = f"{error.filename}: " if error.filename else ""
            return f"{place}{error.strerror or error}", BAD_INPUT
        case MemoryError():
            return "out of memory", NO_ESTIMATE
    return (
        f"a fault in bcdse-opt: {type(error).__name__}: {error}\n"
        "To report it, run again with BCDSE_TRACEBACK=1 in the environment.",
        NO_ESTIMATE,
    )
