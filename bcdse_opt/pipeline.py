"""The two calls that make an estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from bcdse_opt.collector import no_collection
from bcdse_opt.errors import InputError
from bcdse_opt.estimator import Estimator
from bcdse_opt.io.meters import load_table
from bcdse_opt.io.networks import read_network
from bcdse_opt.options import make_options
from bcdse_opt.result import Result

# The other options shape the model, so they go to `build_model`.
SOLVE_OPTIONS = (
    *("solver", "taps", "rounding", "bad_data", "uncertainty"),
    *("voltage_limits", "max_iterations", "progress"),
)


def estimate(network: Any, meters: Any, **options: Any) -> Result:
    """The most likely state of a feeder, given a meter table.

    `network` is a `Network` or a path, and `meters` a DataFrame or a path. The options are the
    fields of `bcdse_opt.options.Options`, such as `solver`, `objective`, `taps`, `bad_data` and
    `uncertainty`. Raises InputError for bad input and EstimationError if no estimate can be made.
    """
    chosen = make_options(options)
    network, table = read_network(network), load_table(meters)
    if table.snapshot is None:
        with no_collection():
            return Estimator(network, chosen).run(table)
    from bcdse_opt.series import estimate_series

    return estimate_series(network, table, chosen)


def solve(model: Any, **options: Any) -> Result:
    """Solve a model from `build_model`, edits and all, and leave the solution in its variables."""
    from bcdse_opt.formulation.context import context_of
    from bcdse_opt.solvers.modelled import ModelBackend

    context = context_of(model)
    make_options(options)
    if misplaced := [name for name in options if name not in SOLVE_OPTIONS]:
        raise InputError(f"option '{misplaced[0]}' shapes the model: give it to build_model")
    structure = context.snapshot.structure
    chosen = replace(structure.options, **options)
    snapshot = replace(context.snapshot, structure=replace(structure, options=chosen))
    estimator = Estimator(context.preparer.network, chosen, context.preparer)
    with ModelBackend(model, chosen.solver) as backend:
        result = estimator.finish(backend, snapshot)
        assert estimator.final is not None
        backend.store(estimator.final)
    return result
