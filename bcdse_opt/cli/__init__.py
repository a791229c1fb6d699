"""The command `bcdse`. Commands import the library in their bodies, so that --help is instant."""


def main() -> None:
    from bcdse_opt.cli.app import app

    app(prog_name="bcdse")
