"""Output folders: written whole or not at all, and never over someone else's files."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from bcdse_opt.errors import InputError, listing
from bcdse_opt.hints import FilePath

SUMMARY = "summary.json"
REPORT = "report.html"
DRAFTS = ".bcdse-partial"  # holds unfinished work, and marks the folder around it as ours

MARK = {"written_by": "bcdse-opt"}  # in every summary that we write

_OURS = re.compile(
    r"(voltages|branches|loads|taps|residuals|findings)\.(csv|parquet)"
    r"|summary\.json|report\.html|calibration\.json|corrections\.dss"
    r"|(exchange|extremes|generators|settings)\.csv|(settings|state)\.dss"
)
_MARKED = re.escape(json.dumps(MARK)[1:-1])
# The first release wrote no mark. Its summaries are known by these keys, laid out just so.
_UNMARKED = (
    r'\A\{\s+"format_version": 1,\s+("seed": \d+,\s+)?"converged": \w+,\s+"solver": "[^"]*",'
    r'(?s:.*)\n  "(chi2_threshold|failed_count|snapshots)": '
    r'|\A\{\s+"format_version": 1,\s+"methods": \{\s+"(ipopt|hachtel|allocation)": '
)
_LITTER = {".ds_store", "thumbs.db", "desktop.ini", "lost+found", ".gitkeep"}


def check_folder(folder: FilePath, index: str = SUMMARY, sign: str = "") -> Path:
    """The folder's full path, if it is new, empty or an earlier result. Nothing is written.

    An earlier result is known by its `index` file, which has our mark, or else the text `sign`,
    near its start.
    """
    if not os.fspath(folder).strip():
        raise InputError("the name of the result folder is empty")
    with writing(folder):
        path = Path(folder).expanduser().resolve()
        nearest = next(p for p in (path, *path.parents) if p.exists())
        if not nearest.is_dir():
            raise InputError(f"{folder}: {nearest.name} is a file, not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{folder}: cannot be written: no permission for {nearest}")
        names = _names(path)
        pattern = re.escape(sign) or f"{_MARKED}|{_UNMARKED}"
        if names and DRAFTS not in names and not _begins_with(path / index, pattern):
            raise InputError(
                f"{folder} holds other files ({listing(names, 4)}) and no earlier result; name a "
                "new or empty folder"
            )
    return path


def drafts_of(folder: Path) -> Path:
    """Where unfinished work lies, on the folder's own disk.

    A folder that exists stays in place, since it may be a mount or someone's working directory.
    """
    beside = folder.with_name(f".{folder.name}{DRAFTS}") if folder.name else folder / DRAFTS
    return beside if beside.exists() or not folder.exists() else folder / DRAFTS


@contextmanager
def new_folder(folder: FilePath, index: str = SUMMARY, sign: str = "") -> Iterator[Path]:
    """An empty draft to write in. It becomes the folder if the block ends without an error."""
    path = check_folder(folder, index, sign)
    drafts = drafts_of(path)
    draft, marked = drafts / uuid4().hex, drafts.exists()
    try:
        with writing(folder):
            draft.mkdir(parents=True)
            yield draft
            _publish(draft, path)
            marked = False
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        if not marked:  # it stays if it still holds files that could not be put back
            with suppress(OSError):
                drafts.rmdir()


def discard_result(folder: FilePath) -> None:
    """Remove an earlier result, so that it is not taken for that of a run that failed."""
    path = check_folder(folder)
    if (path / SUMMARY).exists():
        with writing(folder):
            (path / DRAFTS).mkdir(exist_ok=True)
            _replace_result(path, path / DRAFTS, [])
            if _names(path) == [DRAFTS]:  # beside a user's own files, the mark has to stay
                with suppress(OSError):
                    (path / DRAFTS).rmdir()


@contextmanager
def writing(folder: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None


def _publish(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
        return
    _replace_result(folder, draft.parent, list(draft.iterdir()))


def _replace_result(folder: Path, drafts: Path, files: list[Path]) -> None:
    """Move the earlier result aside and the new files in, or else put everything back.

    On Windows, a file that is open in another program can be neither moved nor deleted.
    """
    aside, new = drafts / uuid4().hex, {file.name for file in files}
    old = [name for name in _names(folder) if _OURS.fullmatch(name) or name in new]
    # The summary goes first and comes last, so a folder that has one is whole.
    moves = [(folder / name, aside / name) for name in sorted(old, key=lambda n: n != SUMMARY)]
    moves += [(x, folder / x.name) for x in sorted(files, key=lambda x: x.name == SUMMARY)]
    aside.mkdir()
    done = 0
    try:
        for source, target in moves:
            source.replace(target)
            done += 1
    except BaseException as error:
        for source, target in reversed(moves[:done]):
            target.replace(source)
        aside.rmdir()
        if isinstance(error, PermissionError):
            raise InputError(
                f"{folder / moves[done][0].name} cannot be replaced ({error.strerror}); close it "
                "if it is open in another program. The earlier result is as it was"
            ) from None
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _names(folder: Path) -> list[str]:
    names = os.listdir(folder) if folder.exists() else []
    return sorted(name for name in names if name.lower() not in _LITTER)


def _begins_with(file: Path, pattern: str) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return re.search(pattern.encode(), opened.read(4096)) is not None
