"""Chunks for a recogniser or a synthesiser, and the floor on the level."""

import itertools

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepd
from tests.helpers import padded
from tests.recordings import rows as parsed
from tests.recordings import torchepd as command
from tests.recordings import write
from tests.speech import scene, utterance
from torchepd.batch import detect_files
from torchepd.dsp.level import near_level
from torchepd.inference import blocks
from torchepd.inference.configure import with_options
from torchepd.segments.chunks import to_chunks

RATE, HOP = 16000, 160


def chunked(spans, duration, longest, shortest=0.0, probs=None):
    """In seconds."""
    found = torch.tensor([[0, round(a * RATE), round(b * RATE)] for a, b in spans]).view(-1, 3)
    length = round(duration * RATE)
    probs = torch.ones(1, length // HOP + 1) if probs is None else probs
    chunks = to_chunks(found.long(), probs, torch.tensor([length]), HOP, RATE, longest, shortest)
    return [(start / RATE, end / RATE) for _, start, end in chunks.tolist()]


def laid_out(steps):
    """Spans from pairs of a pause and a length."""
    edges = list(itertools.accumulate(itertools.chain.from_iterable(steps)))
    return [(round(a, 2), round(b, 2)) for a, b in zip(edges[::2], edges[1::2], strict=True)]


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.floats(0.02, 5), st.floats(0.05, 40)), max_size=12),
    st.sampled_from([(0.5, 0.0), (0.5, 0.5), (2.0, 1.0), (15.0, 2.0), (30.0, 0.0), (15.0, 14.0)]),
    st.integers(0, 9),
)
def test_chunks_are_apart_within_the_limit_and_hold_all_speech(steps, limits, seed):
    spans = laid_out(steps)
    duration = max([0.0, *(end for _, end in spans)]) + 0.1
    probs = torch.rand(1, int(duration * 100) + 2, generator=torch.Generator().manual_seed(seed))
    chunks = chunked(spans, duration, *limits, probs)
    edges = [edge for chunk in chunks for edge in chunk]
    assert edges == sorted(set(edges)) and all(0 <= edge <= duration + 1e-4 for edge in edges)
    assert all(end - start <= limits[0] + 1e-9 for start, end in chunks)
    for start, end in spans:
        parts = [min(b, end) - max(a, start) for a, b in chunks if a < end and b > start]
        assert sum(parts) + (len(parts) - 1) / RATE == pytest.approx(end - start, abs=1e-6)
        assert len(parts) == 1 or end - start > limits[0]
    assert all(any(a < end and b > start for start, end in spans) for a, b in chunks)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.floats(0.1, 0.6), st.floats(0.2, 6)), min_size=1, max_size=8))
def test_no_chunk_is_short_where_some_grouping_avoids_it(steps):
    spans = laid_out(steps)

    def fits(cuts):
        runs = itertools.pairwise([0, *itertools.compress(range(1, len(spans)), cuts), len(spans)])
        return all(4.001 < spans[last - 1][1] - spans[first][0] < 9 for first, last in runs)

    if any(map(fits, itertools.product([0, 1], repeat=len(spans) - 1))):
        assert all(b - a >= 4 for a, b in chunked(spans, spans[-1][1], 9.0, 4.0))


def test_the_cut_goes_to_the_longest_pause_not_the_last_that_fits():
    spans = laid_out([(0.5, 8), (0.3, 8), (1.2, 8), (0.3, 8), (0.3, 8)])
    assert chunked(spans, 45, 30.0) == [(0.5, 16.8), (18.0, 42.6)]
    assert chunked(spans, 45, 60.0) == [(0.5, 42.6)]


def test_a_long_pause_is_left_out_and_a_lone_word_gains_silence():
    chunks = chunked([(0.2, 0.7), (10, 10.5), (20, 25)], 25, 30.0, 2.0)
    np.testing.assert_allclose(chunks, [(0, 2), (9.25, 11.25), (20, 25)], atol=1e-3)
    assert chunked([(0.2, 0.7)], 1, 30.0, 2.0) == [(0.0, 1.0)]


def test_unbroken_speech_is_cut_at_its_dips():
    probs = torch.full([1, 4000], 0.999)
    probs[0, 1200:1211], probs[0, 2600:2611], probs[0, 700] = 0.1, 0.3, 0.0
    assert [start for start, _ in chunked([(0, 40)], 40, 15.0, 2.0, probs)] == [0, 12.05, 26.05]


