"""Whether statics help, judged on traces that had no part in finding them.

Shifts can make a reflector out of noise, but only of the traces that they were fitted to.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from velflow.operators.statics.stack_power import (
    CLEAR,
    Coherence,
    Layout,
    Spectra,
    energies,
    pilots,
    products,
)

Floats = NDArray[np.float64]

#: One trace in so many is withheld.
WITHHELD = 5
_LEAST_GAIN, _MOST_LOSS = 1.03, 0.05
_WEAK = 0.08  # a correlation
# Where next to nothing stacked before, a loss is set against this share of what does after.
_OF_NEW_COHERENCE = 0.1


def is_withheld(*keys: NDArray[np.number]) -> NDArray[np.bool_]:
    """A choice among traces that follows no pattern in their `keys`, but depends on those alone."""
    mixed = np.zeros(len(keys[0]), np.uint64)
    for key in keys:  # the finaliser of Steele, Lea and Flood's (2014) SplitMix
        mixed += (key + 0.0).astype(np.float64).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed % np.uint64(WITHHELD) == 0


def agreement(spectra: Spectra, layout: Layout, withheld: NDArray[np.bool_]) -> Floats:
    """(withheld trace, 2): its correlation with its pilot, and the most that that could be."""
    level = np.sqrt(energies(spectra))
    pilot, others = (pilots(each, layout, ~withheld)[withheld] for each in (spectra, level))
    measures = products(spectra[withheld], pilot), level[withheld] * others
    return np.column_stack([each.sum(axis=1, dtype=np.float64) for each in measures])


def gain_sums(before: Floats, after: Floats, old: Coherence, new: Coherence) -> Floats:
    """What `Gain.of` needs the total of.

    `before` and `after` are the `agreement` of some withheld traces, and the rest is of the others.
    """
    change = after[:, 0] - before[:, 0]
    squares = change @ change, after[:, 0] @ after[:, 0]
    lost = (old.value - new.value - 2 * np.hypot(old.error, new.error)).clip(0, old.clear)
    at_stake = old.clear.sum() + _OF_NEW_COHERENCE * new.clear.sum()
    totals = *before.sum(axis=0), *after.sum(axis=0)
    return np.array([*totals, *squares, len(change), lost.sum(), at_stake])


class Gain(NamedTuple):
    """`before` and `after` are the mean correlation of a withheld trace with another at its CMP.

    `power` is the factor by which that raises the stack's power. `clearness` is the rise over its
    standard error. `traces` counts those that were withheld, and `has_signal` tells whether they
    correlate at all. `loss` is the share of what stacked before, at some time and frequency, that
    no longer does: true statics lose nothing, but shifts that align noise do.
    """

    before: float
    after: float
    power: float
    clearness: float
    traces: int
    has_signal: bool
    loss: float

    @classmethod
    def of(cls, sums: Floats, fold: float) -> Gain:
        """From the total of `gain_sums`, for gathers of this mean `fold`."""
        old, old_scale, new, new_scale, squares, new_squares, count, lost, at_stake = sums.tolist()
        before, after = old / max(old_scale, 1e-30), new / max(new_scale, 1e-30)
        powers = [1 + max(fold - 1, 0) * max(each, 0) for each in (before, after)]
        error = np.sqrt(max(squares - (new - old) ** 2 / max(count, 1), 1e-30))
        has_signal = max(old, new) > CLEAR * np.sqrt(new_squares)
        clearness = float((new - old) / error)
        power, loss = powers[1] / powers[0], lost / max(at_stake, 1e-30)
        return cls(before, after, power, clearness, round(count), bool(has_signal), loss)

    @property
    def is_harmful(self) -> bool:
        return self.loss > _MOST_LOSS

    @property
    def is_clear(self) -> bool:
        return self.power >= _LEAST_GAIN and self.clearness >= CLEAR

    @property
    def is_weak(self) -> bool:
        return self.after < _WEAK
