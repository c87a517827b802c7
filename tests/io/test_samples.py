import io

import av
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.io.media import sample, written
from tests.recordings import encode
from torchepd.dsp import channels
from torchepd.io.audio import samples
from torchepd.io.audio.file import AudioFile, read_audio


@given(st.lists(st.integers(0, 50), min_size=1), st.integers(1, 40))
def test_groups_hold_the_parts_in_order(lengths, size):
    whole = np.arange(2 * sum(lengths), dtype=np.int32).reshape(2, -1)
    parts = np.split(whole, np.cumsum(lengths)[:-1], 1)
    pieces = [samples.joined(group, size, "int32") for group in samples.grouped(parts, size)]
    assert all(piece.shape[1] == size for piece in pieces[:-1])
    np.testing.assert_array_equal(np.concatenate([whole[:, :0], *pieces], 1), whole)


@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("gain", [1, 0.2, 0, -0.2, -3])
def test_the_quick_mix_of_stereo_is_that_of_the_tensors(gain, offset):
    noise = np.random.default_rng(0).normal(0, 1e-4, len(sample()))
    rows = (np.stack([sample(), gain * sample() + noise]) / 100 + offset).astype(np.float32)
    expected = channels.mix_down(torch.from_numpy(rows)).numpy()
    np.testing.assert_array_equal(samples.mix_down(rows), expected)


def test_a_stretch_in_phase_survives_a_louder_one_that_is_not():
    voice = sample()[: samples.PART]
    rows = np.concatenate([np.stack([voice, voice]), np.stack([3 * voice, -voice])], 1)
    np.testing.assert_array_equal(samples.mix_down(rows), np.concatenate([voice, 2 * voice]))


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6, 7, 8, 10])
@pytest.mark.parametrize(("subtype", "rate"), [("VORBIS", 22050), ("OPUS", 48000)])
def test_ogg_has_the_samples_and_channel_order_that_libsndfile_gives(subtype, rate, count):
    voice = sample(rate)[rate : rate + 3001 * (12 // count)]
    data = written("OGG", subtype, [np.roll(voice, 99 * row) for row in range(count)], rate)
    expected = soundfile.read(io.BytesIO(data), always_2d=True)[0].T
    found, own_rate = read_audio(io.BytesIO(data))
    assert own_rate == rate
    assert found.shape == expected.shape
    assert (found - expected).std() < (0.05 if subtype == "OPUS" else 1e-5) * expected.std()


@pytest.mark.parametrize("rate", [8000, 16000, 24000])
def test_opus_keeps_the_rate_that_it_was_made_from(rate):
    data = written("OGG", "OPUS", rate=rate)
    found, own_rate = read_audio(io.BytesIO(data))
    assert (own_rate, found.shape) == (rate, (1, len(sample(rate))))
    assert np.corrcoef(found[0], sample(rate))[0, 1] > 0.9
    with AudioFile(io.BytesIO(data)) as audio:
        assert sum(piece.shape[1] for piece in audio.rows()) * rate == audio.frames * 48000


@pytest.mark.parametrize("codec", ["pcm_u8", "pcm_s16le", "pcm_s24le", "pcm_f64le", "alac", "aac"])
@pytest.mark.parametrize(("dtype", "packed"), [("float32", "flt"), ("int32", "s32")])
def test_sample_types_convert_as_in_ffmpeg(codec, dtype, packed):
    rows = np.stack([sample()[16000:24000] * 9, sample()[24000:32000]])
    file = encode(io.BytesIO(), rows, 16000, codec, format="matroska")
    with av.open(io.BytesIO(file.getvalue())) as container:
        convert = av.AudioResampler(packed).resample
        flat = [new.to_ndarray() for frame in container.decode() for new in convert(frame)]
    with AudioFile(file) as audio:
        [piece] = audio.pieces(dtype)
    np.testing.assert_array_equal(piece, np.concatenate(flat, 1).reshape(-1, 2).T)
