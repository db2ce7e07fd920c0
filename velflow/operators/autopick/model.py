"""The picker's model: all its fitted numbers, by name."""

from __future__ import annotations

from typing import NamedTuple

from velflow.operators.autopick.likelihood import PeakModel, Weights
from velflow.operators.autopick.posterior import EarthModel


class PickerModel(NamedTuple):
    """`semblance` and `sparse` are for the peaks of the two kinds of panel.

    `demultipled_power` takes the place of ``semblance.power`` once multiples have been subtracted.
    `confidence` weighs the signs in the log-odds that a pick is right.
    """

    semblance: PeakModel
    sparse: PeakModel
    demultipled_power: float
    earth: EarthModel
    confidence: Weights
