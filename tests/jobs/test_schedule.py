from datetime import datetime

import pytest

from velflow.jobs.schedule import check_cron, next_time


def at(text):
    return datetime.fromisoformat(text).timestamp()


# In Oslo, 02:00 became 03:00 on 29 March 2026, and 03:00 became 02:00 on 25 October.
@pytest.mark.parametrize(
    ("cron", "after", "expected"),
    [
        ("30 2 * * *", "2026-03-27T12:00Z", "2026-03-28T02:30+01:00"),
        ("30 2 * * *", "2026-03-28T12:00Z", "2026-03-29T03:00+02:00"),
        ("30 2 * * *", "2026-03-29T03:00+02:00", "2026-03-30T02:30+02:00"),
        ("30 2 * * *", "2026-10-24T12:00Z", "2026-10-25T02:30+02:00"),
        ("30 2 * * *", "2026-10-25T02:30+02:00", "2026-10-26T02:30+01:00"),
        ("30 2 * * *", "2026-10-25T02:10+01:00", "2026-10-26T02:30+01:00"),
        ("0 * * * *", "2026-10-25T02:00+02:00", "2026-10-25T02:00+01:00"),
    ],
)
def test_a_schedule_follows_the_clocks_of_its_zone(cron, after, expected):
    assert next_time(cron, "Europe/Oslo", at(after)) == at(expected)


def test_a_nickname_means_what_it_does_to_cron():
    assert next_time(check_cron("@daily"), "UTC", at("2026-01-01T12:00Z")) == at(
        "2026-01-02T00:00Z"
    )
    with pytest.raises(ValueError, match="choose from @hourly"):
        check_cron("@reboot")
