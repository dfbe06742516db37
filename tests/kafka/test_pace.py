import pytest

from stopwise.pipeline.hosts.distributed.route.pace import Pace


def settled(rate, update_seconds=1):
    pace, now = Pace(update_seconds), 0
    for _ in range(5):
        pace.note(round(rate * pace.wait), now := now + pace.wait)
    return pace, now


@pytest.mark.parametrize(
    ("rate", "update_seconds", "wait"),
    [
        (0, 1, 0.1),
        (50, 1, 0.1),
        (1000, 1, 0.5),
        (1000, 0.1, 0.1),
        (20_000, 1, 0.35),
        (50_000, 1, 0.14),
        (90_000, 1, 0.1),
        (10**6, 1, 0.1),
    ],
)
def test_the_wait_follows_the_rate(rate, update_seconds, wait):
    assert settled(rate, update_seconds)[0].wait == pytest.approx(wait)


def test_one_thin_read_does_not_make_the_next_one_long():
    pace, now = settled(50_000)
    usual = pace.wait
    pace.note(30, now + usual)
    assert pace.wait < 1.5 * usual
