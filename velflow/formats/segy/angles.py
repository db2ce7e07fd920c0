"""Longitudes and latitudes, in the units that SEG-Y's coordinate units word can name."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

ARC_SECONDS, DEGREES, DEGREES_MINUTES_SECONDS = 2, 3, 4
ANGLE_NAMES = {2: "arc seconds", 3: "degrees", 4: "degrees, minutes and seconds"}
#: Larger coordinates are lengths, whatever the units word says.
LARGEST_ANGLE = {ARC_SECONDS: 1_296_000, DEGREES: 360, DEGREES_MINUTES_SECONDS: 3_600_000}


def to_degrees(values: NDArray[np.float64], unit: Any) -> NDArray[np.float64]:
    """Angles in the unit with this code, in degrees. Code 4 packs them as ±DDDMMSS."""
    degrees, rest = np.divmod(np.abs(values), 10_000)
    unpacked = np.sign(values) * (degrees + rest // 100 / 60 + rest % 100 / 3600)
    return np.select([unit == ARC_SECONDS, unit == DEGREES], [values / 3600, values], unpacked)


def from_degrees(degrees: NDArray[np.float64], unit: int) -> NDArray[np.float64]:
    """The reverse of `to_degrees`."""
    if unit != DEGREES_MINUTES_SECONDS:
        return degrees * (3600 if unit == ARC_SECONDS else 1)
    # Rounded first, so that 59.999 seconds are not written as 60.
    minutes, seconds = np.divmod(np.round(np.abs(degrees) * 3600, 2), 60)
    return np.sign(degrees) * (minutes // 60 * 10_000 + minutes % 60 * 100 + seconds)
