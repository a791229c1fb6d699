"""The feeder about one set of settings, as the means and slopes that the tuning model needs.

Each quantity is `mean + slopes @ factors + rest`, with independent standard normal factors that
describe what the generators sense. A change of settings adds to that linearly, with every relay
holding its set point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bcdse_opt.arrays import Floats, Ints, Labels
from bcdse_opt.studies.risk.mixture import POINTS, Mixture, principal_axes

MOST_FACTORS = 6
TAIL = 1.7  # sigmas from the mean
FEW, NEIGHBOURS = 20, 5  # with more generators than the first, a slope follows only the second
VOLTS_PER_POWER = 0.1  # a typical sigma of a voltage, over that of an output


@dataclass(frozen=True)
class Linear:
    """Rows are the outputs, then each generator's Q, V and P, then each relay's tap.

    Voltages and the exchange are per unit; currents, P and Q are shares of their rating.
    """

    names: Labels
    mean: Floats
    sigma: Floats
    slopes: Floats
    response: Floats  # to each generator's Q, each set point and each bank
    by_q_slope: Floats  # of the slopes, to those of each Q
    across: Floats  # as `response`, of a current at right angles to itself
    generators: pd.DataFrame  # by name: `rating`, and the rows of its `q`, `v` and `p`
    relays: pd.DataFrame  # by name: `volts` now, `recorded`, and its tap's `row`, `low` and `high`
    banks: pd.DataFrame  # by name: `closed` now, and `recorded`

    def moved(self, change: Floats, q_slopes: Floats) -> tuple[Floats, Floats]:
        """Every mean and sigma after this change of the settings, with these slopes of Q."""
        q = self.generators["q"].to_numpy()
        slopes = self.slopes + self.by_q_slope @ (q_slopes - self.slopes[q])
        variance = self.sigma**2 + (slopes**2 - self.slopes**2).sum(axis=1)
        mean = self.mean + self.response @ change + (self.across @ change) ** 2 / 2
        return mean, np.sqrt(variance.clip(0))


def linearise(mixture: Mixture, tuned: Ints, banks: Ints) -> Linear:
    """`tuned` are the generators, and `banks` the banks, whose settings are sought."""
    operation, outputs = mixture.operation, mixture.outputs
    outlook, controllers = operation.outlook, operation.controllers
    controls, relays = controllers.controls, controllers.relays
    count, rating = len(relays), outlook.generators.rating[tuned]
    sensor = count + np.searchsorted(controllers.sensing, tuned)
    q, p, v = (
        mixture.asked[:, tuned] / rating,
        mixture.p[:, tuned] / rating,
        mixture.sensed[:, sensor],
    )
    own, factors = np.c_[q, v, p, mixture.taps], _factors(np.c_[v, VOLTS_PER_POWER * p])
    forms, across, mean, sigma = _in_the_tail(mixture)
    slopes = forms @ (mixture.directions @ (mixture.scores.T @ factors / POINTS))

    state, sensed, moves = _responses(mixture, tuned, banks)
    nothing = np.zeros((len(tuned), state.shape[1]))
    response = np.vstack(
        [
            forms @ state / outputs.unit[:, None],
            np.eye(*nothing.shape),
            sensed[sensor],
            nothing,
            moves[:count],
        ]
    )
    turned = np.zeros_like(response)
    turned[mixture.currents] = across @ state / outputs.unit[mixture.currents, None]

    # A tap at the end of its range holds what it can reach, not what it is asked.
    low, high = controls.low[relays], controls.high[relays]
    stuck = ((mixture.taps <= low) | (mixture.taps >= high)).mean(axis=0) > 0.5
    volts = controls.target[relays] * (1 + stuck * mixture.sensed[:, :count].mean(axis=0))
    names, taps = outlook.generators.names[tuned], [controls.names[k] for k in relays]
    rows = len(outputs) + np.arange(3 * len(tuned)).reshape(3, -1)
    return Linear(
        names=np.r_[outputs.names, names + ".q", names + ".v", names + ".p", taps],
        mean=np.r_[mean / outputs.unit, own.mean(axis=0)],
        sigma=np.r_[sigma / outputs.unit, own.std(axis=0)],
        slopes=np.vstack([slopes / outputs.unit[:, None], own.T @ factors / POINTS]),
        response=response,
        by_q_slope=_nearest_only(response[:, : len(tuned)]),
        across=turned,
        generators=pd.DataFrame({"rating": rating, **dict(zip("qvp", rows, strict=True))}, names),
        relays=pd.DataFrame(
            {
                "volts": volts,
                "recorded": outlook.newton.controls.target[relays],
                "row": len(outputs) + rows.size + np.arange(count),
                "low": low,
                "high": high,
            },
            taps,
        ),
        banks=pd.DataFrame(
            {"closed": operation.flow.closed[banks], "recorded": outlook.flow.closed[banks]},
            outlook.bank_names[banks],
            dtype=float,
        ),
    )


def _in_the_tail(mixture: Mixture) -> tuple[sparse.csr_array, sparse.csr_array, Floats, Floats]:
    """The outputs' forms, the currents' forms at right angles, and the outputs' moments.

    A current is taken along the phasor that it has when large, which may oppose its mean.
    """
    currents, (mean, sigma) = mixture.currents, np.array(mixture.linear_moments)
    along, across, centre = mixture.forms[currents], mixture.across, mixture.scores.mean(axis=0)
    x, y = (forms @ mixture.directions for forms in (along, across))
    yy, xy = mixture.left_across + [(y @ mixture.spread * other).sum(axis=1) for other in (y, x)]
    covariance = np.array([[sigma[currents] ** 2, xy], [xy, yy]])
    middle, way = np.array([mean[currents], y @ centre]), np.array([[1.0], [0.0]]) + 0 * xy
    for _ in range(8):
        pull = (covariance * way).sum(axis=1)
        size = np.sqrt((pull * way).sum(axis=0).clip(1e-30))
        way = middle + TAIL * pull / size + [[1e-12], [0]]
        way /= np.hypot(*way)
    mean[currents], sigma[currents] = (middle * way).sum(axis=0), size
    cos, sin = map(sparse.diags_array, way)
    forms = sparse.vstack([mixture.forms[: currents.start], cos @ along + sin @ across], "csr")
    return forms, cos @ across - sin @ along, mean, sigma


def _factors(sensed: Floats) -> Floats:
    """The first principal components at each point, with unit variance."""
    centred = sensed - sensed.mean(axis=0)
    size, axes = principal_axes(centred.T @ centred / POINTS)
    return centred @ (axes / size)[:, :MOST_FACTORS]


def _responses(mixture: Mixture, tuned: Ints, banks: Ints) -> tuple[Floats, Floats, Floats]:
    """Of the state, the sensed voltages and the moves, to each Q, set point and bank."""
    operation = mixture.operation
    controllers, generators = operation.controllers, operation.outlook.generators
    count, sensing = len(controllers.relays), controllers.sensing
    by_q = operation.by_q[:, tuned] @ sparse.diags_array(generators.rating[tuned])
    by_set_volts = sparse.csc_array((by_q.shape[0], count))
    pushed = sparse.hstack([by_q, by_set_volts, operation.by_banks()[:, banks]]).toarray()
    error = operation.sensor_effects @ pushed
    target = controllers.controls.target[controllers.relays]
    error[:count, len(tuned) : len(tuned) + count] = -np.diag(1 / target)

    holding = controllers.holds[sensing] & (mixture.saturated[sensing] < 0.5)
    acting = np.flatnonzero(np.r_[np.ones(count, bool), holding])
    moves = np.zeros_like(error)
    gain = operation.gain[np.ix_(acting, acting)]
    moves[acting] = -np.linalg.pinv(gain, 1e-6) @ error[acting]
    state = operation.response(pushed + operation.by_move @ moves)
    return state, operation.sensors @ state, moves


def _nearest_only(by_q: Floats) -> Floats:
    """Keeps the model sparse with many generators. The rounds make up for what is left out."""
    kept = by_q.copy()
    most = FEW if by_q.shape[1] <= FEW else NEIGHBOURS
    np.put_along_axis(kept, np.argsort(-np.abs(by_q), axis=1)[:, most:], 0, axis=1)
    return kept
