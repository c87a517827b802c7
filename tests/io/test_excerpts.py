import errno
import io
import resource
from contextlib import contextmanager

import av
import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from tests.io.media import sample, written
from torchepd.io.audio import file as audio_file
from torchepd.io.audio import metadata
from torchepd.io.audio.conversion import FORMATS, Conversion
from torchepd.io.audio.excerpts import Excerpt, write_excerpts
from torchepd.io.audio.file import AudioFile, read_audio

TAGS = {"title": "Café 語", "artist": "Ann", "album": "odd", "track": "3", "comment": "a\nb"}
MORE_TAGS = {"album_artist": "All", "composer": "Bo", "speaker": "p225", "notes": "la " * 340}
CODECS = {"mp3": "libmp3lame", "opus": "libopus", "flac": "flac", "mp4": "aac", "wav": "pcm_s16le"}


def voice(rate=16000):
    return sample(rate)[rate : 3 * rate]


def encoded(muxer, rows=None, rate=16000, layout="mono", kbits=0, tags=(), codec=None):
    file, rows = io.BytesIO(), np.atleast_2d(voice(rate) if rows is None else rows)
    with av.open(file, "w", muxer) as container:
        container.metadata.update(tags)
        stream = container.add_stream(codec or CODECS[muxer], rate=rate, layout=layout)
        stream.bit_rate = 1000 * kbits
        packed = np.float32(rows.T).reshape(1, -1).copy()
        frame = av.AudioFrame.from_ndarray(packed, format="flt", layout=layout)
        frame.rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


def cut(data, target, spans=None, whole=0, **wanted):
    spans = spans or [[0, read_audio(io.BytesIO(data))[0].shape[1]]]
    excerpt = Excerpt(target, spans, whole)
    write_excerpts(io.BytesIO(data), [excerpt], conversion=Conversion(**wanted))
    return excerpt


def tags_of(path):
    with av.open(path) as container:
        tags = container.metadata | container.streams.audio[0].metadata
    return {name.lower(): text for name, text in tags.items() if name.lower() != "encoder"}


def kbits_of(path):
    with av.open(path) as container:
        size = sum(packet.size for packet in container.demux())
    return 8 * size / soundfile.info(path).duration / 1000


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("tags", [{}, TAGS | MORE_TAGS], ids=["bare", "tagged"])
@pytest.mark.parametrize("name", ["wav", "flac", "ogg", "opus", "mp3", "aiff", "caf", "w64"])
def test_a_disk_that_fills_at_any_point_is_reported(tmp_path, name, tags):
    data, target = encoded("flac", voice()[:8000], tags=tags), tmp_path / f"a.{name}"
    cut(data, target)
    before = target.read_bytes()
    for room in (10, len(before) // 2, len(before) - 200, len(before) - 1):
        with pytest.raises(OSError, match="could not be written") as raised, room_for(room):
            cut(data, target)
        assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, str(target))
        assert [*tmp_path.iterdir()] == [target] and target.read_bytes() == before
    with room_for(len(before)):
        cut(data, target)


@pytest.mark.parametrize("name", ["wav", "rf64", "flac", "ogg", "opus", "mp3", "aiff", "caf"])
def test_tags_are_kept_and_change_no_sample(tmp_path, monkeypatch, name):
    monkeypatch.setattr(metadata, "_BLOCK", 1000)
    stale = {"REPLAYGAIN_TRACK_GAIN": "-3 dB", "TLEN": "2000", "book": "x" * 70_000}
    bare, tagged = tmp_path / f"bare.{name}", tmp_path / f"tagged.{name}"
    cut(encoded("flac"), bare, [[0, 9001]])
    for tags in (TAGS, {"title": "x"}, TAGS | MORE_TAGS):
        cut(encoded("flac", tags=tags | stale), tagged, [[0, 9001]])
        assert tags.items() <= tags_of(tagged).items()
        assert not {name.lower() for name in stale} & {*tags_of(tagged)}
        assert soundfile.SoundFile(tagged).title == tags["title"]
        for read in (read_audio, soundfile.read):
            np.testing.assert_array_equal(read(tagged)[0], read(bare)[0])
        with AudioFile(tagged) as audio:
            assert sum(piece.shape[1] for piece in audio.pieces()) == 9001 and not audio.warning


