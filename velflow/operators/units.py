"""Units of length."""

METRES_PER_FOOT = 0.3048
METRES_PER_UNIT = {"m": 1.0, "ft": METRES_PER_FOOT}
