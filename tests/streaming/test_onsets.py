"""`early=True`: the rules on made-up frames, and the early output on its way to them."""

import itertools
import pickle
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.streaming.streams import chunked, of_row, offline, run, short_scene, untrained
from tests.streaming.test_floor import talk_and_echo
from tests.streaming.test_tracker import HOP, random_frames, rules
from torchepd import kernels
from torchepd.streaming import Stream, StreamBatch
from torchepd.streaming.step import Step
from torchepd.streaming.tracker import Rules, Tracker

GRAMMAR = re.compile("(onset (cancel |start end ))*")


def is_well_formed(kinds):
    return GRAMMAR.fullmatch("".join(f"{kind} " for kind in kinds))


def tracked(rules, probs, speech, hints, size):
    tracker, edges = Tracker(len(probs), rules, hints is not None), []
    for first in range(0, probs.shape[1], size):
        parts = [x[:, first : first + size] for x in (probs, speech, hints) if x is not None]
        edges += tracker.advance(*parts)
    edges += tracker.finish(0, probs[0, :0], speech[0, :0], probs.shape[1] * HOP)
    return [(kind, at) for row, kind, at in edges if row == 0]


@settings(max_examples=150)
@given(rules, st.integers(0, 10**6), st.integers(1, 12))
def test_onsets_are_answered_change_nothing_else_and_depend_on_no_chunk(rules, seed, size):
    rng = np.random.default_rng(seed)
    (probs, speech), hints = random_frames(rng, 2, 200), random_frames(rng, 2, 200)[1]
    speech &= random_frames(rng, 2, 200)[1]
    edges = tracked(rules, probs[:1], speech[:1], hints[:1], 1)
    assert edges == tracked(rules, probs, speech, hints, size)
    assert edges == tracked(rules, probs[:1], speech[:1], hints[:1], size)
    assert is_well_formed(kind for kind, _ in edges)
    assert [at for _, at in edges] == sorted(at for _, at in edges)
    plain = tracked(rules, probs, speech, None, size)
    assert [edge for edge in edges if edge[0] in ("start", "end")] == plain


@pytest.mark.parametrize(
    ("hinted", "spoken", "expected"),
    [
        (range(10, 30), range(17, 37), {10: "onset", 19: "start", 41: "end"}),
        (range(10, 12), (), {10: "onset", 27: "cancel"}),
        ((), range(17, 37), {19: "onset start", 41: "end"}),
        (range(10, 12), range(25, 27), {10: "onset", 31: "cancel"}),  # it waits for short speech
        ([*range(10, 80), 85, 110], (), {10: "onset", 61: "cancel", 110: "onset", 126: "cancel"}),
    ],
    ids=["speech", "click", "unhinted", "too short", "endless"],
)
def test_when_each_event_comes(hinted, spoken, expected):
    tracker, found = Tracker(1, Rules(HOP, 30, 50, 10, 10**17), early=True), {}
    for frame in range(140):
        speech, hint = np.array([[frame in spoken]]), np.array([[frame in hinted]])
        if edges := tracker.advance(speech, speech, hint):
            found[frame] = " ".join(kind for _, kind, _ in edges)
    assert found == expected


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("settings", [{}, {"stride": 3, "delay": 1, "lag": 5}])
def test_each_frame_comes_with_the_newest_steps_early_logit(settings, compiled, monkeypatch):
    monkeypatch.setattr(kernels, "enabled", compiled)
    detector = untrained(width=16, layers=[[3, 2]], early=True, **settings)
    audio = torch.randn(2, 12000) * torch.linspace(0, 9, 12000).sin()
    step = Step(detector, 16000)
    state = step.initial_state(2)
    early = torch.cat(
        [step.advance(chunk, state)[1] for chunk in chunked(audio, [700, 90, 1500])], 1
    )
    logits = detector.network(detector.features(audio, torch.tensor([12000] * 2)))[:, :, -1]
    newest = (torch.arange(early.shape[1]) + detector.lag) // detector.stride + detector.delay
    assert early.shape[1] > 60
    torch.testing.assert_close(early, logits[:, newest], atol=1e-4, rtol=0)


@pytest.mark.parametrize("detector", ["discrete-hmm", untrained(width=8)], ids=["hmm", "older"])
def test_a_detector_without_an_early_output_is_refused(detector):
    with pytest.raises(ValueError, match="no early output"):
        Stream(detector=detector, early=True)
    with pytest.raises(ValueError, match="no early output"):
        StreamBatch(2, detector=detector, early=True)


def arrivals(stream, audio, size):
    chunks = enumerate(chunked(audio, [size]), 1)
    return [(event, count * size) for count, chunk in chunks for event in stream.push(chunk)]


@pytest.mark.parametrize("rate", [16000, 8000])
def test_onsets_come_before_starts_which_come_as_without_them(rate):
    audio = short_scene(rate=rate)
    found = arrivals(Stream(rate, early=True, keep_audio=True), audio, rate // 100)
    assert is_well_formed(event.kind for event, _ in found)
    plain = [(event, at) for event, at in found if event.kind in ("start", "end")]
    assert plain == arrivals(Stream(rate), audio, rate // 100)
    leads = [b - a for (_, a), (event, b) in itertools.pairwise(found) if event.kind == "start"]
    assert max(leads) >= 0.03 * rate
    events = [event for event, _ in found]
    assert run(Stream(rate, early=True), audio, [9001]) == events
    batch = StreamBatch(2, rate, early=True)
    assert of_row(run(batch, np.stack([audio[::-1], audio]), [777]), 1) == events


def test_an_onset_that_is_open_survives_a_pickle_and_is_cancelled_by_the_end():
    audio, stream = short_scene(), Stream(early=True, min_speech=5.0, min_silence=0.4)
    assert [event.kind for event in stream.push(audio[:24000])][-1] == "onset"
    assert pickle.loads(pickle.dumps(stream)).flush() == [("cancel", 1.5)]


@pytest.mark.parametrize("size", [320, 5001])
def test_echo_under_the_floor_gives_no_onset(size):
    audio = talk_and_echo()
    everything = run(Stream(early=True), audio, [size])
    events = run(Stream(early=True, min_level=-40), audio, [size])
    assert is_well_formed(event.kind for event in events)
    assert events[-1].time < len(audio) / 32000 < everything[-1].time
    plain = [event for event in events if event.kind in ("start", "end")]
    assert plain == offline(audio, 16000, detector="hybrid-live", min_level=-40)
    onsets = [own[own.index(plain[0]) - 1].time for own in (events, everything)]
    assert onsets[0] == pytest.approx(onsets[1], abs=0.1)
    assert events == run(Stream(early=True, min_level=-40), audio, [1234])
