"""Load models averaged over the spread of their voltage.

A load model may bend or jump at the edges of its range, which usually are the very limits under
study. The tangent at the mean voltage sees no edge; the mean over a Gaussian voltage does.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from bcdse_opt.arrays import Complexes, Floats, Ints
from bcdse_opt.powerflow.load_models import HIGH, LOW, NORMAL, Draw, LoadModels

NEAR = 3.0  # sigmas from an edge


class Blurred(LoadModels):
    def __init__(self, models: LoadModels, sigma: Floats) -> None:
        """`sigma` is that of each injection's voltage, as a share of its rated voltage."""
        vars(self).update(vars(models))
        self.jumps, self.sigma = np.ones(len(sigma), bool), sigma.clip(1e-6)

    def draw(self, state: Complexes, kept: Ints | None = None) -> Draw:
        """Each piece is taken as straight across the spread, and weighed by its probability."""
        below, middle, above = (
            LoadModels.draw(self, state, np.full(len(self.rated), piece))
            for piece in (LOW, NORMAL, HIGH)
        )
        shape, slope, sigma = middle.shape, middle.slope, self.sigma * self.rated
        for outer, side, z in zip((below, above), (-1, 1), self.edges(state), strict=True):
            beyond, density = ndtr(z), side * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            jump, bend = outer.shape - middle.shape, outer.slope - middle.slope
            shape = shape + beyond * jump + density * sigma * bend
            slope = slope + density * jump / sigma + (beyond - side * z * density) * bend
        return Draw(middle.voltage, shape, slope, middle.piece)

    def edges(self, state: Complexes) -> Floats:
        """By how many sigmas each voltage is below its range, and above it."""
        v = np.abs(self.sensing @ state) / self.rated
        beyond = np.where(self._live, np.array([self.v_min - v, v - self.v_max]), -np.inf)
        return (beyond / self.sigma).clip(-40, 40)
