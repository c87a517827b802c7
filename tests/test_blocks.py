import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchepd
from tests.recordings import speech, write
from torchepd.detectors import METHODS
from torchepd.dsp.resample import resample
from torchepd.inference import blocks
from torchepd.inference.pieces import _resampler, file_pieces, resampled
from torchepd.io.audio import file as audio


@given(
    st.sampled_from([1234, 8000, 44100, 44101, 48000]), st.integers(1, 3000), st.integers(20, 1500)
)
def test_resampling_in_pieces_gives_the_whole(rate, length, size):
    rows = torch.randn(2, length, generator=torch.Generator().manual_seed(length))
    pieces = list(resampled(rows.split(size, 1), rate, 16000))
    torch.testing.assert_close(torch.cat(pieces, 1), resample(rows, rate, 16000))


@pytest.mark.parametrize("name", METHODS)
def test_blocks_give_the_result_of_the_whole(name):
    detector = torchepd.load(name)
    if detector.context < 0:
        pytest.skip("needs the whole recording")
    one = np.concatenate([speech(seed, detector.sample_rate) * 3.0**-seed for seed in range(3)])
    row = torch.tensor(np.resize(one, 5 * detector.context + 3 * len(one) + 77))[None]
    whole = detector(row)
    found, lengths = blocks.detect_frames(detector, row.split(70_001, 1), block=50_000)
    assert whole.speech.any() and lengths.tolist() == [row.shape[1]]
    torch.testing.assert_close(found.probs, whole.probs, atol=1e-3, rtol=0)
    assert torch.equal(found.speech, whole.speech)


def test_a_long_file_and_its_samples_agree_exactly(tmp_path):
    voice = np.resize(speech(0, 8000), 2**20 + 300_000)
    path = write(tmp_path / "a.wav", np.stack([voice, -voice / 2]), 8000)
    samples, rate = audio.read_audio(path)
    found = torchepd.detect(path)
    assert found[-1].end > len(voice) / rate - 4
    assert found == torchepd.detect(samples, rate)
    assert found == torchepd.detect((samples * 32768).astype(">i2"), rate)


@pytest.mark.parametrize(
    ("rate", "subtype", "channel", "kept"),
    [
        (16000, "PCM_16", 1, True),
        (16000, "PCM_16", "each", True),
        (16000, "PCM_16", None, False),
        (16000, "PCM_24", 0, False),
        (8000, "PCM_16", 0, False),
    ],
)
def test_pcm_is_kept_only_where_it_is_exact(tmp_path, rate, subtype, channel, kept):
    path = write(
        tmp_path / "a.flac", np.outer([1, 0.5], np.tile(speech(), 3)), rate, subtype=subtype
    )
    found = []
    for keep_pcm in (False, True):
        with audio.AudioFile(path) as file:
            pieces = file_pieces(file, torchepd.load(), channel, keep_pcm=keep_pcm)
            found.append(torch.cat(list(pieces), 1))
    floats, other = found
    assert torch.equal(floats, other / 32768 if kept else other)


@pytest.mark.parametrize("channels", [2, 3])
def test_half_precision_around_detect_changes_nothing(channels):
    rows = np.outer([1, -0.5, 0.2][:channels], speech(0, 44100))
    expected = torchepd.detect(rows, 44100)
    _resampler.cache_clear()
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.autocast("cpu"):
            assert torchepd.detect(rows, 44100) == expected
    finally:
        torch.set_default_dtype(torch.float32)


def test_samples_on_a_device_are_mixed_and_resampled_there(simulated):
    simulated.float64 = False
    rows = torch.tensor(np.outer([1, -0.5], speech(0, 44100)), dtype=torch.float32)
    detector = torchepd.load("energy").to(simulated.device)
    found = torchepd.detect(rows.to(simulated.device), 44100, detector=detector)
    np.testing.assert_allclose(found, torchepd.detect(rows, 44100, detector="energy"), atol=1e-3)


def test_a_whole_recording_method_refuses_before_decoding(tmp_path, monkeypatch):
    detector = torchepd.load("energy")
    detector.context = -1
    monkeypatch.setattr(blocks, "WHOLE_LIMIT", 1.0)
    monkeypatch.delattr(audio.AudioFile, "rows")
    with pytest.raises(ValueError, match=r"a\.wav: longer than"):
        torchepd.detect(write(tmp_path / "a.wav"), detector=detector)
    with pytest.raises(ValueError, match="longer than"):
        blocks.detect_frames(detector, iter(lambda: torch.zeros(1, 1000), None))


@pytest.mark.parametrize(
    ("samples", "rate", "message"),
    [
        (np.zeros((16000, 64)), 16000, r"\(time, channels\)"),
        (np.zeros((1, 1, 16000)), 16000, r"\(channels, time\)"),
        (np.zeros(16000, complex), 16000, "integer PCM"),
        (np.zeros(16000, np.int64), 16000, "int16"),
        (np.zeros(16000), None, "sample_rate"),
        (np.zeros(16000), 16, "16 Hz"),
        (np.full(16000, np.nan), 44100, "NaN"),
    ],
)
def test_wrong_samples_get_a_clear_error(samples, rate, message):
    with pytest.raises(ValueError, match=message):
        torchepd.detect(samples, rate, detector="energy")


def test_no_samples_hold_no_speech():
    assert torchepd.detect(np.zeros((2, 0)), 44100, detector="energy") == []
