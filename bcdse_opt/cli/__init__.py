"""The command `bcdse`. Commands import the library in their bodies, so that --help is instant.

It may use every other folder.
"""

import gc


def main() -> None:
    from bcdse_opt.cli.app import app

    try:
        app(prog_name="bcdse")
    finally:
        gc.freeze()  # or Python takes a second to dismantle a large model on its way out