def test_a_scripted_batch_gives_each_rows_own_chunks():
    detector = with_options(torchepd.load("energy"), min_level=-50, max_chunk=5, min_chunk=2)
    rows = [torch.from_numpy(scene(seed)[0]) for seed in (0, 1)] + [torch.zeros(9000)]
    found = torch.jit.script(detector).segments(*padded(rows))
    assert 4 <= len(found) <= 6
    for index, row in enumerate(rows):
        assert torch.equal(found[found[:, 0] == index, 1:], detector.segments(row[None])[:, 1:])


def test_the_level_is_the_rms_in_dbfs_whatever_the_offset():
    time = torch.arange(3 * RATE + 77) / RATE
    tone = 0.01 * 2**0.5 * torch.sin(2 * torch.pi * 500 * time) * ((time >= 1) & (time < 2))
    audio, lengths = (tone + 0.3)[None], torch.tensor([len(time)])
    assert not near_level(audio, lengths, HOP, RATE, -39.9).any()
    frames = near_level(audio, lengths, HOP, RATE, -40.1)[0].nonzero()
    assert (frames.min(), frames.max(), len(frames)) == (80, 219, 140)


def near_and_far():
    """A talker at -26 dBFS from 1 s, then the same words at -50."""
    words, pause = utterance(), np.zeros(RATE, np.float32)
    words = 0.05 * words / words.std()
    audio = np.concatenate([pause, words, pause, words / 16, pause])
    return torch.from_numpy(audio + np.random.default_rng(0).normal(0, 5e-5, len(audio))).float()


def test_a_floor_leaves_out_the_distant_talker_and_none_of_the_near_one():
    detector, audio = torchepd.load(), near_and_far()[None]
    everything = detector.segments(audio)
    near = everything[everything[:, 1] < audio.shape[1] // 2]
    assert 0 < len(near) < len(everything)
    floored = with_options(detector, min_level=-35)
    torch.testing.assert_close(floored.segments(audio), near, atol=800, rtol=0)
    assert torch.equal(floored.segments((audio * 32768).short()), floored.segments(audio))
    assert torch.equal(detector.segments(audio), everything)


@pytest.mark.parametrize("name", ["hybrid", "hybrid-live", "discrete-hmm"])
def test_a_floor_gives_the_same_in_blocks(name):
    detector = with_options(torchepd.load(name), min_level=-24)
    audio = near_and_far().repeat(6)[None]
    found, _ = blocks.detect_frames(detector, audio.split(30_000, 1), block=50_000)
    assert found.speech.any() and torch.equal(found.speech, detector(audio).speech)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_level": 40}, "below 0 dBFS"),
        ({"min_level": float("nan")}, "below 0 dBFS"),
        ({"max_chunk": 0.1}, "max_chunk must"),
        ({"max_chunk": 5, "min_chunk": 6}, "min_chunk must"),
        ({"min_chunk": 2}, "needs a max_chunk"),
    ],
)
def test_wrong_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        with_options(torchepd.load("energy"), **options)


def test_python_and_the_commands_give_the_same_chunks(tmp_path, capsys):
    path = write(tmp_path / "talk.wav", np.tile(scene(0, 22050)[0], 3), 22050)
    options = {"detector": "energy", "max_chunk": 6, "min_chunk": 2}
    chunks = [chunk[:2] for chunk in torchepd.detect(path, **options)]
    assert all(2 <= end - start <= 6 for start, end in chunks)
    assert len(torchepd.detect(path, detector="energy")) > len(chunks) > 3
    [result] = detect_files(path, **options)
    np.testing.assert_allclose([chunk[:2] for chunk in result.segments], chunks)
    flags = [path, "--max-chunk", 6, "--min-chunk", 2]
    assert command("detect", *flags) == 0
    np.testing.assert_allclose(parsed(capsys.readouterr().out)[0]["segments"], chunks)
    assert command("split", *flags, "-o", tmp_path / "out") == 0
    written = [soundfile.info(file).duration for file in sorted(tmp_path.glob("out/*.wav"))]
    np.testing.assert_allclose(written, [end - start for start, end in chunks], atol=1e-4)
    assert command("detect", path, "--min-chunk", 2) == 2


def test_python_and_the_commands_apply_the_same_floor(tmp_path, capsys):
    path = write(tmp_path / "talk.wav", near_and_far().numpy())
    near = [segment[:2] for segment in torchepd.detect(path, min_level=-35)]
    assert near[-1][1] < soundfile.info(path).duration / 2 < torchepd.detect(path)[-1].end
    assert command("detect", path, "--min-level", -35, detector="hybrid") == 0
    np.testing.assert_allclose(parsed(capsys.readouterr().out)[0]["segments"], near, atol=0.02)
    assert command("trim", path, "--min-level", 35, "-o", tmp_path / "out.wav") == 2
