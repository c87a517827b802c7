"""What a voice agent asks of a stream."""

import copy
import io
import math
import pickle

import cffi
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.streaming.streams import NAMES, STEADY, chunked, load, offline, run, short_scene
from torchepd.streaming import Stream, StreamBatch
from torchepd.streaming.pcm import G711

AUDIO = short_scene(rate=8000)
PCM = (AUDIO * 32768).astype("<i2")
SUBTYPES = {"mulaw": "ULAW", "alaw": "ALAW"}


def raw(encoding):
    return {"samplerate": 8000, "format": "RAW", "subtype": SUBTYPES[encoding]}


def decoded(data, encoding):
    return soundfile.read(io.BytesIO(data), channels=1, dtype="float32", **raw(encoding))[0]


def in_packets(stream, data, sizes):
    packets = chunked(np.frombuffer(data, np.uint8), sizes)
    return [e for packet in packets for e in stream.push(packet.tobytes())] + stream.flush()


def expected(audio=PCM, **options):
    events = offline(audio, 8000, detector=load("hybrid-live"), **options)
    assert events
    return events


@pytest.mark.parametrize("encoding", SUBTYPES)
def test_every_g711_code_means_what_it_means_to_libsndfile(encoding):
    np.testing.assert_array_equal(G711[encoding], decoded(bytes(range(256)), encoding))


@pytest.mark.parametrize(("encoding", "silence"), [("mulaw", b"\xff"), ("alaw", b"\xd5")])
def test_g711_as_bytes_arrays_and_batches(encoding, silence):
    soundfile.write(file := io.BytesIO(), PCM, **raw(encoding))
    codes, stream = np.frombuffer(file.getvalue(), np.uint8), Stream(encoding=encoding)
    events = expected(decoded(file.getvalue(), encoding))
    assert in_packets(stream, file.getvalue(), [160]) == events
    for form in (codes, codes.view(np.int8), torch.tensor(codes), np.stack([codes, codes])):
        assert run(stream, form, [4000]) == events
    rows = np.stack([np.frombuffer(silence * len(codes), np.uint8), codes])
    assert run(StreamBatch(2, encoding=encoding), rows, [4000]) == [(1, e) for e in events]


@settings(max_examples=8)
@given(st.lists(st.integers(0, 9), max_size=4), st.sampled_from([1, 2, 3]), st.booleans())
def test_packets_may_split_samples(sizes, channels, floats):
    samples = np.repeat(PCM / np.float32(32768) if floats else PCM, channels)
    stream = Stream(8000, encoding="f32le" if floats else "s16le", channels=channels)
    assert stream.push(b"\x7f") + stream.flush() == []  # no part of it reaches the next stream
    assert in_packets(stream, samples.tobytes(), [*sizes, 4001]) == expected()


@pytest.mark.parametrize("sizes", [[480], [16, 4000], [4000, 2, 1, 0, 8, 32]])
def test_a_microphones_blocks_are_time_even_when_short(sizes):
    stream = Stream(8000)
    events = [e for block in chunked(PCM, sizes) for e in stream.push(block[:, None])]
    assert events + stream.flush() == expected()


@pytest.mark.parametrize(
    ("channels", "sizes"), [(1, [480]), (1, [16, 1, 2, 0, 3, 4000]), (2, [4, 1, 2, 4000])]
)
def test_stereo_blocks_are_time_first_even_when_short(channels, sizes):
    stream, stereo = Stream(8000, channels=channels), np.stack([PCM, 0 * PCM], 1)
    events = [e for block in chunked(stereo.T, sizes) for e in stream.push(block.T)]
    assert events + stream.flush() == expected(stereo)


def test_a_raw_streams_buffer_is_bytes_and_a_list_is_refused():
    stream = Stream(8000)
    assert (
        stream.push(cffi.FFI().buffer(cffi.FFI().from_buffer(PCM))) + stream.flush() == expected()
    )
    with pytest.raises(TypeError, match="not list"):
        stream.push([0, 1])


