"""Modelling multiples: the events that are slower than the primaries at their time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.inversion import Inversion
from velflow.operators.transforms.linear import forward_block

# A sharp edge would cut wavelets short wherever the picks cross an axis value.
_RAMP = 0.03
_ROWS_AT_ONCE = 8  # few enough to stay in the cache


def model_multiples(
    block: GatherBlock,
    inversion: Inversion,
    spacing: NDArray[np.float32],
    stacking_velocity: NDArray[np.floating],
    margin: float,
) -> NDArray[np.float32]:
    """The multiples in `block`, (trace, time). Muted samples and dead traces have none.

    They are the part of the inverted panels that is slower than `stacking_velocity`, which is
    (gather, time), by more than the fraction `margin`.
    """
    panels, _ = inversion.solve(block, spacing)
    slowness = np.sqrt(np.maximum(inversion.slowness_squared, 1e-100))
    for panel, velocity in zip(panels, stacking_velocity, strict=True):
        for first in range(0, len(panel), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            shortfall = 1 - 1 / (slowness[rows, None] * velocity)
            panel[rows] *= np.clip((shortfall - margin) / _RAMP, 0, 1)
    multiples = forward_block(
        panels,
        block.offset,
        block.start,
        inversion.time,
        inversion.slowness_squared,
        inversion.method,
        spacing,
    )
    multiples[block.amplitude == 0] = 0
    return multiples
