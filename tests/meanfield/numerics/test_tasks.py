import itertools

import pytest

from meanfield._numerics import tasks


@pytest.mark.parametrize(
    ("first", "used_up", "expected"),
    [
        (10, True, [10, 40, 160, 200, 200]),
        (10, False, [10] * 5),
        (3200, False, [3200, 800, 200, 200, 200]),
    ],
)
def test_stretches_come_to_take_the_time_wanted(monkeypatch, first, used_up, expected):
    now, works = 0.0, []
    monkeypatch.setattr(tasks.time, "perf_counter", lambda: now)
    for stretch in itertools.islice(tasks.Pace(first).stretches(lambda _: True), 5):
        works.append(stretch.work)
        now += stretch.work * tasks.STRETCH / 200
        stretch.used_up = used_up
    assert works == expected


def test_the_watch_sees_the_progress_and_can_stop_the_work():
    for i, stretch in enumerate(tasks.Pace(1).stretches(lambda done: done < 0.5)):
        stretch.done = i / 10
    assert i == 5
