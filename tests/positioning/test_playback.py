from dataclasses import replace

import pytest

from bandsplice.positioning import Tracker
from bandsplice.positioning.playback import Step, in_time_order, located_by_round
from positioning_support import LAYOUT, estimate, round_of


def steps_of(estimates):
    return [Step(Tracker().update(e), None) for e in estimates]


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ([1, 3, 4, 2, 5], [1, 2, 3, 4, 5]),
        ([101, 100, 2, 1], [100, 101, 1, 2]),
        ([2, 1, None, 3], [1, 2, None, 3]),
        (list(range(40)), list(range(40))),
    ],
)
def test_late_sweeps_are_put_back_but_a_reset_clock_is_not_sorted(given, wanted):
    steps = in_time_order(steps_of(estimate("a", None, time_s=time_s) for time_s in given))
    assert [step.tracked.estimate.time_s for step in steps] == wanted


def test_unrelated_rounds_each_get_a_position_even_with_a_silent_anchor():
    places = [(2, 2), (8, 5), (4, 7)]
    heard = [
        replace(e, sweep=sweep)
        for sweep, place in enumerate(places)
        for name, e in round_of(place).items()
        if name != "d"
    ]
    steps = [step.tracked for step in located_by_round(steps_of(heard), LAYOUT)]
    assert [tracked.estimate for tracked in steps] == heard
    found = {t.estimate.sweep: tuple(t.position.xyz_m[:2].round(2)) for t in steps if t.position}
    assert found == dict(enumerate(places))
