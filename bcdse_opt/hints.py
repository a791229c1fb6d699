"""Names for types that many layers share. The command loads it, so it imports nothing heavy."""

from collections.abc import Hashable, Mapping
from datetime import timedelta, tzinfo
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | PathLike[str]
PandapowerNet = Mapping[str, object]  # a net is a dict of tables, and pandapower is optional
Summary = dict[str, Any]  # a summary or an entry of one, nested as in JSON

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
Made = TypeVar("Made")


class ReadingOptions(TypedDict, total=False):
    """The keywords of `read_measurements`."""

    tags: "FilePath | pd.DataFrame | None"
    decimal: str | None
    day_first: bool | None
    timezone: str | tzinfo | None
    sheet: str | None
    encoding: str | None
    every: str | timedelta | None
    interval: str | timedelta | None
    stamped: Literal["start", "end"] | None
