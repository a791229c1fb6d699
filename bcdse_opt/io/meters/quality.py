"""Quality flags, which keep a doubtful reading out of the estimate."""

import re

import numpy as np
from numpy.typing import NDArray

from bcdse_opt.io.meters.spellings import BLANK, NO_READING
from bcdse_opt.io.sheets.cells import Chunk, distinct, folded
from bcdse_opt.io.sheets.faults import Faults

_GOOD = re.compile(r"good.*|ok|okay|valid|normal|actual|true|g")
_BAD = re.compile(
    r"(bad|uncertain|questionable|suspect|invalid|stale|old|fail|fault|comm|substitut|estimat|"
    r"manual|not[ _]).*|false|nok|b|u"
)
_ADVICE = "list the flags that mean good in a column 'good_quality'"


class QualityFlags:
    """Reads the flags of one table.

    OPC's codes are known: 192 to 219 are good, and lower ones bad. But elsewhere 0 means good, so
    it is believed only in a table that shows other codes of OPC's.
    """

    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._opc_seen = False
        self._first_zero: int | None = None

    def excluded(self, chunk: Chunk) -> NDArray[np.bool_]:
        """The readings whose flag is not good."""
        if "quality" not in chunk.columns:
            return np.zeros(len(chunk.row), bool)
        codes, flags = distinct(chunk.columns["quality"])
        rule, rules = distinct(chunk.columns.get("good_quality", np.full(len(codes), "", object)))
        pairs, first, pair = np.unique(
            codes * len(rules) + rule, return_index=True, return_inverse=True
        )
        verdicts = [
            self._is_good(folded(flags[both // len(rules)]), rules[both % len(rules)], row)
            for both, row in zip(pairs.tolist(), chunk.row[first].tolist(), strict=True)
        ]
        unknown = np.array([verdict is None for verdict in verdicts], bool)[pair]
        cause = "the quality flag '{}' is not known; " + _ADVICE
        self._faults.refuse(
            unknown, chunk.row, cause, chunk.columns["quality"], ids=chunk.columns.get("id")
        )
        bad = ~np.array(verdicts, bool)[pair]
        self._faults.warn(bad, chunk.row, "readings are left out for their quality flag")
        return bad

    def finish(self) -> None:
        """Refuse a flag of 0 that nothing in the table explained."""
        if self._first_zero is not None and not self._opc_seen:
            cause = "a quality flag of 0 means good in some systems and bad in others; " + _ADVICE
            self._faults.refuse(np.array([True]), np.array([self._first_zero]), cause)

    def _is_good(self, flag: str, rule: str, row: int) -> bool | None:
        if flag in BLANK and flag != "?":
            return True
        if rule:
            return flag in re.split(r"\s*[|,;]\s*", folded(rule))
        if flag == "0":
            self._first_zero = self._first_zero or row
            return False
        if re.fullmatch(r"\d{1,3}", flag) and 4 <= int(flag) <= 219:
            self._opc_seen |= int(flag) >= 192
            return None if 96 <= int(flag) < 192 else int(flag) >= 192
        if _GOOD.fullmatch(flag):
            return True
        return False if flag in NO_READING or _BAD.fullmatch(flag) else None
