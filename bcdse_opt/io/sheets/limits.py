"""How large a meter file may be. Each limit is far above real use."""

from bcdse_opt.errors import InputError

MOST = {
    "bytes": 4_000_000_000,
    "bytes when unpacked": 1_000_000_000,
    "characters in a line": 16_000_000,
    "clocks": 1_000,
    "columns": 200_000,
    "different phases": 10_000,
    "readings": 100_000_000,
    "snapshots": 2_000_000,
}


def check_limit(source: str, what: str, count: int) -> None:
    """Refuse a count above its limit."""
    if count > MOST[what]:
        raise InputError(
            f"{source}: more than the limit of {MOST[what]:,} {what}; split the table into parts"
        )
