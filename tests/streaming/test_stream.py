import functools
import math
import os
import tracemalloc

import numpy as np
import psutil
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepd
from tests.streaming.streams import (
    NAMES,
    STEADY,
    chunked,
    load,
    of_row,
    offline,
    run,
    short_scene,
    untrained,
)
from torchepd import kernels
from torchepd.kernels.llvm import compiler, loading
from torchepd.streaming import Stream, StreamBatch
from torchepd.streaming.step import Step, shared_step


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=12)
@given(
    rate=st.sampled_from([16000, 8000, 44100, 48000, 11025]),
    sizes=st.lists(st.sampled_from([0, 1, 159]) | st.integers(2, 30000), max_size=6),
    kept=st.floats(0.5, 1.0),
    options=st.fixed_dictionaries(
        {},
        optional={
            "threshold": st.floats(0.2, 0.8),
            "min_speech": st.floats(0, 0.5),
            "min_silence": st.floats(0, 1),
            "pad": st.floats(0, 0.5),
            "pad_end": st.floats(0, 0.5),
            "max_speech": st.floats(0.2, 1.5),
        },
    ),
)
def test_any_chunking_gives_the_offline_events(name, rate, sizes, kept, options):
    audio = short_scene(len(sizes), rate)
    audio = audio[: int(kept * len(audio))]
    events = run(Stream(rate, detector=load(name), **options), audio, [*sizes, 1001])
    assert events == offline(audio, rate, detector=load(name), **options) != []


def stepped(detector, audio, sizes, copy_at=None):
    """The probabilities that a step gives; before the chunk `copy_at`, its state is copied."""
    step = Step(detector, 16000)
    state, parts = step.initial_state(len(audio)), []
    for count, chunk in enumerate(chunked(audio, sizes)):
        probs, _, state = step(chunk, [x.clone() for x in state] if count == copy_at else state)
        parts.append(probs)
    return torch.cat([*parts, step.finish(state)[0]], 1)


@pytest.mark.parametrize(
    ("batch", "settings"),
    [
        (3, {"stride": 4, "spectra": 2, "delay": 2, "lag": 2, "width": 70, "layers": [[2, 3]]}),
        (2, {"early": True}),
        (3, {"patterns": 32, "width": 80}),
        (2, {"patterns": 16, "stride": 4, "spectra": 2, "layers": [[2, 3]]}),
        (2, {"patterns": 5}),
        (2, {"stride": 1, "delay": 0, "lag": 0, "width": 8}),
        (2, {"stride": 3, "delay": 1, "lag": 5, "width": 16, "layers": [[1, 1], [4, 7]]}),
        (200, {"width": 16}),
    ],
)
def test_step_gives_the_offline_probabilities_for_any_settings(batch, settings, device):
    detector = untrained(**settings)
    for layer in detector.network.layers:
        layer.bias.normal_(0, 0.2)
    audio = torch.randn(batch, 14003) * torch.rand(batch, 1) * torch.linspace(0, 9, 14003).sin()
    audio[0, 3000:6000], audio[1, :5000] = 0.0, 0.25
    audio = audio.to(device)
    streamed = stepped(detector.to(device), audio, [700, 3, 1500, 100, 330, 6000])
    tolerance = 1e-4 if device.type == "cpu" else 1e-2
    torch.testing.assert_close(streamed, detector(audio).probs, atol=tolerance, rtol=0)


@pytest.mark.parametrize("compiled", [False, True])
def test_many_streams_keep_their_past_through_any_chunks_and_a_copy(compiled, monkeypatch):
    monkeypatch.setattr(kernels, "enabled", compiled)
    detector = untrained(width=64, layers=[[3, 4]])
    audio = torch.randn(40, 24000) * torch.linspace(0, 20, 24000).sin()
    streamed = stepped(detector, audio, [320, 700, 512, 512, 512, 512, 3000, 2560], copy_at=11)
    torch.testing.assert_close(streamed, detector(audio).probs, atol=1e-4, rtol=0)


