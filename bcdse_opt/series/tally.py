"""The top of a series' summary, gathered in memory that does not grow with its length."""

from collections import Counter
from collections.abc import Iterable, Sequence

from bcdse_opt.errors import EstimationError
from bcdse_opt.hints import Summary
from bcdse_opt.inference.trust import BAD, series_trust
from bcdse_opt.measurements.table import Time
from bcdse_opt.options import Options
from bcdse_opt.report.warning_order import gist, importance
from bcdse_opt.results.saving import FORMAT_VERSION
from bcdse_opt.series.watch import Record, Watch, describe

MOST_SHOWN = 10  # failures, and warnings; each snapshot's entry has them all
MOST_COUNTED = 500  # distinct warnings


class Tally:
    """Takes the chunks in order of time."""

    def __init__(self, options: Options, times: Sequence[Time]) -> None:
        self._options, self._times, self._watch = options, times, Watch()
        self._failures: list[str] = []
        self._failed = self._warned = 0
        self._warnings: Counter[str] = Counter()
        self._seconds: dict[str, float] = {}
        self._verdicts: Counter[str] = Counter()

    def add(self, span: range, entries: Iterable[Summary], record: Record) -> None:
        self._watch.add(span, record)
        for entry in entries:
            self._verdicts[entry.get("trust", BAD)] += 1
            if not entry["converged"]:
                self._failed += 1
                if len(self._failures) < MOST_SHOWN:
                    self._failures.append(f"snapshot {entry['time']} failed: {entry['reason']}")
                continue
            for stage, spent in entry["seconds"].items():
                self._seconds[stage] = self._seconds.get(stage, 0.0) + spent
            self._warned += bool(entry["warnings"])
            self._warnings.update(dict.fromkeys(map(gist, entry["warnings"]), 1))
        if len(self._warnings) > MOST_COUNTED:
            self._warnings = Counter(dict(self._warnings.most_common(MOST_COUNTED // 2)))

    @property
    def none_solved(self) -> bool:
        return self._failed == len(self._times)

    def summary(self) -> Summary:
        """Raises EstimationError if there is no estimate at all."""
        count = len(self._times)
        if self.none_solved:
            raise EstimationError(f"none of the {count:,} snapshots solved; {self._failures[0]}")
        watched = self._watch.findings(self._times) if self._options.watch_meters else None
        verdict, reasons = series_trust(self._verdicts)
        return {
            "format_version": FORMAT_VERSION,
            "trust": verdict,
            "trust_reasons": reasons,
            "converged": not self._failed,
            "solver": self._options.solver,
            "snapshot_count": count,
            "failed_count": self._failed,
            "taps_smoothed": self._options.smooth_taps,
            "voltage_limits": list(self._options.voltage_limits),
            **({} if watched is None else {"suspect_meters": watched}),
            "warnings": [*self._failed_lines(), *map(describe, watched or ()), *self._recurring()],
            "seconds": self._seconds,
        }

    def _failed_lines(self) -> list[str]:
        lines = [failure.splitlines()[0] for failure in self._failures]
        more = self._failed - len(lines)
        return lines + ([f"{more:,} more snapshots failed"] if more else [])

    def _recurring(self) -> list[str]:
        solved = len(self._times) - self._failed
        common = [(text, n) for text, n in self._warnings.most_common() if n > 1]
        common = sorted(common, key=lambda pair: importance(pair[0]))[:MOST_SHOWN]
        lines = [text if n == solved else f"in {n:,} snapshots: {text}" for text, n in common]
        if len(self._warnings) > len(common):
            lines.append(
                f"{self._warned:,} of {solved:,} snapshots have warnings: see their entries in "
                "the summary"
            )
        return lines
