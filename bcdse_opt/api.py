"""The calls that make an estimate. Pyomo is imported only by those that need it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bcdse_opt.collector import no_collection
from bcdse_opt.errors import InputError
from bcdse_opt.estimation.estimator import Estimator
from bcdse_opt.io.feeders.any_format import read_network
from bcdse_opt.io.meters.any_format import load_table
from bcdse_opt.options import make_options
from bcdse_opt.results.result import Result

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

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


def build_model(network: Any, meters: Any, **options: Any) -> ConcreteModel:
    """A plain Pyomo model of one snapshot, its variables set from a load allocation.

    The arguments are those of `estimate`. Edit the model by name, then pass it to `solve`.
    Its circuit has the records that the meters refute already mended, unless `records="trust"`.
    """
    from bcdse_opt.formulation.builder import model_of

    chosen, table = make_options(options), load_table(meters)
    if len(table.times) > 1:
        raise InputError(
            f"{table.source} holds {len(table.times)} snapshots and a model is of one: select a "
            "time, or give your edit to estimate(..., edit=function)"
        )
    network = read_network(network)
    found = Estimator(network, chosen).explain(table, *table.times)
    model = model_of(found.fit.opened(found.fit.spreads), (network, found))
    if chosen.edit is not None:
        chosen.edit(model)
    return model


def solve(model: Any, **options: Any) -> Result:
    """Solve a model from `build_model`, edits and all, and leave the solution in its variables."""
    from bcdse_opt.backends.modelled import ModelBackend
    from bcdse_opt.formulation.context import context_of

    context = context_of(model)
    make_options(options)
    if misplaced := [name for name in options if name not in SOLVE_OPTIONS]:
        raise InputError(f"option '{misplaced[0]}' shapes the model: give it to build_model")
    structure = context.snapshot.structure
    chosen = replace(structure.options, **options)
    snapshot = replace(context.snapshot, structure=replace(structure, options=chosen))
    network, found = context.origin
    estimator = Estimator(network, chosen)
    with ModelBackend(model, chosen.solver) as backend:
        result = estimator.finish_edited(backend, snapshot, found)
        assert estimator.final is not None
        backend.store(estimator.final)
    return result
