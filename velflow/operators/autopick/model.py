"""The picker's model, and the likelihood that it gives each velocity at each time.

A peak is a primary, and lies on the velocity function; or a multiple, and is slower; or a stray,
such as noise, a diffraction or a side echo, and may lie anywhere. Its cues give the odds of each.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.cues import CuedPeaks
from velflow.operators.autopick.posterior import STEP, EarthModel, VelocityGrid

Floats = NDArray[np.float64]
#: A number for each of some cues, panels or signs, by its name.
Weights = Mapping[str, float]

_MOST_LOG_ODDS = 15


class PickerModel(NamedTuple):
    """All the picker's fitted numbers.

    Attributes
    ----------
    primary, multiple
        The weights of a peak's cues in the log-odds of its being that, against a stray.
    deviation
        Their weights in the logarithm of the error of a primary's ln(velocity).
    power
        The scale of each panel's log-likelihood, since peaks are not independent.
    earth
        The prior on velocity functions.
    confidence
        The weights of the signs in the log-odds that a pick is right.
    """

    primary: Weights
    multiple: Weights
    deviation: Weights
    power: Weights
    earth: EarthModel
    confidence: Weights

    def peak_table(self, cued: CuedPeaks) -> NDArray[np.float32]:
        """For each peak: ln(velocity), its error, and the odds of a primary and of a multiple."""
        deviation, primary, multiple = (
            np.exp(np.minimum(weighted_sum(cued.cues, weights), _MOST_LOG_ODDS))
            for weights in (self.deviation, self.primary, self.multiple)
        )
        columns = np.log(cued.peaks.velocity), np.hypot(deviation, STEP), primary, multiple
        return np.column_stack(columns).astype(np.float32)

    def log_likelihood(
        self, panels: Mapping[str, CuedPeaks], grid: VelocityGrid
    ) -> NDArray[np.float32]:
        """(time, velocity), from `panels` by name, against all their peaks' being strays."""
        from velflow.kernels.posterior import multiply_odds

        total, axis = np.zeros(grid.shape, np.float32), grid.log_velocity.astype(np.float32)
        for name, cued in panels.items():
            odds = np.ones(grid.shape)
            multiply_odds(odds, axis, grid.row(cued.peaks.time), self.peak_table(cued))
            total += self.power[name] * np.log(odds)
        return total


def weighted_sum(values: Mapping[str, Floats], weights: Weights) -> Any:
    """Over the `values` that have a weight. Some cues belong to one panel only."""
    return sum(weights[name] * each for name, each in values.items() if name in weights)