@pytest.mark.parametrize("muxer", CODECS)
def test_tags_are_read_from_any_format(tmp_path, muxer):
    cut(encoded(muxer, tags=TAGS), tmp_path / "a.flac")
    assert tags_of(tmp_path / "a.flac") == TAGS


@pytest.mark.parametrize("name", ["wav", "aiff", "caf", "flac", "ogg", "mp3"])
def test_tags_that_libsndfile_wrote_are_read_back_by_it(tmp_path, name):
    tags = {"title": "Odd", "artist": "Anne", "comment": "Take 2"}
    with soundfile.SoundFile(source := tmp_path / f"a.{name}", "w", 16000, 1) as sound:
        for key, text in tags.items():
            setattr(sound, key, text)
        sound.write(voice()[:8000])
    cut(source.read_bytes(), tmp_path / f"b.{name}")
    assert tags.items() <= soundfile.SoundFile(tmp_path / f"b.{name}").copy_metadata().items()


def test_tags_in_windows_text_are_read(tmp_path):
    cut(encoded("wav", tags={"title": "Cafe"}).replace(b"Cafe", b"Caf\xe9"), tmp_path / "a.mp3")
    assert tags_of(tmp_path / "a.mp3") == {"title": "Café"}


@pytest.mark.parametrize(
    ("name", "rate", "kbits"),
    [
        ("mp3", 44100, 320),
        ("mp3", 48000, 64),
        ("mp3", 44100, 48),
        ("mp3", 16000, 24),
        ("mp3", 8000, 24),
        ("opus", 48000, 22),
        ("opus", 16000, 64),
    ],
)
def test_a_bit_rate_is_kept_or_set_and_the_length_stays_exact(tmp_path, name, rate, kbits):
    source, kept, given = (tmp_path / f"{stem}.{name}" for stem in "abc")
    source.write_bytes(encoded(name, rate=rate, kbits=kbits))
    cut(source.read_bytes(), kept)
    cut(encoded("wav", rate=rate), given, bit_rate=kbits)
    assert kbits_of(kept) == pytest.approx(kbits_of(source), rel=0.2)
    assert kbits_of(given) == pytest.approx(kbits, rel=0.2)
    assert read_audio(kept)[0].shape == read_audio(given)[0].shape == (1, 2 * rate)


@pytest.mark.parametrize("level", [0.1, 0.95])
def test_vorbis_keeps_its_bit_rate(tmp_path, level):
    source = tmp_path / "a.ogg"
    source.write_bytes(written("OGG", "VORBIS", voice(), compression_level=level))
    cut(source.read_bytes(), tmp_path / "b.ogg")
    assert kbits_of(tmp_path / "b.ogg") == pytest.approx(kbits_of(source), rel=0.2)
    with av.open(source) as old, av.open(tmp_path / "b.ogg") as new:
        assert new.streams[0].bit_rate == pytest.approx(old.streams[0].bit_rate, rel=0.02)


def test_another_codec_does_not_inherit_a_bit_rate(tmp_path):
    cut(encoded("opus", kbits=12), tmp_path / "a.ogg", audio_format="ogg")
    assert soundfile.info(tmp_path / "a.ogg").subtype == "VORBIS"
    assert kbits_of(tmp_path / "a.ogg") > 30


def heard(path):
    """By FFmpeg's own account, each speaker's strongest tone in units of 50 Hz."""
    with av.open(path) as container:
        planar = av.AudioResampler("fltp")
        frames = [own for frame in container.decode() for own in planar.resample(frame)]
    rows = np.concatenate([frame.to_ndarray() for frame in frames], 1)
    tones = abs(np.fft.rfft(rows)).argmax(1) * frames[0].rate / rows.shape[1] / 50
    return dict(zip([own.name for own in frames[0].layout.channels], tones.round(), strict=True))


@pytest.mark.parametrize(
    ("muxer", "layout", "names"),
    [
        ("mp4", "5.1", "wav flac ogg opus aiff caf w64 rf64"),
        ("opus", "5.1", "wav flac opus"),
        ("wav", "FL+FC+SL+SR", "wav flac aiff caf w64 rf64"),
        ("flac", "7.1", "wav flac ogg"),
        ("flac", "2.1", "wav flac"),
    ],
)
def test_each_speaker_keeps_its_sound(tmp_path, muxer, layout, names):
    speakers = [own.name for own in av.AudioLayout(layout).channels]
    tones = {name: 1 if name == "LFE" else 3 + n for n, name in enumerate(speakers)}
    rows = np.sin(np.outer([*tones.values()], np.arange(4000)) * np.pi / 160) / 4
    data = encoded(muxer, rows, layout=layout)
    for name in names.split():
        cut(data, tmp_path / f"a.{name}")
        assert heard(tmp_path / f"a.{name}") == tones, name
        assert soundfile.read(tmp_path / f"a.{name}")[0].shape[1] == len(tones)


