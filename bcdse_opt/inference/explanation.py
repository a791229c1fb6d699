"""What is held to be wrong in one snapshot: records, meters and assumptions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from bcdse_opt.network.changes import Change


@dataclass(frozen=True)
class Cause:
    """One thing that may be wrong: some readings, by id, or some records."""

    kind: str  # one of `numbers.RATES`
    ids: tuple[str, ...] = ()
    changes: tuple[Change, ...] = ()
    widening: tuple[float, ...] = field(default=(), compare=False)  # of each assumption's sigma
    routine: bool = field(default=False, compare=False)  # a control may have made the change

    @property
    def of_records(self) -> bool:
        return bool(self.changes) or self.kind == "impedance"

    @property
    def rejects(self) -> bool:
        """A meter or a set point is taken out; any other assumption is only widened."""
        return self.kind in ("meter", "regulator")


@dataclass(frozen=True)
class Explanation:
    """Costs are -2 log of the prior odds, and so add to the objective."""

    causes: frozenset[Cause] = frozenset()
    switched: tuple[Change, ...] = ()  # changes of topology, under which the causes were sought
    cost: float = field(default=0.0, compare=False)
    switching_cost: float = field(default=0.0, compare=False)

    @property
    def changes(self) -> tuple[Change, ...]:
        return (*self.switched, *sorted(x for cause in self.causes for x in cause.changes))

    def of_records(self) -> Explanation:
        """With no reading or assumption set aside."""
        return replace(self, causes=frozenset(x for x in self.causes if x.of_records))

    @property
    def rejected(self) -> list[str]:
        return sorted({name for cause in self.causes if cause.rejects for name in cause.ids})

    @property
    def widened(self) -> dict[str, float]:
        pairs = (zip(x.ids, x.widening, strict=True) for x in self.causes if x.widening)
        return dict(sorted(pair for some in pairs for pair in some))


@dataclass(frozen=True)
class Weighed:
    """A cause, whether it was applied or is only possible, and what would do as well."""

    cause: Cause
    probability: float
    applied: bool
    rivals: tuple[Weighed, ...] = ()
