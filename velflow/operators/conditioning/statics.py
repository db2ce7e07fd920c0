"""Static corrections to a datum."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def datum_static(
    elevation: NDArray[np.float64], datum: float, velocity: float
) -> NDArray[np.float64]:
    """The seconds to add for a source or receiver at `elevation` to stand on `datum`.

    That is (datum − elevation) / velocity: rays are taken as vertical through the material that is
    stripped off or filled in, which has the replacement `velocity`.
    """
    return (datum - elevation) / velocity
