"""The child process: runs a script and leaves its records in the working directory."""

import gc
import os
import pickle
import sys
import threading
from pathlib import Path
from typing import Any

from bcdse_opt.errors import InputError
from bcdse_opt.io.opendss import engine
from bcdse_opt.io.opendss.extract import extract
from bcdse_opt.io.opendss.progress import Progress


def read(master: Path) -> dict[str, Any]:
    progress = Progress(Path("progress"))
    engine.confine()
    try:
        engine.run(f'redirect "{master}"')
        return extract(progress.step) | {"notes": [], "dead_buses": set()}
    except engine.EngineError as error:
        return {"error": f"{master}: {error}"}
    except InputError as error:
        return {"error": str(error)}


def exit_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def main() -> None:
    gc.disable()
    threading.Thread(target=exit_with_parent, daemon=True).start()
    Path("records.part").write_bytes(pickle.dumps(read(Path(sys.argv[1])), protocol=5))
    os.replace("records.part", "records")
    os._exit(0)  # the engine would take as long to free a circuit as to parse it


if __name__ == "__main__":
    main()
