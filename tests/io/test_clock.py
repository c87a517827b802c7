import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchepd.io.audio.clock import Clock
from torchepd.segments import Segment


def test_a_segment_is_split_at_a_gap_but_its_padding_is_not():
    clock = Clock(((0.0, 4.0), (2.0, 7.0), (5.0, 7.0625), (8.0, 9.0)))
    found = [Segment(1, 3, 0.9), Segment(4, 6, 0.8), Segment(7, 8.03, 0.7)]
    expected = [(5, 6, 0.9), (9, 10, 0.9), (11, 13.0625, 0.8), (14.0625, 15.0625, 0.7)]
    assert clock.segments(found) == expected
    assert clock.time(2.0) == 6.0


def test_only_a_noticeable_lead_is_worth_a_warning():
    assert Clock().warning == Clock(((0.0, 0.09),)).warning == ""
    assert "from 3.00 s on, a player's are up to 0.50 s earlier" in Clock(((3.0, -0.5),)).warning


@given(
    st.lists(st.integers(0, 200), unique=True).map(sorted),
    st.dictionaries(st.integers(0, 200), st.integers(-8, 40)),
)
def test_each_moment_of_speech_stays_in_a_segment(edges, jumps):
    times = sorted(jumps)
    leads = list(itertools.accumulate(jumps[time] for time in times))
    clock = Clock(tuple((time / 8, lead / 8) for time, lead in zip(times, leads, strict=True)))
    spans = list(zip(edges[::2], edges[1::2], strict=False))
    moved = clock.segments([Segment(start / 8, end / 8, 1.0) for start, end in spans])
    bounds = [bound for segment in moved for bound in segment[:2]]
    assert bounds == sorted(set(bounds))
    if min(jumps.values(), default=0) >= 0:
        assert sum(b - a for a, b, _ in moved) == pytest.approx(sum(b - a for a, b in spans) / 8)
        for tick in (tick for span in spans for tick in range(*span)):
            shown = (tick + 0.5 + sum(jumps[time] for time in times if time <= tick)) / 8
            assert any(start < shown < end for start, end, _ in moved)