@pytest.mark.parametrize(("channels", "sizes"), [(2, [1, 1, 500]), (12, [500, 1, 1])])
def test_one_sample_of_several_channels_is_still_one_sample(channels, sizes):
    assert run(Stream(8000), np.tile(PCM, (channels, 1)), sizes) == expected()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "change",
    [
        {"threshold": 0.999},
        {"min_speech": 0.7},
        {"min_silence": 2},
        {"pad": 0.2},
        {"pad_end": 0.2},
        {"max_speech": 0.4},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_option_set_in_the_opening_pause_holds_for_all_speech(name, change):
    wanted = offline(AUDIO, 8000, detector=load(name), **change)
    assert wanted != offline(AUDIO, 8000, detector=load(name))
    stream, batch = Stream(8000, detector=load(name)), StreamBatch(2, 8000, detector=load(name))
    rows, [(option, value)] = np.stack([AUDIO, AUDIO]), change.items()
    assert stream.push(AUDIO[:4000]) + batch.push(rows[:, :4000]) == []
    for each in (stream, batch):
        setattr(each, option, value)
        assert getattr(each, option) == value != getattr(load(name), option)
    assert run(stream, AUDIO[4000:], [4000]) == wanted
    assert [e for row, e in run(batch, rows[:, 4000:], [4000]) if row == 1] == wanted
    assert run(stream, AUDIO, [9000]) == wanted


def test_a_shorter_min_silence_ends_the_segment_that_is_waiting():
    stream, events = Stream(8000, min_silence=60), expected(min_silence=60)
    assert stream.push(AUDIO) == events[:1]
    stream.min_silence = 0.1
    assert stream.push(AUDIO[:160]) == events[1:]


def test_a_limit_set_during_speech_cuts_what_is_already_too_long():
    stream = Stream(8000, min_silence=60)
    events = stream.push(AUDIO[:16000])
    stream.max_speech = 0.3
    times = np.array([time for _, time in events + run(stream, AUDIO[16000:])])
    assert [times[0], times[-1]] == [time for _, time in expected(min_silence=60)]
    assert 0 < np.diff(times).min() <= np.diff(times).max() <= 0.3 + 1e-9


def test_a_setting_that_cannot_hold_is_refused():
    stream = Stream(8000, keep_audio=True)
    for name, value, error in [
        ("threshold", 1.0, ValueError),
        ("pad", math.nan, ValueError),
        ("min_silence", math.inf, ValueError),
        ("min_speech", "1", TypeError),
        ("sample_rate", 16000, AttributeError),
        ("encoding", "alaw", AttributeError),
    ]:
        with pytest.raises(error, match=name):
            setattr(stream, name, value)
    assert run(stream, PCM, [9000]) == expected()


def test_the_probability_is_that_of_the_latest_frame_judged():
    detector, audio = load("hybrid-live"), torch.from_numpy(short_scene())
    probs, stream, batch = detector(audio[None]).probs[0], Stream(), StreamBatch(2)
    assert stream.probability == 0.0
    in_speech = 1600 * (int(probs[::10].argmax()) + 1)
    for count, chunk in enumerate(audio[:in_speech].split(1600), 1):
        stream.push(chunk)
        batch.push(torch.stack([chunk, chunk]))
        wanted = pytest.approx(float(probs[10 * count - 10]), abs=1e-4)
        assert stream.probability == wanted == batch.probabilities[1]
    batch.flush(0)
    assert stream.probability > 0.5 and batch.probabilities.tolist() == [0.0, wanted]
    stream.flush()
    assert stream.probability == 0.0


@settings(max_examples=10)
@given(
    st.sampled_from([8000, 44100]),
    st.lists(st.integers(300, 40000), min_size=1, max_size=3),
    st.sampled_from([0.0, 0.3, 5.0]),
    st.fixed_dictionaries({}, optional={"max_speech": st.just(0.5), "pad": st.floats(0, 0.6)}),
)
def test_utterances_hold_the_audio_from_the_pre_roll_to_the_end(rate, sizes, pre_roll, options):
    audio = short_scene(rate=rate)[: -int(0.8 * rate)]
    stream, utterances = Stream(rate, keep_audio=True, pre_roll=pre_roll, **options), []
    for chunk in [*chunked(audio, sizes), None]:
        events = stream.flush() if chunk is None else stream.push(chunk)
        assert len(stream.utterances) == sum(kind == "end" for kind, _ in events)
        utterances += stream.utterances
    times = [time for _, time in offline(audio, rate, detector=load("hybrid-live"), **options)]
    assert times
    last = 0
    for utterance, start, end in zip(utterances, times[::2], times[1::2], strict=True):
        first, last = max(round((start - pre_roll) * rate), last), round(end * rate)
        assert (utterance.start, utterance.end) == (first / rate, last / rate)
        np.testing.assert_array_equal(utterance.audio, audio[first:last])


@pytest.mark.parametrize("speaking", [False, True])
def test_kept_audio_is_bounded_though_nobody_collects_it(speaking):
    stream = Stream(8000, keep_audio=True, min_silence=3)
    for _ in range(100 * 8000 // len(AUDIO)):
        stream.push(AUDIO * speaking)
        assert len(stream._recorder._kept) <= 4 * 8000 * (34 if speaking else 0.5)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_or_copied_stream_goes_on_where_it_was(name):
    data, cut = PCM.tobytes(), 24001
    stream = Stream(8000, detector=load(name), keep_audio=True, **STEADY)
    stream.max_speech = 0.6
    early = stream.push(data[:cut])
    assert early[-1].kind == "start"
    twins = [pickle.loads(pickle.dumps(stream)), copy.deepcopy(stream)]
    assert all(twin.probability == stream.probability for twin in twins)
    heard = []
    for each in (stream, *twins):
        each.pad = each.pad
        late = each.push(data[cut:])
        heard.append(np.concatenate([utterance.audio for utterance in each.utterances]))
        assert early + late + each.flush() == offline(
            PCM, 8000, detector=name, max_speech=0.6, **STEADY
        )
    np.testing.assert_array_equal(heard[1:], [heard[0]] * 2)


def test_a_pickled_batch_can_end_a_row():
    rows, batch = np.stack([AUDIO, AUDIO]), StreamBatch(2, 8000)
    events = batch.push(rows[:, :12000])
    batch = pickle.loads(pickle.dumps(batch))
    events += batch.flush(0)
    assert [e for row, e in events if row == 0] == expected(AUDIO[:12000])
    events += run(batch, rows[:, 12000:], [9000])
    assert [e for row, e in events if row == 1] == expected(AUDIO)


def test_the_open_utterance_grows_into_the_one_that_ends():
    stream, heard, checked = Stream(8000, keep_audio=True), np.zeros(0, np.float32), 0
    is_open, received = False, 0
    for chunk in chunked(AUDIO, [400]):
        received += len(chunk)
        for event in stream.push(chunk):
            is_open = event.kind == "start"
        for utterance in stream.utterances:
            np.testing.assert_array_equal(heard[: len(utterance.audio)], utterance.audio)
            heard, checked = heard[:0], checked + 1
        so_far = stream.open_utterance
        assert (so_far is not None) == is_open
        if so_far:
            heard = np.concatenate([heard, so_far.audio[len(heard) :]])
            np.testing.assert_array_equal(heard, AUDIO[round(so_far.start * 8000) : received])
            assert so_far.end == received / 8000
    assert checked >= 2
    with pytest.raises(ValueError, match="keep_audio"):
        _ = Stream().open_utterance


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("waiting", [0, 1, 3])
def test_refused_bytes_leave_the_stream_as_it_was(channels, waiting):
    data = np.repeat(AUDIO, channels).astype("<f4").tobytes()
    stream, cut = Stream(8000, encoding="f32le", channels=channels), 8000 + waiting
    events = stream.push(data[:cut])
    with pytest.raises(ValueError, match="NaN"):
        stream.push(b"\xff" * 402)
    assert events + stream.push(data[cut:]) + stream.flush() == expected(AUDIO)


def test_a_refused_chunk_tells_nothing_of_the_channels():
    stream = Stream(8000)
    with pytest.raises(ValueError, match="NaN"):
        stream.push(np.full((500, 3), np.nan))
    assert stream.push(np.tile(PCM[:3], (2, 1))) == []
    assert run(stream, PCM[3:], [9000]) == expected()


@pytest.mark.parametrize("size", [160, 10**6])
def test_channels_that_cancel_each_other_out_warn_once(size):
    opposed = np.stack([AUDIO + 0.1, 0.1 - 0.9 * AUDIO])
    with pytest.warns(UserWarning, match="cancel each other out") as caught:
        run(Stream(8000), opposed, [size])
    assert [warning.filename.endswith("streams.py") for warning in caught] == [True]


@pytest.mark.filterwarnings("error")
def test_channels_that_are_merely_unlike_do_not_warn():
    silence = 0 * AUDIO
    for rows in ([AUDIO, *[silence] * 7], [AUDIO, AUDIO[::-1]], [silence + 0.3, silence - 0.3]):
        run(Stream(8000), np.stack(rows), [9000])