@given(
    st.sampled_from(FORMATS),
    st.sampled_from([8000, 11025, 44100, 96000]),
    st.sampled_from([None, 8000, 24000, 48000]),
    st.booleans(),
    st.integers(1, 5000),
)
def test_a_file_is_what_was_asked_for(tmp_path_factory, name, rate, new_rate, mono, frames):
    data = written("WAV", "ULAW", np.stack([voice()[:5000]] * 2), rate)
    wanted = {"audio_format": name, "sample_rate": new_rate, "mono": mono}
    excerpt = cut(data, tmp_path_factory.mktemp("cut") / f"a.{name}", [[0, frames]], **wanted)
    info = soundfile.info(excerpt.path)
    assert info.frames / info.samplerate == excerpt.duration(rate, Conversion(**wanted))
    assert info.channels == 2 - mono and info.subtype != "ULAW"
    assert info.samplerate == (new_rate or rate) or (name in ("mp3", "opus") and not new_rate)


def test_resampling_in_pieces_is_resampling_at_once_and_overshoot_is_clipped(tmp_path, monkeypatch):
    monkeypatch.setattr(audio_file, "piece_length", lambda channels: 3001)
    data = written("WAV", "PCM_16", (20 * voice()).clip(-1, 1))
    expected = soxr.resample(read_audio(io.BytesIO(data))[0][0, 100:20100], 16000, 24000)
    assert expected.max() > 1
    for name in ("wav", "flac"):
        cut(data, tmp_path / f"a.{name}", [[100, 20100]], sample_rate=24000)
        found = soundfile.read(tmp_path / f"a.{name}")[0]
        np.testing.assert_allclose(found, expected.clip(-1, 1), atol=1e-4)


def test_mono_is_the_mean_but_nothing_cancels_and_dialogue_stands_out(tmp_path, monkeypatch):
    monkeypatch.setattr(audio_file, "piece_length", lambda channels: 8000)
    own, other, target = voice(), voice()[::-1], tmp_path / "a.wav"
    for container, rows, expected in [
        ("WAV", [own, other], (own + other) / 2),
        ("WAV", [own / 2, -own], 0.75 * own),
        ("WAVEX", [other, other, own, 0 * own, other, other], (7 * own + 4 * other) / 12),
    ]:
        cut(written(container, "FLOAT", np.stack(rows)), target, mono=True)
        np.testing.assert_allclose(soundfile.read(target)[0], expected, atol=1e-6)


@given(st.lists(st.integers(0, 8).map(lambda n: 500 * n), min_size=2, max_size=8))
def test_muting_keeps_each_span_in_its_place(tmp_path_factory, edges):
    edges, target = sorted(edges), tmp_path_factory.mktemp("cut") / "a.wav"
    spans = [[a, b] for a, b in zip(edges[::2], edges[1::2], strict=False) if a < b] or [[0, 4000]]
    cut(written("WAV", "PCM_U8", np.full(4000, 0.5)), target, spans, whole=4000)
    found, kept = soundfile.read(target)[0], np.zeros(4000, bool)
    for start, end in spans:
        kept[start:end] = True
    near_a_pause = np.convolve(~kept, np.ones(161), "same") > 0
    assert not found[~kept].any() and (found[~near_a_pause] == 0.5).all()
    assert abs(np.diff(found)).max() < 0.02


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({"audio_format": "m4a"}, "must be one of"),
        ({"audio_format": "opus", "sample_rate": 44100}, "no rate of 44100 Hz"),
        ({"audio_format": "flac", "bit_rate": 64}, "lossless"),
        ({"bit_rate": 64000}, "kbit/s"),
        ({"bit_rate": np.nan}, "kbit/s"),
        ({"sample_rate": 16}, "whole Hz"),
    ],
)
def test_what_cannot_be_written_is_refused(wanted, message):
    with pytest.raises(ValueError, match=message):
        Conversion(**wanted)
