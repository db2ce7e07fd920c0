from dataclasses import dataclass
from typing import Any
Evidence = LocationPicks = None
@dataclass(frozen=True)
class SupergatherPicker:
    time: Any
    grid: Any
    window: float
    stretch: float
