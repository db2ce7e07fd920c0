"""The depths that a step chooses when none are given."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from velflow.graph.rows import evenly_spread
from velflow.operators.offset_squared.transform import default_d, depth_of
from velflow.steps.common.velocities import Velocities

_SAMPLED_CMPS = 5
_DEPTH_MARGIN = 1.1  # for the CMPs between those


def default_depths(
    velocities: Velocities, time: NDArray[np.float64], cmp_count: int, overburden: float = 0
) -> NDArray[np.float64]:
    """An even axis as fine as `time`, to below the end of the record at a few sampled CMPs.

    Time zero lies at a depth of up to `overburden`.
    """
    sampled = velocities.take(evenly_spread(cmp_count, _SAMPLED_CMPS)).compute()
    deepest = _DEPTH_MARGIN * float(depth_of(time, sampled).max()) + max(overburden, 0)
    return default_d(time, float(sampled.min()), deepest)
