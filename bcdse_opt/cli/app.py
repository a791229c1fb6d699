"""The table of commands."""

from typing import Annotated

import typer

from bcdse_opt import __version__
from bcdse_opt.cli import calibration, decisions, demo, diagnosis, estimation, studies
from bcdse_opt.cli.failures import guarded

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bcdse-opt {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """State estimation for unbalanced distribution feeders. Start with: bcdse demo"""


for command in (
    demo.demo,
    *estimation.COMMANDS,
    calibration.calibrate,
    *diagnosis.COMMANDS,
    *studies.COMMANDS,
    *decisions.COMMANDS,
):
    app.command()(guarded(command))
