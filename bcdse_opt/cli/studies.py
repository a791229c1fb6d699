"""The commands powerflow, allocate, simulate and validate."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from bcdse_opt.cli.flags import Feeder, Out, Report, reading_flags
from bcdse_opt.cli.summary import show_result
from bcdse_opt.cli.terminal import Progress, progress, say

Taps = Annotated[
    Literal["integer", "continuous", "fixed"],
    typer.Option(help="Fixed keeps the feeder's positions."),
]
Plan = Annotated[
    Literal["sparse", "full"],
    typer.Option(help="With no METERS: a utility's usual meters, or one on every load too."),
]
Placed = Annotated[
    Path | None,
    typer.Argument(metavar="[METERS]", help="Where the meters stand; the values are ignored."),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same numbers.")]
Noise = Annotated[bool, typer.Option(help="Give each reading its meter's random error.")]
Vary = Annotated[bool, typer.Option(help="Move the loads and the source from the feeder's values.")]
LoadScale = Annotated[float, typer.Option(metavar="X", help="Multiply every load.")]
LoadSpread = Annotated[float, typer.Option(help="How far each true load strays (three sigma).")]
SourceSpread = Annotated[float, typer.Option(help="Likewise for the true source voltage.")]


def powerflow(
    feeder: Feeder,
    out: Out,
    taps: Taps = "integer",
    load_scale: LoadScale = 1.0,
    max_iterations: Annotated[int, typer.Option(metavar="N", help="Of one solve.")] = 40,
    report: Report = False,
) -> None:
    """Solve the power flow at the feeder's own loads, with its regulators acting."""
    from bcdse_opt.io.results import save_result
    from bcdse_opt.studies.flow import power_flow

    with _writing_to(out) as shown:
        shown("power flow")
        result = power_flow(feeder, taps, load_scale=load_scale, max_iterations=max_iterations)
        save_result(result, out, report=report)
    show_result(result)


@reading_flags
def simulate(
    feeder: Feeder,
    out: Out,
    meters: Placed = None,
    plan: Plan = "sparse",
    seed: Seed = 0,
    snapshots: Annotated[
        int, typer.Option(metavar="N", help="A series follows a daily shape.")
    ] = 1,
    start: Annotated[str, typer.Option(metavar="TIME", help="Of a series.")] = "2026-01-05T00:00",
    step_minutes: Annotated[float, typer.Option(help="Between snapshots.")] = 15.0,
    noise: Noise = True,
    vary: Vary = True,
    taps: Taps = "integer",
    load_scale: LoadScale = 1.0,
    load_spread_pct: LoadSpread = 55.0,
    source_spread_pct: SourceSpread = 2.5,
    *,
    reading: dict[str, Any],
) -> None:
    """Write synthetic readings as meters.csv, and their truth as the result's tables."""
    from bcdse_opt.studies import simulation
    from bcdse_opt.studies.placement import read_placement

    simulation.check_simulation_folder(out)
    with _writing_to(out) as shown:
        shown("read")
        simulated = simulation.simulate(
            feeder,
            read_placement(meters, **reading) if meters else plan,
            seed=seed,
            snapshots=snapshots,
            noise=noise,
            vary=vary,
            taps=taps,
            load_scale=load_scale,
            load_spread_pct=load_spread_pct,
            source_spread_pct=source_spread_pct,
            start=start,
            step_minutes=step_minutes,
            progress=shown,
        )
        shown("write")
        simulated.save(out)
    show_result(simulated.truth)
    say()
    say(
        f"Wrote {len(simulated.meters):,} readings to {out / simulation.METERS}, beside their truth"
    )


@contextmanager
def _writing_to(out: Path) -> Iterator[Progress]:
    """Refuses a bad folder before the work, and leaves no stale result if there is no solution."""
    from bcdse_opt.errors import EstimationError
    from bcdse_opt.io.folders import check_folder, discard_result

    check_folder(out)
    with progress() as shown:
        try:
            yield shown
        except EstimationError:
            discard_result(out)
            raise


COMMANDS: list = [powerflow, simulate]
