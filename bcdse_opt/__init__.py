"""State estimation for unbalanced distribution feeders."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name loads on first use, so that `bcdse --help` is instant and Hachtel never loads Pyomo.
_EXPORTS = {
    "EstimationError": "errors",
    "InputError": "errors",
    "Result": "result",
    "build_model": "formulation.builder",
    "estimate": "pipeline",
    "estimate_to_folder": "series.files",
    "solve": "pipeline",
    "Network": "network.elements",
    "demo_network": "demo",
    "read_measurements": "io.meters",
    "read_network": "io.networks",
    "read_pandapower_measurements": "io.pandapower",
    "read_result": "io.results",
    "write_network": "io.networks",
    "check": "studies.checkup",
    "compare": "studies.comparison",
    "power_flow": "studies.flow",
    "simulate": "studies.simulation",
    "Simulation": "studies.simulation",
    "allocate": "studies.load_allocation",
    "validate": "studies.validation",
    "Validation": "studies.scores",
}
__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'bcdse_opt' has no attribute '{name}'")
    value = getattr(import_module(f"bcdse_opt.{_EXPORTS[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
