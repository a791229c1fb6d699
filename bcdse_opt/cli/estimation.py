"""The commands estimate and convert."""

from pathlib import Path
from typing import Annotated, Any

import typer

from bcdse_opt.cli.flags import Feeder, Meters, Out, Report, option_flags, reading_flags
from bcdse_opt.cli.summary import show_result
from bcdse_opt.cli.terminal import progress, say, warn


@reading_flags
@option_flags()
def estimate(
    feeder: Feeder,
    meters: Meters,
    out: Out,
    report: Report = False,
    *,
    options: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Estimate a feeder's state from a meter table, and write the result folder."""
    from bcdse_opt import pipeline
    from bcdse_opt.errors import EstimationError
    from bcdse_opt.io.folders import check_folder, discard_result
    from bcdse_opt.io.inputs import read_meters
    from bcdse_opt.io.results import save_result

    check_folder(out)
    with progress() as shown:
        try:
            table = read_meters(meters, **reading)
            result = pipeline.estimate(feeder, table, **options, progress=shown)
        except EstimationError:
            discard_result(out)
            raise
        save_result(result, out, report=report)
    show_result(result)


def convert(
    feeder: Feeder, out: Annotated[Path, typer.Argument(metavar="OUT.json", help="To write.")]
) -> None:
    """Save a feeder as bcdse JSON, which reads faster and needs no other file."""
    from bcdse_opt.errors import InputError
    from bcdse_opt.io.networks import read_network, write_network

    with progress() as shown:
        shown("read")
        network = read_network(feeder)
        if out.exists() and out.samefile(feeder):
            raise InputError(f"{out}: that is the feeder itself; give another name")
        write_network(network, out)
    for note in network.notes:
        warn(note)
    say(
        f"Wrote {out}: {len(network.lines):,} lines, {len(network.transformers):,} transformers, "
        f"{len(network.loads):,} loads"
    )


COMMANDS: list = [estimate, convert]
