"""Warnings in the order that matters, with alike ones in one line.

A result holds its warnings as sentences, so they are told apart by their wording. One that is not
known here stands before all those about single meters.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from bcdse_opt.errors import listing

FAILURE, SWITCHING, MISFIT, RECORD, GENERAL, METER, ASSUMPTION, POINTER = range(8)
FEWEST = 3  # alike, to be grouped: two read better in full

_WHEN = re.compile(r"^(?:in [\d,]+ snapshots|\d{4}-\d\d-\d\d[ T][\d:.+Z-]+): ")
_RIVALS = "; it cannot be told apart from "
_WHY = rf"(?P<why>.*?)(?:{_RIVALS}.*)?$"
_CLASSES = "bus|line|reactor|transformer|load|generator|pvsystem|storage|capacitor"
_ELEMENT = re.compile(rf"\b(?:{_CLASSES})\.[^\s,;]*[^\s,;:]")
_NUMBER = re.compile(r"[+-]?\d[\d,.]*(?:e[+-]?\d+)?")

# The first that fits counts, and those that begin with a user's name come first, since the name
# may hold any word. Where a pattern has a `name`, the last item says what a group of them is.
_KINDS = [
    (METER, r"implausible: (?P<name>.+?) \(.*\); (?P<why>.*)", "implausible readings"),
    (METER, r"(?P<name>.+?) \(.* reads \S+, estimated \S+\): " + _WHY, "readings"),
    (METER, r"(?P<name>.+?) \(\S+ read, \S+ estimated\): " + _WHY, "readings"),
    (ASSUMPTION, r"(?P<name>.+?) \(\S+ assumed, \S+ estimated\): " + _WHY, "assumed values"),
    (METER, r"reading (?P<name>.+?): (?P<why>.*)", "readings"),
    (ASSUMPTION, r"assumed value (?P<name>.+?): (?P<why>.*)", "assumed values"),
    (METER, r"meter (?P<name>.+?) is (?P<why>frozen|biased): ", "meters"),
    (METER, r"suspect meters|flow meter |the taps are held at", ""),
    (FAILURE, r"snapshot (?P<name>.+?) failed: (?P<why>.*)", "snapshots failed"),
    (FAILURE, r"[\d,]+ more snapshots failed", ""),
    (SWITCHING, r"(?:against the records|possibly, but not applied): [^;]+ (?:open|closed)\b", ""),
    (SWITCHING, r"not energised|.*is a switch state wrong", ""),
    (MISFIT, r"the chi-square test fails", ""),
    (RECORD, r"against the records|possibly, but not applied|\d+ more records", ""),
    (POINTER, r"(?:and )?\d+ more (?:implausible )?readings|.* snapshots have warnings", ""),
]


def importance(warning: str) -> int:
    """Lower matters more."""
    return _read(warning)[0]


def gist(warning: str) -> str:
    """Without the values and rivals that change from snapshot to snapshot, for counting."""
    _, sort, name = _read(warning)
    what, _, why = sort.partition("s: ")
    if name and what in ("reading", "assumed value"):
        return f"{what} {name}: {why}"
    return warning.partition(_RIVALS)[0]


def digest(warnings: Iterable[str]) -> list[str]:
    """Ordered by importance, and otherwise as given."""
    groups: dict[tuple[int, str], list[tuple[str, str]]] = {}
    for warning in dict.fromkeys(warnings):
        rank, sort, name = _read(warning)
        groups.setdefault((rank, sort), []).append((warning, name))
    ordered = sorted(groups.items(), key=lambda group: group[0][0])
    return [line for (rank, sort), members in ordered for line in _lines(rank, sort, members)]


@lru_cache(maxsize=4096)  # a series repeats its warnings
def _read(warning: str) -> tuple[int, str, str]:
    """Its rank, what alike ones share, and the name of its subject if it is of a known sort."""
    text = _WHEN.sub("", warning)
    for rank, pattern, group in _KINDS:
        if found := re.match(pattern, text, re.DOTALL):
            if group:
                return rank, f"{group}: {found['why']}", found["name"]
            break
    else:
        rank = GENERAL
    return rank, _NUMBER.sub("#", _ELEMENT.sub("#", text)), ""


def _lines(rank: int, sort: str, members: Sequence[tuple[str, str]]) -> list[str]:
    texts, names = [text for text, _ in members], list(dict.fromkeys(x for _, x in members))
    if len(members) < FEWEST or rank == SWITCHING:  # each switch keeps a line of its own
        return texts
    if len(names) > 1:
        what, _, why = sort.partition(": ")
        return [f"{len(names):,} {what} ({listing(names)}): {why}"]
    first = set(_ELEMENT.findall(texts[0]))
    others = listing(x for text in texts[1:] for x in _ELEMENT.findall(text) if x not in first)
    return [f"{texts[0]} (and {len(texts) - 1:,} more like it{others and ': '}{others})"]
