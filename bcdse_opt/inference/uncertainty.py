"""A sigma for every voltage, current and load."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bcdse_opt.arrays import Floats, Ints
from bcdse_opt.backends.solution import Solution
from bcdse_opt.inference.whole_taps import TapEstimate
from bcdse_opt.measurements.quantities import MAGNITUDE, REAL, Terms
from bcdse_opt.solvers.covariance import Covariance


@dataclass(frozen=True)
class Sigmas:
    volts: Floats
    amperes: Floats
    kw: Floats
    kvar: Floats
    service_volts: Floats  # across `Circuit.service_pairs`


def sigmas(solution: Solution, covariance: Covariance, taps: TapEstimate, ports: Ints) -> Sigmas:
    """For the nodes that results show, these ports, and every injection."""
    circuit = solution.snapshot.circuit
    nodes, injections = circuit.nodes.shown, np.arange(len(circuit.injections.element))
    phase, other = circuit.service_pairs
    counts = [len(nodes), len(ports), len(injections), len(injections), len(phase)]
    first = np.cumsum([0, *counts])
    terms = Terms(circuit)
    terms.voltage(np.arange(len(nodes)), nodes, 0 * nodes)
    terms.current(first[1] + np.arange(len(ports)), ports)
    terms.branch_power(first[2] + injections, injections)
    terms.branch_power(first[3] + injections, injections, -1j)
    terms.voltage(first[4] + np.arange(len(phase)), phase, other)
    shapes = np.repeat([MAGNITUDE, MAGNITUDE, REAL, REAL, MAGNITUDE], counts)
    forms = terms.finish(shapes).jacobian(solution.state)
    return Sigmas(*np.split(np.sqrt(variances(forms, covariance, taps)), first[1:-1]))


def variances(forms: sparse.csr_array, covariance: Covariance, taps: TapEstimate) -> Floats:
    """With continuous taps, less what the integers settle, plus the doubt about those integers."""
    variance = covariance.variances(forms)
    if len(taps.rounded):
        spread = covariance.tap_covariance[np.ix_(taps.rounded, taps.rounded)]
        inverse = np.linalg.inv(spread + 1e-12 * np.eye(len(spread)))
        with_taps = np.column_stack([forms @ covariance.tap_response(k) for k in taps.rounded])
        slope = with_taps @ inverse
        variance = variance + ((slope @ taps.doubt - with_taps) * slope).sum(axis=1)
    return variance.clip(0)


def probability_above(value: Floats, sigma: Floats, limit: Floats | float) -> Floats:
    """The upper tail of a normal distribution; a step where sigma is zero."""
    return special.ndtr((value - limit) / np.maximum(sigma, 1e-30))
