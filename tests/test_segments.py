import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchepd.detectors.base import Detection, Detector
from torchepd.inference.recording import to_segments
from torchepd.segments.joining import with_short_pauses
from torchepd.segments.rules import check_options, frames_to_segments, to_samples

HOP = 10
NEVER = 10**9


def by_loop(flags, length, min_speech, min_silence, pad, pad_end):
    runs = []
    for i, flag in enumerate(flags):
        if flag and runs and i * HOP - runs[-1][1] < max(min_silence, 1):
            runs[-1][1] = min((i + 1) * HOP, length)
        elif flag:
            runs.append([i * HOP, min((i + 1) * HOP, length)])
    covered = [
        any(a - pad <= sample < b + pad_end for a, b in runs if b - a >= min_speech)
        for sample in range(length)
    ]
    groups = (list(g) for on, g in itertools.groupby(range(length), covered.__getitem__) if on)
    return [[g[0], g[-1] + 1] for g in groups]


def padded(rows):
    speech = torch.zeros(len(rows), max(map(len, rows)), dtype=torch.bool)
    for target, row in zip(speech, rows, strict=True):
        target[: len(row)] = torch.tensor(row)
    return speech, torch.tensor([len(row) * HOP - 3 for row in rows])


ROWS = st.lists(st.lists(st.booleans(), min_size=1, max_size=40), min_size=1, max_size=3)
SAMPLES = st.integers(0, 45)


@settings(max_examples=150)
@given(ROWS, SAMPLES, SAMPLES, SAMPLES, st.none() | SAMPLES)
def test_rules_match_a_plain_loop(rows, min_speech, min_silence, pad, pad_end):
    speech, lengths = padded(rows)
    options = min_speech, min_silence, pad
    found = frames_to_segments(speech, speech.float(), lengths, HOP, *options, NEVER, pad_end)
    assert found.tolist() == [
        [row, *span]
        for row, flags in enumerate(rows)
        for span in by_loop(flags, int(lengths[row]), *options, pad if pad_end is None else pad_end)
    ]


@settings(max_examples=150)
@given(ROWS, SAMPLES, st.integers(25, 200))
def test_cuts_keep_pieces_short_and_apart_and_cost_one_sample(rows, pad, max_speech):
    speech, lengths = padded(rows)
    probs = torch.rand(speech.shape, generator=torch.Generator().manual_seed(pad))
    whole, cut = (
        frames_to_segments(speech, probs, lengths, HOP, 0, 20, pad, n) for n in (NEVER, max_speech)
    )
    sizes = cut[:, 2] - cut[:, 1]
    assert ((sizes > 0) & (sizes <= max_speech)).all()
    assert ((cut[1:, 0] > cut[:-1, 0]) | (cut[1:, 1] > cut[:-1, 2])).all()
    assert sizes.sum() + len(cut) == (whole[:, 2] - whole[:, 1]).sum() + len(whole)


def test_the_cut_falls_on_the_least_speech_like_frame_and_not_on_the_fading_end():
    probs = torch.full((1, 100), 0.9)
    probs[0, 37], probs[0, 20], probs[0, 88:] = 0.6, 0.7, 0.51
    found = frames_to_segments(probs > 0.5, probs, torch.tensor([1000]), HOP, 0, 0, 0, 900)
    assert found.tolist() == [[0, 0, 369], [0, 370, 1000]]


@given(st.lists(st.integers(1, 12), max_size=12), st.integers(0, 12))
def test_shortened_pauses_keep_the_samples_nearest_to_speech(steps, most):
    edges = list(itertools.accumulate(steps))
    spans = [list(pair) for pair in zip(edges[::2], edges[1::2], strict=False)]
    wanted = {sample for span in spans for sample in range(*span)}
    for (_, end), (start, _) in itertools.pairwise(spans):
        wanted.update(sorted(range(end, start), key=lambda x: min(x - end, start - 1 - x))[:most])
    kept = with_short_pauses(spans, most)
    assert [sample for span in kept for sample in range(*span)] == sorted(wanted)
    assert all(one[1] < other[0] for one, other in itertools.pairwise(kept))


def test_a_score_is_the_mean_of_the_frames_that_a_segment_touches():
    detector = Detector(sample_rate=1000, hop=HOP, min_speech=0.0, pad=0.005)
    probs = torch.tensor([[0.1, 0.2, 0.9, 0.4, 0.0], [0.0, 0.0, 0.0, 0.3, 0.6]])
    found = Detection(probs, probs > 0.5, torch.tensor([5, 5]))
    rows = to_segments(detector, found, torch.tensor([50, 45]), [0.05, 0.045])
    assert [x for [segment] in rows for x in segment] == pytest.approx(
        [0.015, 0.035, 0.5, 0.035, 0.045, 0.45]
    )


def test_seconds_round_to_the_nearest_sample():
    assert [to_samples(s, 100) for s in (0.29, 0.294, 0.296)] == [29, 29, 30]
    assert to_samples(float("inf"), 16000) > 10**15


@pytest.mark.parametrize(
    "name", ["threshold", "min_speech", "min_silence", "pad", "pad_end", "max_speech"]
)
@pytest.mark.parametrize("value", [-1.0, float("nan")])
def test_a_bad_option_is_named(name, value):
    options = {"threshold": 0.5, "min_speech": 0, "min_silence": 0, "pad": 0, "max_speech": 9}
    with pytest.raises(ValueError, match=name):
        check_options(options | {name: value})
