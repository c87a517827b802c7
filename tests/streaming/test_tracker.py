import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchepd.segments.rules import frames_to_segments
from torchepd.streaming.tracker import Rules, Tracker

HOP = 10


def random_frames(rng, rows, frames):
    speech = (rng.random((rows, frames)) < rng.choice([0.03, 0.1, 0.4])).cumsum(1) % 2 == 1
    return rng.integers(0, 5, speech.shape).astype(np.float32) / 5, speech


rules = st.builds(
    Rules,
    st.just(HOP),
    st.integers(0, 120),
    st.integers(0, 120),
    st.integers(0, 90),
    st.just(10**17) | st.integers(50, 400),
    st.none() | st.integers(0, 90),
)


@settings(max_examples=300)
@given(rules, st.integers(0, 10**6), st.sampled_from([1, 3]), st.integers(1, 12))
def test_edges_are_those_of_the_offline_rules(rules, seed, rows, size):
    rng = np.random.default_rng(seed)
    probs, speech = random_frames(rng, rows, 150)
    length, stop = 150 * HOP - int(rng.integers(HOP)), 150 - int(rng.integers(1, 9))
    tracker, edges = Tracker(rows, rules), []
    for first in range(0, stop, size):
        part = slice(first, min(first + size, stop))
        edges += tracker.advance(probs[:, part], speech[:, part])
    for row in range(rows):
        edges += tracker.finish(row, probs[row, stop:], speech[row, stop:], length)
    lengths = torch.full([rows], length)
    found = frames_to_segments(torch.tensor(speech), torch.tensor(probs), lengths, *rules).tolist()
    expected = [edge for row, s, e in found for edge in ((row, "start", s), (row, "end", e))]
    assert sorted(edges, key=lambda edge: edge[0]) == expected


@settings(max_examples=100)
@given(rules, st.integers(0, 10**6))
def test_a_row_in_a_batch_is_never_later_than_one_alone(rules, seed):
    probs, speech = random_frames(np.random.default_rng(seed), 2, 150)
    together, alone = Tracker(2, rules), Tracker(1, rules)
    for frame in range(150):
        now = probs[:, frame : frame + 1], speech[:, frame : frame + 1]
        own = [edge for edge in together.advance(*now) if edge[0] == 0]
        assert own == alone.advance(now[0][:1], now[1][:1])


@settings(max_examples=300)
@given(st.lists(rules, min_size=2, max_size=4), st.integers(0, 10**6))
def test_edges_stay_in_order_when_the_rules_change(sequence, seed):
    rng = np.random.default_rng(seed)
    probs, speech = random_frames(rng, 2, 120)
    changes = dict(zip(rng.integers(0, 120, 4).tolist(), sequence[1:], strict=False))
    together, alone, edges = Tracker(2, sequence[0]), Tracker(1, sequence[0]), []
    for frame in range(120):
        for tracker in (together, alone) if frame in changes else ():
            tracker.change(changes[frame])
        now = probs[:, frame : frame + 1], speech[:, frame : frame + 1]
        own = alone.advance(now[0][:1], now[1][:1])
        assert own == [edge for edge in together.advance(*now) if edge[0] == 0]
        assert all(0 <= at <= (frame + 1) * HOP for _, _, at in own)
        edges += own
    edges += alone.finish(0, probs[0, :0], speech[0, :0], 120 * HOP)
    assert [kind for _, kind, _ in edges] == ["start", "end"] * (len(edges) // 2)
    assert (np.diff([at for _, _, at in edges]) > 0).all()


def test_speech_that_has_started_is_not_dropped_by_a_higher_min_speech():
    rules = Rules(HOP, min_speech=30, min_silence=50, pad=0, max_speech=10**17)
    tracker, ones = Tracker(1, rules), np.ones((1, 5), bool)
    assert tracker.advance(ones, ones) == [(0, "start", 0)]
    tracker.change(rules._replace(min_speech=1000))
    assert tracker.advance(ones, ones) + tracker.advance(ones, ~ones) == [(0, "end", 100)]


def test_edges_come_as_soon_as_they_are_certain():
    tracker = Tracker(1, Rules(HOP, min_speech=30, min_silence=50, pad=10, max_speech=10**17))
    flags = [False] * 5 + [True] * 10 + [False] * 10
    arrivals = {
        frame + 1: edges
        for frame, flag in enumerate(flags)
        if (edges := tracker.advance(np.zeros((1, 1)), np.array([[flag]])))
    }
    assert arrivals == {8: [(0, "start", 40)], 20: [(0, "end", 160)]}