@pytest.mark.parametrize("rate", [16000, 8000, 48000])
def test_hybrid_live_looks_at_most_100_ms_ahead_in_all(rate):
    step = Step(load("hybrid-live"), rate)
    state, settled, size = step.initial_state(1), 0, rate // 1000
    for count, chunk in enumerate(torch.randn(1, rate // 2).split(size, 1), 1):
        oldest_open_end = (settled + 1) / step.frame_rate
        assert count * size / rate - oldest_open_end <= 0.1
        settled += step(chunk, state)[0].shape[1]


@torch.jit.optimized_execution(False)
def test_a_stream_opens_in_a_program_that_turned_the_optimiser_off():
    audio = short_scene(rate=12000)
    events = run(Stream(12000), audio, [4000])
    assert events and events == offline(audio, 12000, detector="hybrid-live")


def test_offline_frames_ignore_what_comes_100_ms_later():
    detector, audio = load("hybrid-live"), torch.from_numpy(short_scene()).repeat(3, 1)
    audio[1, 16000:], audio[2, 16160:] = 0.0, 0.5
    probs = detector(audio).probs
    assert detector.look_ahead <= 1600
    torch.testing.assert_close(probs[1, :90], probs[0, :90])
    torch.testing.assert_close(probs[2, :91], probs[0, :91])


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_gives_each_row_its_own_events(name, device):
    rows = np.stack([short_scene(seed, 8000)[:20000] * 0.3**seed for seed in range(3)])
    detector = torchepd.load(name).to(device)
    events = run(StreamBatch(3, 8000, detector=detector, max_speech=0.6), rows, [400])
    for row, audio in enumerate(rows):
        assert of_row(events, row) == offline(audio, 8000, detector=detector, max_speech=0.6) != []


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
def test_a_bad_sample_in_one_row_harms_no_stream(name, bad, any_device):
    rows = np.stack([short_scene(seed, 8000)[:16000] for seed in range(2)])
    batch = StreamBatch(2, 8000, detector=torchepd.load(name).to(any_device))
    events = batch.push(rows[:, :9000])
    spoiled = torch.tensor(rows[:, 9000:9400])
    spoiled[1, 7] = bad
    for chunks in (spoiled, spoiled.to(any_device)):
        with pytest.raises(ValueError, match=r"NaN or infinity \(row 1\)"):
            batch.push(chunks)
    events += batch.push(rows[:, 9000:]) + batch.flush(1) + batch.flush()
    for row, audio in enumerate(rows):
        assert of_row(events, row) == offline(audio, 8000, detector=load(name)) != []


def test_float64_chunks_reach_a_device_that_has_no_such_type(simulated):
    rows = short_scene(rate=8000)[None, :16000].astype(np.float64)
    simulated.float64 = False
    batch = StreamBatch(1, 8000, detector=torchepd.load("hybrid-live").to(simulated.device))
    events = run(batch, rows, [9000])
    assert [event for _, event in events] == offline(rows[0], 8000, detector="hybrid-live")


def against_speech(detector):
    return 100.0 * (torch.arange(detector.network.head.out_features) % 3 == 0)


def test_streams_share_a_step_only_while_their_weights_are_equal():
    detector, audio = torchepd.load("hybrid-live"), short_scene()
    assert run(Stream(detector=detector), audio, [9000])
    detector.network.head.bias.sub_(against_speech(detector))
    assert run(Stream(detector=detector), audio, [9000]) == []


@torch.no_grad()
def test_a_detector_on_another_device_shares_no_step(monkeypatch):
    monkeypatch.setattr("torchepd.streaming.step._warm_step", lambda detector, _: detector)
    detector = torchepd.load("hybrid-live").to("meta")  # plain tensors, as a real GPU's are
    assert shared_step(detector, 16000) is detector


@pytest.mark.skipif(not kernels.enabled, reason="kernels are turned off")
def test_the_kernel_takes_a_running_streams_chunks(monkeypatch):
    audio, stream = short_scene(rate=48000), Stream(48000)
    events = stream.push(audio[:12000])
    with monkeypatch.context() as patch:
        patch.delattr(torch.fft, "rfft")
        events += [
            event for chunk in chunked(audio[12000:], [1536]) for event in stream.push(chunk)
        ]
    assert events + stream.flush() == offline(audio, 48000, detector="hybrid-live")


@pytest.mark.parametrize("lanes", [4, 8])
def test_the_kernel_on_processors_with_shorter_vectors(lanes, monkeypatch):
    detector = untrained(width=40, layers=[[3, 2]])
    audio = torch.randn(3, 6000) * torch.linspace(0, 9, 6000).sin()
    expected = detector(audio).probs
    monkeypatch.setattr(compiler, "lanes", lambda: lanes)
    monkeypatch.setattr(loading, "loaded", {})
    torch.testing.assert_close(stepped(detector, audio, [1000]), expected, atol=1e-4, rtol=0)


def test_a_hook_holds_in_its_own_stream_and_in_no_other():
    detector, audio = torchepd.load("hybrid-live"), short_scene()
    assert run(Stream(), audio, [9000])
    never = against_speech(detector)
    detector.network.head.register_forward_hook(lambda _, __, scores: scores - never)
    assert run(Stream(detector=detector), audio, [9000]) == []
    assert run(Stream(), audio, [9000])


@pytest.mark.parametrize("name", NAMES)
def test_one_row_can_end_and_begin_again_while_the_others_run(name):
    first, second = short_scene(1)[:23457], short_scene(2)
    other = np.resize(short_scene(3), len(first) + len(second))
    batch = StreamBatch(2, detector=load(name), **STEADY)
    early = batch.push(np.stack([first, other[: len(first)]])) + batch.flush(0)
    late = batch.push(np.stack([second, other[len(first) :]])) + batch.flush()
    expected = functools.partial(offline, rate=16000, detector=load(name), **STEADY)
    assert [e for row, e in early if row == 0] == expected(first)
    assert [e for row, e in early + late if row == 1] == expected(other)
    times = [time for _, time in expected(second)]
    assert [e.time for row, e in late if row == 0] == pytest.approx(times, abs=0.06)


def test_every_kind_of_chunk_is_heard_alike_and_flush_starts_anew():
    pcm = (short_scene() * 32768).astype(np.int16)
    stream = Stream()
    expected = run(stream, pcm / 32768.0, [9000])
    assert expected
    assert stream.flush() == []
    tensor = torch.from_numpy(pcm / 32768.0).float().requires_grad_()
    for audio in (pcm, pcm.astype(">i2"), pcm.astype(np.int32) << 16, np.stack([pcm, pcm]), tensor):
        assert run(stream, audio, [9000]) == expected
    with torch.autocast("cpu"):
        assert stream.push(pcm.tobytes()) + stream.flush() == expected


def test_the_callers_buffer_may_be_reused():
    audio, buffer, events = short_scene(rate=48000)[: 480 * 250], np.empty(480, np.float32), []
    stream = Stream(48000)
    for chunk in chunked(audio, [480]):
        buffer[:] = chunk
        events += stream.push(buffer)
    assert events + stream.flush() == offline(audio, 48000, detector="hybrid-live")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("audio", [np.zeros(0), np.zeros(20000), np.full(20000, 0.3), np.ones(9)])
def test_silence_gives_no_events(name, audio):
    assert run(Stream(detector=load(name)), audio, [4000]) == []


def test_a_bad_chunk_is_refused_and_does_no_harm():
    audio, stream = short_scene(), Stream()
    events = stream.push(audio[:20000])
    for bad, cause in [
        (np.array([0.0, math.nan]), "^audio holds NaN"),
        (np.array([math.inf]), "infinity"),
        (np.zeros((512, 64)), "channels, time"),
        (np.zeros(5, bool), "floating point or integer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            stream.push(bad)
    events += stream.push(audio[20000:]) + stream.flush()
    assert events == offline(audio, 16000, detector="hybrid-live")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Stream(0), "sample rate"),
        (lambda: Stream(detector="energy"), "use hybrid-live"),
        (lambda: Stream(pad=-1), "pad"),
        (lambda: Stream(min_level=40), "below 0 dBFS"),
        (lambda: Stream(encoding="mp3"), "unknown encoding"),
        (lambda: Stream(channels=0), "channels"),
        (lambda: Stream(keep_audio=True, pre_roll=-1), "pre_roll"),
        (lambda: Stream(keep_audio=True, max_speech=math.inf), "max_speech must be finite"),
        (lambda: StreamBatch(0), "size"),
        (lambda: StreamBatch(2).push(np.zeros((3, 9))), r"\(2, time\)"),
        (lambda: StreamBatch(2).flush(2), "row"),
    ],
)
def test_wrong_usage_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def repeating(seconds=5, rate=8000):
    return np.pad(short_scene(rate=rate), (0, seconds * rate), "wrap")[: seconds * rate]


def frames_since(events, seconds):
    return [(kind, round((time - seconds) * 16000)) for kind, time in events]


def test_memory_is_flat():
    audio, stream = repeating(), Stream(8000, max_speech=1.0)

    def state_bytes():
        return sum(part.untyped_storage().nbytes() for part in stream._batch._state)

    def play(times):
        for chunk in np.split(audio, 20) * times:
            stream.push(chunk)
        return state_bytes(), tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = play(2), play(16)
    finally:
        tracemalloc.stop()
    assert late[0] <= early[0] + 4000
    assert late[1] <= early[1] + 20000


@pytest.mark.parametrize("name", NAMES)
def test_times_are_exact_once_the_counters_stand_at_100_hours(name):
    audio, skipped = repeating(), 360_000
    stream, aged = Stream(8000, detector=load(name)), Stream(8000, detector=load(name))
    for each in (stream, aged):
        each.push(np.pad(audio, (0, 8000)))
    batch = aged._batch
    batch._state[-1] = batch._state[-1] + skipped * 8000
    batch._received += skipped * 8000
    batch._tracker._frames += skipped * 100
    expected = frames_since(run(stream, audio, [3000]), 0)
    assert expected
    assert frames_since(run(aged, audio, [3000]), skipped) == expected


@pytest.mark.skipif(
    not os.environ.get("TORCHEPD_LONG"), reason="set TORCHEPD_LONG=1: takes minutes"
)
def test_ten_hours():
    audio, stream, process = repeating(), Stream(8000, max_speech=10.0), psutil.Process()
    for turn in range(7200):
        events = frames_since(stream.push(audio[:17001]) + stream.push(audio[17001:]), 5 * turn)
        if turn == 120:
            expected, memory = events, process.memory_info().rss
        assert turn <= 120 or events == expected
    growth = process.memory_info().rss - memory
    print(f"{len(expected)} events a turn; resident memory grew by {growth} bytes")
    assert expected
    assert growth < 2e6
