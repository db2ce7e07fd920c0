"""When a job is due."""

from __future__ import annotations

import time
import zoneinfo
from datetime import datetime

from cronsim import CronSim, CronSimError

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


def next_time(cron: str, timezone: str, after: float) -> float | None:
    """The first moment of the schedule later than `after`; both are seconds since the epoch.

    As in Debian's cron, a fixed time that a change of the clocks skips comes right after the
    change, and one that it repeats comes once.
    """
    moments = CronSim(cron, datetime.fromtimestamp(after, zoneinfo.ZoneInfo(timezone)))
    # Within a repeated hour, the library begins with moments of that hour's first pass.
    return next((moment.timestamp() for moment in moments if moment.timestamp() > after), None)


def in_words(cron: str) -> str:
    """The schedule as a sentence, such as "At 02:30 every day"."""
    return CronSim(cron, datetime.now()).explain()


def check_cron(cron: str) -> str:
    """`cron` with a nickname written out, or a `ValueError` that says what is wrong with it."""
    cron = _NICKNAMES.get(cron.lower(), cron)
    if cron.startswith("@"):
        raise ValueError(f"choose from {', '.join(_NICKNAMES)}, or write the five fields")
    try:
        first = next_time(cron, "UTC", time.time())
    except CronSimError as error:
        raise ValueError(
            f'{error}; write minute, hour, day, month and weekday, as in "30 2 * * *"'
        ) from None
    if first is None:
        raise ValueError("that time never comes")
    return cron


def cron_warning(cron: str) -> str | None:
    """A warning if `cron` has six fields, since the first then means seconds."""
    fields = cron.split()
    if len(fields) != 6:
        return None
    return (
        f'`cron` has six fields, so the first is taken for seconds: "{in_words(cron)}". If it is '
        f'the minute, write five: "{" ".join(fields[:5])}".'
    )


def check_timezone(name: str) -> str:
    """`name`, or a `ValueError` with the nearest known zone."""
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        import difflib

        zones = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
        cities = {key.rpartition("/")[2]: zone for key, zone in sorted(zones.items())}
        nearest = difflib.get_close_matches(name.lower(), zones | cities, n=1)
        example = (zones | cities)[nearest[0]] if nearest else "Europe/Oslo"
        raise ValueError(f"there is no such time zone; name one such as {example}") from None
    return name
