"""Printing. Results go to stdout, progress and errors to stderr, and no text is read as markup."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

LOG_SECONDS = 10.0  # between lines of progress, where stderr is a file

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def literal(value: object, style: str = "") -> Text:
    """Text as it stands, but for what would steer the terminal or that it cannot show."""
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(value))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return Text(text.encode(encoding, "backslashreplace").decode(encoding), style)


def say(text: object = "", style: str = "") -> None:
    console().print(literal(text, style), soft_wrap=True)


def warn(text: object) -> None:
    console().print(Text("warning: ", "yellow").append(literal(text, "default")), soft_wrap=True)


def complain(text: object) -> None:
    console(stderr=True).print(Text.assemble(("error: ", "red"), literal(text)), soft_wrap=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """The first `left` columns are names, and the rest numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for k, name in enumerate(header):
        table.add_column(literal(name), justify="left" if k < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(literal, row))
    console().print(table)


class Progress:
    """Call it with a stage, as `Options.progress` does, and with counts if there are any."""

    def __init__(self) -> None:
        from rich import progress as bars

        self._console = console(stderr=True)
        self.bar = bars.Progress(
            bars.SpinnerColumn("line"),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[count]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self.bar.add_task("starting", total=None, count="")
        self._logged = monotonic()
        self._began = ("", 0, self._logged)

    def __call__(self, stage: str, done: int = 0, total: int | None = None) -> None:
        now = monotonic()
        if stage != self._began[0]:
            self._began = (stage, done, now)  # what a resumed run had done says nothing of speed
            if total is None and self.bar.tasks[0].total is not None:
                self.bar.remove_task(self._task)
                self._task = self.bar.add_task(stage, total=None, count="")
        _, first, since = self._began
        count = "" if total is None else f"{done:,} of {total:,}"
        if total is not None and done > first:
            left = (total - done) * (now - since) / (done - first)
            count += f", {timedelta(seconds=round(left))} left"
        self.bar.update(self._task, description=stage, completed=done, total=total, count=count)
        if not self._console.is_terminal and now - self._logged >= LOG_SECONDS:
            self._console.print(literal(f"{stage} {count}".strip()), soft_wrap=True)
            self._logged = now


@contextmanager
def progress() -> Iterator[Progress]:
    """A live bar on a terminal; elsewhere a line now and then, so a short run prints none."""
    shown = Progress()
    if shown.bar.console.is_terminal:
        with shown.bar:
            yield shown
    else:
        yield shown
