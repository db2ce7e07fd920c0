"""The likely causes for which a velocity is not trusted."""

from __future__ import annotations

from enum import IntEnum

#: A confidence of this or more says that the velocity is within `TOLERANCE` of the truth.
TRUSTED, TOLERANCE = 0.5, 0.03


class Doubt(IntEnum):
    """The values of a velocity field's `doubt`. They are stored, so none may change."""

    NONE = 0
    #: No event stands out from the noise.
    NOISE = 1
    #: Slower events, likely multiples, hide the primaries or pass for them.
    MULTIPLES = 2
    #: The live offsets span too little moveout to fix the velocity.
    SHORT_SPREAD = 3
    #: Too few traces are live.
    LOW_FOLD = 4
    #: There are events, but no one hyperbola flattens them: statics, dips or anisotropy.
    RESIDUAL_MOVEOUT = 5
    #: Another velocity flattens the gather clearly better, and is not a predicted multiple's.
    BETTER_VELOCITY = 6
    #: The time is above the first reflection, where nothing can be measured.
    ABOVE_REFLECTIONS = 7
    #: The pick is held at the end of the velocity range, or of the corridor about a guide.
    AT_LIMIT = 8
