"""`python -m bcdse_opt` is the command `bcdse`."""

from bcdse_opt.cli import main

if __name__ == "__main__":
    main()
