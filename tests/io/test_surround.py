import io
from fractions import Fraction
from functools import cache

import av
import numpy as np
import pytest
import soxr

import torchepd
from tests.io.media import SAMPLE, sample, written
from torchepd.batch import detect_files
from torchepd.inference import blocks
from torchepd.io.audio.file import AudioFile, read_audio
from torchepd.io.audio.samples import mix_down

# FFmpeg's muxer and codec, the layout, and the rate.
FILMS = [
    ("wav", "pcm_s16le", "5.1", 16000),
    ("wav", "pcm_s24le", "7.1", 16000),
    ("wav", "pcm_s16le", "FL+FC+SL+SR", 16000),
    ("caf", "pcm_s16le", "5.1", 16000),
    ("flac", "flac", "5.1(side)", 16000),
    ("flac", "flac", "3.0", 16000),
    ("mp4", "aac", "5.1", 16000),
    ("ac3", "ac3", "5.1(side)", 32000),
    ("matroska", "eac3", "5.1(side)", 32000),
    ("ogg", "libopus", "5.1", 48000),
    ("webm", "libopus", "5.1", 48000),
]


@cache
def music(seed=0):
    """Held chords over a rush of noise, 15 dB above the sample."""
    rng, time = np.random.default_rng(seed), np.arange(len(sample())) / 16000
    notes = 110 * 2 ** (rng.integers(0, 40, (6, 9)) / 12)[:, time.astype(int)]
    sound = np.sin(2 * np.pi * notes.cumsum(1) / 16000).sum(0) + rng.normal(0, 1.5, len(time))
    return (sound * 5.6 * sample().std() / sound.std()).astype(np.float32)


def scene(layout, voice="FC", others=1.0):
    speakers = [channel.name for channel in av.AudioLayout(layout).channels]
    rows = [sample() if name == voice else others * music(n % 2) for n, name in enumerate(speakers)]
    return np.stack(rows) / 4


def encoded(rows, muxer, codec, layout, rate):
    file = io.BytesIO()
    with av.open(file, "w", muxer) as container:
        stream = container.add_stream(codec, rate=rate, layout=layout)
        if codec == "libopus":
            stream.options = {"compression_level": "0"}
        elif codec == "aac":
            stream.options = {"aac_coder": "fast"}
        packed = soxr.resample(rows.T, 16000, rate).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(packed, format="flt", layout=layout)
        frame.rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


def assert_finds_the_sample(audio, *rate, late=0.0):
    expected = np.array(torchepd.detect(SAMPLE))[:, :2] + late
    np.testing.assert_allclose(np.array(torchepd.detect(audio, *rate))[:, :2], expected, atol=0.1)


@pytest.mark.parametrize("film", FILMS, ids=str)
def test_music_does_not_bury_the_centre(film):
    assert_finds_the_sample(encoded(scene(film[2]), *film))


def test_vorbis_has_its_centre_second():
    assert_finds_the_sample(written("OGG", "VORBIS", scene("5.1")[[0, 2, 1, 4, 5, 3]]))


@pytest.mark.parametrize("voice", ["FL", "LFE", "BR"])
@pytest.mark.parametrize("others", [0, 0.01])
def test_speech_outside_the_centre_is_kept(voice, others):
    assert_finds_the_sample(encoded(scene("5.1", voice, others), *FILMS[0]))


def test_a_quiet_reply_from_behind_is_kept_beside_the_dialogue():
    rows = np.zeros((6, len(sample())), np.float32)
    rows[2, :56000], rows[4, 56000:] = sample()[:56000], sample()[56000:] / 5
    rows[5] = -rows[4]
    assert_finds_the_sample(encoded(rows, *FILMS[0]))


@pytest.mark.parametrize("centre", ["tune", "effects"])
def test_all_that_the_mean_or_the_centre_gives_is_kept_and_no_more(centre):
    rng, time = np.random.default_rng(0), np.arange(len(sample()))
    notes = rng.uniform(200, 3000, (3, 60))[:, time // 2400]
    sound = np.sin(2 * np.pi * notes.cumsum(1) / 16000).sum(0) / 2
    if centre == "effects":
        sound *= time % 5000 < 2500
    rows = np.zeros((6, len(time)), np.float32)
    rows[0], rows[2] = sample(), sound * sample().std()

    def frames(*audio):
        found = np.zeros(820, bool)
        for start, end, _ in torchepd.detect(*audio, min_speech=0, min_silence=0, pad=0):
            found[round(100 * start) : round(100 * end)] = True
        return found

    mean = frames(rows, 16000)
    assert mean.sum() > 300
    np.testing.assert_array_equal(
        frames(written("WAVEX", "FLOAT", rows)), mean | frames(rows[2], 16000)
    )


@pytest.mark.parametrize("kind", ["array", "quad", "2.1"])
def test_channels_without_a_centre_are_averaged(kind):
    rows = scene("5.1")[: {"array": 6, "quad": 4, "2.1": 3}[kind]]
    data = (
        written("WAV", audio=rows)
        if kind == "array"
        else encoded(rows, "flac", "flac", kind, 16000)
    )
    with AudioFile(io.BytesIO(data)) as audio:
        [[mix]] = audio.rows()
    np.testing.assert_array_equal(mix, mix_down(read_audio(io.BytesIO(data))[0]))


@pytest.mark.parametrize("block", [blocks.BLOCK, 40_000])
def test_every_way_in_gives_one_answer(tmp_path, monkeypatch, any_device, block):
    monkeypatch.setattr(blocks, "BLOCK", block)
    rows = scene("5.1")
    rows[:, :56000] = scene("5.1", "BR", 0)[:, :56000]  # so that each row has speech of its own
    (path := tmp_path / "film.flac").write_bytes(encoded(rows, "flac", "flac", "5.1", 16000))
    [result] = detect_files(path, device=any_device)
    np.testing.assert_allclose(result.segments, torchepd.detect(path), atol=1e-3)
    assert_finds_the_sample(path)


@pytest.mark.xfail(strict=True, reason="only the first part's layout counts; the rest is averaged")
def test_a_broadcast_that_goes_from_stereo_to_surround():
    before = encoded(np.zeros((2, 16 * 768), np.float32), "ac3", "ac3", "stereo", 32000)
    before *= 12
    late = read_audio(io.BytesIO(before))[0].shape[1] / 32000
    assert_finds_the_sample(before + encoded(scene("5.1(side)"), *FILMS[7]), late=late)


def test_short_and_faulty_films(tmp_path):
    for length in (0, 1, 700):
        (path := tmp_path / "a.wav").write_bytes(
            written("WAVEX", "FLOAT", scene("5.1")[:, :length])
        )
        [result] = detect_files(path)
        assert torchepd.detect(path) == result.segments == [] and not result.error
    rows = scene("5.1")
    rows[4, 999] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        torchepd.detect(written("WAVEX", "FLOAT", rows))
