"""How well each velocity at each time explains the peaks of a panel.

A peak is a primary, and lies on the velocity function; or a multiple, and is slower; or a stray,
such as noise, a diffraction or a side echo, and may lie anywhere. Its cues give the odds of each.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.autopick.peaks import Peaks
from velflow.operators.autopick.posterior import STEP, VelocityGrid

Floats = NDArray[np.float64]
#: A number for each of some cues, by its name.
Weights = Mapping[str, float]

_MOST_LOG_ODDS = 12


class PeakModel(NamedTuple):
    """The first three are the weights of the cues in the logarithm of what they are named for.

    Attributes
    ----------
    primary, multiple
        The odds of each against a stray.
    deviation
        The error of a primary's ln(velocity).
    reach
        Most multiples are within this distance of the primaries, in ln(velocity).
    power
        Scales the log-likelihood, since peaks are not independent.
    """

    primary: Weights
    multiple: Weights
    deviation: Weights
    reach: float
    power: float


def weighted_sum(cues: Mapping[str, Floats], weights: Weights) -> Any:
    return sum(weight * cues[name] for name, weight in weights.items())


def peak_table(peaks: Peaks, cues: Mapping[str, Floats], model: PeakModel) -> NDArray[np.float32]:
    """A row for each peak: ln(velocity), its error, and the odds of a primary and of a multiple."""
    deviation, primary, multiple = (
        np.exp(np.minimum(weighted_sum(cues, weights), _MOST_LOG_ODDS))
        for weights in (model.deviation, model.primary, model.multiple)
    )
    columns = np.log(peaks.velocity), np.hypot(deviation, STEP), primary, multiple
    return np.column_stack(columns).astype(np.float32)


def log_likelihood(
    peaks: Peaks, cues: Mapping[str, Floats], model: PeakModel, grid: VelocityGrid
) -> NDArray[np.float32]:
    """(time, velocity), against all the peaks' being strays."""
    from velflow.kernels.posterior import multiply_odds

    odds, axis = np.ones(grid.shape), grid.log_velocity.astype(np.float32)
    multiply_odds(odds, axis, grid.row(peaks.time), peak_table(peaks, cues, model), model.reach)
    return (model.power * np.log(odds)).astype(np.float32)
