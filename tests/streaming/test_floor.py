"""`min_level` in streams."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.streaming.streams import NAMES, chunked, load, of_row, offline, run, short_scene
from torchepd.inference.configure import with_options
from torchepd.streaming import Stream, StreamBatch


def talk_and_echo(rate=16000):
    talk = short_scene(rate=rate, snr=40)
    return np.concatenate([talk, talk / 30]) * (0.05 / talk.std())


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=10)
@given(
    st.sampled_from([16000, 8000]),
    st.lists(st.integers(0, 9000), max_size=3),
    st.floats(-55, -18),
    st.fixed_dictionaries({}, optional={"max_speech": st.just(0.7), "min_silence": st.just(1.0)}),
)
def test_any_chunking_gives_the_offline_events(name, rate, sizes, level, options):
    audio, detector = talk_and_echo(rate) + 0.1, with_options(load(name), min_level=level)
    events = run(Stream(rate, detector=detector, **options), audio, [*sizes, 1501])
    assert events == offline(audio, rate, detector=detector, **options) != []


def test_echo_is_left_out_and_loud_speech_comes_no_later():
    def arrivals(stream):
        return [
            (at, e) for at, chunk in enumerate(chunked(audio, [320])) for e in stream.push(chunk)
        ]

    audio = talk_and_echo()
    everything = arrivals(Stream())
    near = [(at, event) for at, event in everything if at * 320 < len(audio) / 2]
    assert 0 < len(near) < len(everything)
    assert arrivals(Stream(min_level=-40)) == near


def test_it_can_be_set_lifted_and_pickled_during_a_call():
    audio, stream = talk_and_echo(), Stream()
    events = stream.push(audio[:4001])
    stream.min_level = -40
    events += stream.push(audio[4001:-20000])
    stream = pickle.loads(pickle.dumps(stream))
    events += run(stream, audio[-20000:])
    assert events == offline(audio, 16000, detector="hybrid-live", min_level=-40)
    stream.min_level = None
    assert run(stream, audio, [9000]) == offline(audio, 16000, detector="hybrid-live") != events


def test_a_row_can_end_while_frames_wait():
    audio = talk_and_echo()
    rows, batch, cut = np.stack([audio, audio[::-1]]), StreamBatch(2, min_level=-30), 24000
    expected = partial(offline, rate=16000, detector="hybrid-live", min_level=-30)
    events = batch.push(rows[:, :cut]) + batch.flush(0)
    assert of_row(events, 0) == expected(audio[:cut]) != []
    events += run(batch, rows[:, cut:], [3000])
    assert of_row(events, 1) == expected(rows[1]) != []
