"""The pipeline for one snapshot, keeping whatever the next snapshot can reuse."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Bools
from bcdse_opt.backends.direct import DirectBackend
from bcdse_opt.backends.solution import Backend, Solution
from bcdse_opt.collector import no_collection
from bcdse_opt.errors import EstimationError, listing
from bcdse_opt.inference import bad_data, observability, statistics, statuses, uncertainty
from bcdse_opt.inference.whole_taps import TapChooser, TapEstimate, continuous_taps, integer_taps
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.network import Network
from bcdse_opt.options import Options
from bcdse_opt.problem.preparer import Preparer
from bcdse_opt.problem.snapshot import Snapshot, Structure
from bcdse_opt.results.layout import Layout
from bcdse_opt.results.result import Result
from bcdse_opt.results.saving import FORMAT_VERSION
from bcdse_opt.solvers.iteration import Iteration
from bcdse_opt.threads import one_thread


class Estimator:
    """Estimates snapshots of one feeder, one at a time."""

    def __init__(
        self, network: Network, options: Options, preparer: Preparer | None = None
    ) -> None:
        self.network, self.options = network, options
        self.preparer = preparer or Preparer(network, options)
        self.backend: Backend | None = None
        self.solution: Solution | None = None  # the last one, with continuous taps
        self.final: Solution | None = None  # and as it was reported
        self.built_from: MeterTable | None = None  # the readings that the backend first had
        self._structure: Structure | None = None
        self._layout: Layout | None = None
        self._seconds: dict[str, float] = {}

    def run(self, table: MeterTable, choose_taps: TapChooser | None = None) -> Result:
        """Estimate one snapshot, or raise EstimationError."""
        backend, snapshot = self.prepare(table)
        result = self.finish(backend, snapshot, choose_taps)
        assert self.final is not None
        # A load whose own meter was rejected gets back the pseudo-measurement that it replaced.
        lost = (snapshot.used & ~self.final.snapshot.used[: len(snapshot.used)])[: len(table)]
        lost &= snapshot.structure.meters.element >= snapshot.circuit.first_injector
        if lost.any() and self.options.pseudo_measurements:
            return self.finish(*self.prepare(table, lost), choose_taps)
        return result

    def prepare(self, table: MeterTable, doubted: Bools | None = None) -> tuple[Backend, Snapshot]:
        """The snapshot, and a solver for it: the last one's if that still fits."""
        if doubted is None:
            self._seconds = {}
        with self._stage("prepare"):
            snapshot = self.preparer.prepare(table, doubted)
        reported = ~np.isnan(table.value)
        if len(table) and not reported.any():
            raise EstimationError("no meter reported")
        if self.backend is None or snapshot.structure is not self._structure:
            self.backend = self.solution = None  # frees the old model before the new one is built
            with self._stage("build"):
                self.backend = self._new_backend(snapshot)
            self._structure, self.built_from = snapshot.structure, table
        return self.backend, snapshot

    def finish(
        self, backend: Backend, snapshot: Snapshot, choose_taps: TapChooser | None = None
    ) -> Result:
        """Solve, clean, fix the taps, and say how sure that is."""
        options = self.options
        with self._stage("solve"):
            snapshot = backend.adopt(self._started(backend, snapshot))
            if not options.pseudo_measurements:
                _require_determined(observability.unmetered_devices(backend, snapshot))
            warm, self.solution = self._warm_start(snapshot), None
            cleaned = bad_data.solve_clean(
                backend,
                snapshot,
                lambda s: self._started(backend, self.preparer.reallocate(s)),
                warm,
            )
            relaxed, covariance = cleaned.solution, cleaned.covariance
            if reason := relaxed.failure or statuses.collapse(relaxed):
                raise _failure(backend, relaxed, reason)
            tested = options.uncertainty or options.bad_data != "off"
            # An edit can leave the state undetermined, and only the covariance would show it.
            editable = not isinstance(backend, DirectBackend)
            if covariance is None and (tested or editable or np.isnan(snapshot.fixed_taps).any()):
                covariance = backend.covariance(relaxed)
            if covariance is not None:
                _require_determined(observability.undetermined(snapshot, covariance))

        with self._stage("taps"):
            if options.taps == "integer" and covariance is not None:
                solution, taps = (choose_taps or integer_taps)(
                    backend, relaxed, covariance, options.rounding == "joint"
                )
                if solution.failure:
                    raise _failure(
                        backend, solution, f"with whole tap positions, {solution.failure}"
                    )
            else:
                solution, taps = relaxed, continuous_taps(relaxed, covariance)

        if self._layout is None or self._layout.circuit is not snapshot.circuit:
            with self._stage("tables"):
                self._layout = Layout(snapshot.circuit)
        layout, sigmas = self._layout, None
        with self._stage("analysis"):
            if options.uncertainty and covariance is not None:
                sigmas = uncertainty.sigmas(solution, covariance, taps, layout.ports)
            found = statuses.judge(
                backend.readings, solution, covariance if tested else None, cleaned.verdicts
            )
            threshold = statistics.chi_square_threshold(solution.degrees_of_freedom)
            warnings = _warnings(backend, solution, taps, threshold, found.warnings)
            warnings += backend.remarks(solution, covariance)

        with self._stage("tables"):
            voltages, branches, loads, totals = layout.state_tables(
                solution.state, snapshot.closed, sigmas, options.voltage_limits
            )
            residuals = layout.residual_table(backend.readings, solution, snapshot.value, found)
            convergence = _convergence(cleaned.history, taps.history)
        self.solution, self.final = relaxed, solution
        summary = {
            "format_version": FORMAT_VERSION,
            "converged": True,
            "solver": backend.name,
            "iterations": len(convergence),
            "objective": solution.objective,
            "loss": options.objective,
            "degrees_of_freedom": solution.degrees_of_freedom,
            "chi2_threshold": threshold,
            **totals,
            "voltage_limits": list(options.voltage_limits),
            "warnings": warnings,
            "seconds": self._seconds,
        }
        tables = (voltages, branches, loads, layout.tap_table(taps), residuals)
        return Result(*tables, summary, self.network, convergence)

    def _new_backend(self, snapshot: Snapshot) -> Backend:
        if self.options.solver == "hachtel" and self.options.edit is None:
            return DirectBackend(snapshot.structure)

        with no_collection():
            from bcdse_opt.backends.modelled import ModelBackend
            from bcdse_opt.formulation.builder import model_of

            edit = self.options.edit
            model = model_of(snapshot, self.preparer, editable=edit is not None)
            if edit is not None:
                edit(model)
            return ModelBackend(model, self.options.solver)

    def _started(self, backend: Backend, snapshot: Snapshot) -> Snapshot:
        """A robust loss gives no curvature far from its optimum: start it from least squares."""
        if self.options.objective == "wls" or isinstance(backend, DirectBackend):
            return snapshot
        structure = replace(snapshot.structure, options=replace(self.options, objective="wls"))
        own = slice(len(structure.readings))
        numbers = {name: getattr(snapshot, name)[own] for name in ("value", "sigma", "used")}
        squares = DirectBackend(structure).solve(replace(snapshot, structure=structure, **numbers))
        if squares.failure:
            return snapshot
        return replace(snapshot, start=squares.state, start_is_solved=True)

    def _warm_start(self, snapshot: Snapshot) -> Solution | None:
        """The last solution's voltages, unless a power flow has given better."""
        last = self.solution
        if last is None:
            return None
        if snapshot.start_is_solved:
            return replace(last, state=snapshot.start, restart=None)
        circuit, state = snapshot.circuit, last.state.copy()
        fed = circuit.injection_states[circuit.live[circuit.injection_states]]
        turn = np.conj(circuit.across(snapshot.start)[fed - circuit.equations])
        state[fed] = (
            snapshot.start[fed] * turn / np.conj(circuit.across(state)[fed - circuit.equations])
        )
        return replace(last, state=state, restart=None)

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        if self.options.progress is not None:
            self.options.progress(name)
        start = perf_counter()
        with one_thread():
            yield
        self._seconds[name] = self._seconds.get(name, 0.0) + perf_counter() - start


