"""Limits that lie above real surveys, so that to pass one is a sign of a misread header."""

MAX_SAMPLES = 1_000_000
MIN_INTERVAL = 0.1  # microseconds
MAX_FOLD = 50_000
MAX_GATHER_BYTES = 2**30
MAX_OFFSET = 1_000_000
MAX_EXTENDED_TEXT_HEADERS = 10_000
MAX_EXTENDED_TRACE_HEADERS = 100
MAX_PADDING_BYTES = 4 * 2**20
# How many times longer than a trace the time axis may become when delays are aligned.
MAX_DELAY_GROWTH = 10
