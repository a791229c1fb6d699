"""A modeller's file with `edit(model)`, in a form that can be sent to another machine."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from bcdse_opt.errors import InputError
from bcdse_opt.hints import FilePath

if TYPE_CHECKING:
    from pyomo.core.base.block import BlockData


@dataclass(frozen=True)
class ModelFile:
    """Serves as `Options.edit`. It carries the file's text, so a worker needs no shared disk."""

    path: str
    source: bytes

    def __call__(self, model: BlockData) -> None:
        edit = _load(self)
        with _blamed(self.path):
            edit(model)


def read_model_file(path: FilePath) -> ModelFile:
    """Runs the file's top level at once, so that a slip in it shows before any long work."""
    try:
        file = ModelFile(str(path), Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    _load(file)
    return file


@lru_cache(maxsize=16)
def _load(file: ModelFile) -> Callable[[BlockData], object]:
    module = ModuleType(f"bcdse_model_{sha256(file.source).hexdigest()[:12]}")
    module.__file__ = file.path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if (folder := str(Path(file.path).absolute().parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it
    with _blamed(file.path):
        exec(compile(file.source, file.path, "exec"), module.__dict__)
    if not callable(getattr(module, "edit", None)):
        raise InputError(f"{file.path}: it must define a function edit(model)")
    return module.edit


@contextmanager
def _blamed(path: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines, cause = [frame.lineno for frame in frames if frame.filename == path], str(error)
        if isinstance(error, SyntaxError) and error.filename == path:
            lines, cause = [error.lineno], error.msg
        place = f"{path}, line {lines[-1]}" if lines else path
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{cause}") from error