def _failure(backend: Backend, solution: Solution, reason: str) -> EstimationError:
    """The reason, what is undetermined or implausible, and the worst residuals."""
    snapshot = solution.snapshot
    lines = [f"{backend.name} found no estimate: {reason}"]
    start = backend.at_start(snapshot)
    if names := observability.undetermined(snapshot, backend.covariance(start)):
        lines.append(f"undetermined: {listing(names)}")
    lines += statuses.implausible_readings(backend.readings, start)
    shown = solution if np.isfinite(solution.residual).all() else start
    lines += [
        "worst residuals:",
        *(f"  {x}" for x in statuses.worst_residuals(backend.readings, shown)),
    ]
    return EstimationError("\n".join(lines))


def _require_determined(names: list[str]) -> None:
    if names:
        raise EstimationError(f"unobservable: the readings do not determine {listing(names, 40)}")


def _warnings(
    backend: Backend, solution: Solution, taps: TapEstimate, threshold: float, found: list[str]
) -> list[str]:
    snapshot, warnings = solution.snapshot, list(found)
    least_squares = snapshot.structure.options.objective == "wls"
    if least_squares and solution.degrees_of_freedom > 0 and solution.objective > threshold:
        worst = "; ".join(statuses.worst_residuals(backend.readings, solution, 3))
        warnings.insert(
            0,
            f"the chi-square test fails ({solution.objective:.4g} against {threshold:.4g}): the "
            f"readings disagree more than their accuracy allows. Worst residuals: {worst}",
        )
    if unseen := [
        n for n, at in zip(snapshot.circuit.taps.names, taps.position, strict=True) if np.isnan(at)
    ]:
        warnings.append(
            f"unobservable tap: {listing(unseen)}; it needs the voltage known on both sides, by "
            "meters or a set point, or a telemetered position"
        )
    return warnings + statuses.situation(solution)


def _convergence(*stages: tuple[Iteration, ...]) -> pd.DataFrame:
    rows = np.array([row for stage in stages for row in stage], float).reshape(-1, 3)
    stage = np.repeat(np.array(["continuous", "integer"], object), [len(s) for s in stages])
    return pd.DataFrame(
        {"stage": stage} | dict(zip(Iteration._fields, rows.T, strict=True)), copy=False
    )
