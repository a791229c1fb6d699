"""The Monte Carlo test of a meter placement: simulate, estimate, and compare, many times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bcdse_opt.errors import EstimationError, InputError
from bcdse_opt.estimation.estimator import Estimator
from bcdse_opt.io.feeders.any_format import FeederLike, read_network
from bcdse_opt.io.meters.any_format import MetersLike
from bcdse_opt.options import Options, make_options
from bcdse_opt.powerflow.tap_control import Settled
from bcdse_opt.problem.preparer import Preparer
from bcdse_opt.results.layout import Layout
from bcdse_opt.studies.allocate.matching import allocate_snapshot
from bcdse_opt.studies.arguments import require_share, require_whole
from bcdse_opt.studies.simulate.conditions import Variation
from bcdse_opt.studies.simulate.field import Simulator
from bcdse_opt.studies.simulate.troubles import trouble_names
from bcdse_opt.studies.validate.scores import Run, Validation, score


def validate(
    network: FeederLike,
    placement: MetersLike | None = None,
    *,
    runs: int = 30,
    seed: int = 0,
    noise: bool = True,
    vary: bool = True,
    load_scale: float = 1.0,
    load_spread_pct: float = 55.0,
    source_spread_pct: float = 2.5,
    trouble: str | Sequence[str] = (),
    smart_meters: float = 0.0,
    progress: Callable[[str, int, int], object] | None = None,
    **options: object,
) -> Validation:
    """How well these meters let the estimator, and load allocation, find the true voltages.

    Each run draws a new truth and new meter errors, as `simulate` does; with `vary=False` the
    truth is always the feeder's own power flow. The `options` are those of `estimate`, but the
    solver is Hachtel's unless another is named. A run with no estimate is counted and left out.
    With `trouble`, each run also has new errors in the feeder's records.
    """
    require_whole("runs", runs, least=1)
    require_whole("seed", seed, least=0)
    chosen = make_options({"solver": "hachtel"} | options)
    if chosen.smooth_taps or chosen.watch_meters or chosen.jobs > 1 or chosen.scheduler:
        raise InputError("the runs of a validation are not a series, and take none of its options")
    require_share("smart_meters", smart_meters)
    names = trouble_names(trouble)
    variation = Variation(vary, load_scale, load_spread_pct, source_spread_pct)
    network = read_network(network)
    # Real taps stand on whole positions, however they are estimated.
    true_taps = "fixed" if chosen.taps == "fixed" else "integer"
    simulator = Simulator(
        network, placement, true_taps, variation, chosen.estimate_taps, smart_meters
    )
    estimator = Estimator(network, chosen)
    preparer = Preparer(network, Options(weights=chosen.weights, taps=chosen.taps))

    truth_rng, noise_rng = np.random.default_rng(seed).spawn(2)
    done, failures = [], []
    for k, settled in enumerate(_truths(simulator, names, truth_rng, runs), 1):
        flow, circuit = settled.flow, simulator.circuit
        value, sigma = simulator.read(flow, noise_rng if noise else None)
        table = replace(
            simulator.placement.table, value=value.astype(float), sigma=sigma.astype(float)
        )
        try:
            result = estimator.run(table)
        except EstimationError as error:
            failures.append(f"run {k}: {error}")
        else:
            allocated = np.full(len(result.voltages), np.nan)
            with suppress(EstimationError):  # its errors then stay empty, which is reported
                found = allocate_snapshot(preparer, table)
                if found.allocation.converged:
                    nodes = found.snapshot.circuit.nodes
                    volts = np.abs(found.allocation.state[nodes.shown]) * nodes.volts[nodes.shown]
                    allocated = volts / nodes.shown_volts[nodes.shown]
            truth = Layout(circuit).state_tables(flow.state, flow.closed)[0]
            taps = dict(zip(circuit.taps.names, flow.state[circuit.taps.state].real, strict=True))
            planted = simulator.troubles.findings if simulator.troubles else []
            done.append(Run.of(k, truth, taps, result, allocated, planted))
        if progress:
            progress("validate", k, runs)
    if not done:
        raise EstimationError(f"no run gave an estimate; {failures[0]}")
    return score(truth, done, failures)


def _truths(
    simulator: Simulator, troubles: frozenset[str], rng: np.random.Generator, runs: int
) -> Iterator[Settled]:
    if not troubles:
        yield from simulator.truths(rng, np.full(runs, np.nan))
    for _ in range(runs * bool(troubles)):
        simulator.plant(troubles, int(rng.integers(2**31)))
        yield from simulator.truths(rng, np.full(1, np.nan))
