"""Gaps, late starts, damage, chains, unfinished headers and tracks, in each container."""

import io
import struct
import warnings

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

import torchepd
from tests.io.media import KINDS, damaged, delay, media, piped, sample, written
from torchepd.io.audio.excerpts import Excerpt, write_excerpts
from torchepd.io.audio.file import AudioFile, read_audio
from torchepd.io.audio.sources import NamedBytes

LENGTH = len(sample()) / 16000
# In AVI, FFmpeg and the players built on it give an empty stretch no time.
STAMPED = [kind for kind, (muxer, *_, video) in KINDS.items() if video and muxer != "avi"]
OTHERS = {
    "vorbis": lambda: written("OGG", "VORBIS"),
    "vbr": lambda: written("MP3", bitrate_mode="VARIABLE", compression_level=0.5),
}


def near(seconds):
    return pytest.approx(seconds, abs=0.1)


def read(data, track=None):
    """The first channel, and the file after it was read."""
    with AudioFile(NamedBytes("x", data), track) as audio:
        return np.concatenate([np.zeros((audio.channels, 0)), *audio.pieces()], 1)[0], audio


def times(data, **options):
    return np.array([found[:2] for found in torchepd.detect(data, detector="energy", **options)])


def made(kind, **options):
    return OTHERS[kind]() if kind in OTHERS else media(kind, **options)


@pytest.mark.parametrize("kind", [*KINDS, *OTHERS])
def test_an_intact_file_gives_no_warning(kind):
    samples, audio = read(made(kind))
    assert delay(samples, audio.rate) == near(0) and audio.frames / audio.rate == near(LENGTH)
    assert audio.warning_on("samples") == ""


@pytest.mark.parametrize("kind", STAMPED)
def test_a_late_start_and_a_gap_part_the_clocks(kind):
    samples, audio = read(media(kind, video=True, start=12.0, gap=3.0))
    late = delay(samples, audio.rate)
    assert late == near(0) and audio.warning == ""
    assert [audio.clock.time(at + late) - at for at in (2, 5, 7)] == near([12, 15, 15])
    assert "player" in audio.warning_on("samples")


@pytest.mark.parametrize("kind", ["mkv", "mp4", "ts", "flv", "opus"])
def test_a_player_counts_from_the_start_of_the_film(kind):
    assert read(media(kind, video=True, shift=10.0))[1].warning_on("samples") == ""


def test_timestamps_that_start_again_go_on():
    _, audio = read(media("ts") * 2)
    assert audio.clock.time(16) == near(16) and audio.frames / audio.rate > 16


def test_detect_gives_either_clock():
    film, plain = media("mkv", video=True, start=12.0, gap=3.0), times(media("mkv"))
    with pytest.warns(UserWarning, match=r"<bytes>: .* a player's are up to 1[45]\.\d\d s later"):
        assert times(film) == near(plain)
    with warnings.catch_warnings(action="error"):
        assert times(film, clock="player") == near(plain + 12 + 3 * (plain > 3.4))


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("kind", [kind for kind in [*KINDS, *OTHERS] if kind != "wv"])
def test_what_follows_damage_keeps_its_time(kind, noise):
    for at in (0.2, 0.33):
        samples, audio = read(damaged(made(kind), noise, at))
        assert delay(samples, audio.rate) == near(0)
        assert "damaged" in audio.warning and audio.clock.warning == ""


@pytest.mark.parametrize("kind", ["mkv", "mp4-fragments", "ts", "flv", "avi"])
def test_damage_in_a_film(kind):
    samples, audio = read(damaged(media(kind, video=True), at=0.33))
    assert delay(samples, audio.rate) == near(0) and "damaged" in audio.warning


@pytest.mark.parametrize("kind", ["webm", "mp4-fragments", "ts", "opus", "mp3", "aac", "flac"])
def test_damage_at_either_end(kind):
    samples, audio = read(damaged(media(kind), at=0.04))
    assert delay(samples, audio.rate) == near(0) and "damaged" in audio.warning
    if kind != "flac":
        assert "damaged" in read(damaged(media(kind), at=0.8, share=0.1999))[1].warning


def test_a_cut_flac_fails():
    with pytest.raises(ValueError, match="x: damaged"):
        read(media("flac")[:100_000])


@pytest.mark.parametrize("page", [4, -2])
def test_a_missing_ogg_page(page):
    pages = media("opus").split(b"OggS")
    del pages[page]
    _, audio = read(b"OggS".join(pages))
    assert audio.frames / audio.rate == near(LENGTH) and "damaged" in audio.warning


@pytest.mark.parametrize("kind", ["mp3", "aac"])
def test_tags_between_joined_files_are_no_damage(kind):
    picture = np.random.default_rng(0).bytes(3 << 14)
    old, new = b"TAG" + bytes(125), b"ID3\3\0\0\0\3\0\0" + picture
    _, audio = read(media(kind) + old * (kind == "mp3") + new + media(kind) + old)
    assert audio.frames / audio.rate == pytest.approx(2 * LENGTH, abs=0.3) and audio.warning == ""


def test_a_wild_timestamp_after_damage_makes_no_endless_silence():
    samples, audio = read(damaged(media("mp4", gap=1e5), at=0.33))
    assert (
        len(samples) < 10 * audio.rate and audio.clock.time(7) > 1e5 and audio.warning_on("samples")
    )


def test_any_damage_gives_samples_or_an_error_that_names_the_file():
    lengths = []

    @settings(max_examples=150)
    @given(st.sampled_from(sorted(KINDS)), st.integers(0, 2**32), st.integers(1, 30))
    def attempt(kind, seed, places):
        data, random = bytearray(media(kind)[:40_000]), np.random.default_rng(seed)
        for at in (random.random(places) ** 3 * len(data)).astype(int):
            data[at : at + random.integers(9)] = random.bytes(4)
        try:
            lengths.append(len(read(bytes(data))[0]))
        except ValueError as error:
            assert str(error).startswith("x: ")
            lengths.append(0)
        assert lengths[-1] < 100 * 48000

    attempt()
    assert np.mean(np.array(lengths) > 8000) > 0.3


@pytest.mark.parametrize(
    "second",
    [
        lambda: written("OGG", "VORBIS", compression_level=0.9),
        lambda: written("OGG", "VORBIS", np.outer([1, -1], sample(44100)), 44100),
        lambda: written("OGG", "OPUS"),
        lambda: media("oga"),
    ],
    ids=["quality", "rate and channels", "opus", "flac"],
)
def test_each_link_of_an_ogg_chain_is_decoded_on_its_own(second):
    first = written("OGG", "VORBIS")
    samples, audio = read(first + second() + first + first)  # the last two share a serial number
    assert audio.warning_on("samples") == "" and abs(len(samples) - 4 * len(sample())) < 16
    for link in np.resize(samples, (4, len(sample()))):
        assert [delay(link, 16000, at, at + 1) for at in (1, 6)] == pytest.approx([0, 0], abs=2e-3)


def test_a_link_without_its_header_counts_as_silence():
    links = [written("OGG", "VORBIS") for _ in range(3)]
    _, audio = read(links[0] + damaged(links[1], at=0, share=0.01) + links[2])
    assert audio.frames / audio.rate == pytest.approx(3 * LENGTH, abs=1.5) and audio.warning


@pytest.mark.parametrize(
    ("muxer", "codec", "options"),
    [
        ("wav", "pcm_s16le", {"rf64": "always"}),
        ("wav", "pcm_f32le", {"rf64": "always"}),
        ("wav", "pcm_s24le", {}),
        ("w64", "pcm_s16le", {}),
        ("aiff", "pcm_s16be", {}),
        ("caf", "pcm_s16be", {}),
        ("au", "pcm_s16be", {}),
        ("flac", "flac", {}),
        ("matroska", "pcm_s16le", {}),
    ],
)
def test_a_file_written_to_a_pipe_is_read_whole(muxer, codec, options):
    samples, audio = read(piped(muxer, codec, **options))
    np.testing.assert_allclose(samples, sample(), atol=1e-4)
    assert audio.warning_on("samples") == ""


@pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "NIST"])
def test_a_file_whose_writer_died_is_read_whole(format):
    with soundfile.SoundFile(file := io.BytesIO(), "w", 16000, 1, format=format) as sound:
        sound.write(sample())
        unfinished = file.getvalue()
    np.testing.assert_allclose(read(unfinished)[0], sample(), atol=1e-4)


def test_a_stale_wav_header_loses_nothing_and_trailing_chunks_are_no_audio():
    data = bytearray(written("WAV"))
    for chunk in (b"LIST" + struct.pack("<I", 9000), b"ID3\3\0\0\0\0\x46\x28"):
        samples, audio = read(bytes(data + chunk + bytes(9000)))
        assert len(samples) == len(sample()) and audio.warning == ""
    struct.pack_into("<I", data, 4, 200_036)
    struct.pack_into("<I", data, 40, 200_000)
    samples, audio = read(bytes(data))
    assert len(samples) == len(sample()) and "all were read" in audio.warning


@pytest.mark.parametrize("kind", ["mkv", "webm", "mp4", "mov", "nut"])
def test_the_default_track_is_read(kind):
    film = media(kind, video=True, tracks=2, default=1)
    assert read(film)[0].std() > 100 * read(film, 0)[0].std()


@pytest.mark.parametrize("kind", ["mkv", "ts", "avi", "opus"])
def test_a_track_can_be_chosen(kind):
    film = media(kind, video=True, tracks=2, default=0)
    with pytest.warns(UserWarning, match="no speech in the default one of its 2 audio tracks"):
        assert times(film).size == 0
    with warnings.catch_warnings(action="error"):
        assert times(film, track=1).size > times(film, track=0).size
    for track, cause in ((2, "has no audio track 2: it has 2"), (-1, "index from 0, not -1")):
        with pytest.raises(ValueError, match=cause):
            times(film, track=track)


def test_excerpts_come_from_bytes_and_from_the_chosen_track(tmp_path):
    film = NamedBytes("x", media("mkv-flac", video=True, tracks=2, default=0))
    write_excerpts(film, [Excerpt(tmp_path / "a.wav", [[16000, 32000]])], track=1)
    cut = soundfile.read(tmp_path / "a.wav")[0]
    np.testing.assert_allclose(cut, sample()[16000:32000], atol=1e-4)


@pytest.mark.parametrize(
    "format", ["WAV", "RF64", "W64", "AIFF", "CAF", "AU", "FLAC", "OGG", "mp4"]
)
def test_tags_before_a_file_change_nothing(format, tmp_path):
    data = media(format) if format.islower() else written(format)
    tag = b"ID3\3\0\0\0\0\x40\1" + b"RIFF".ljust(8193, b"\0")
    with_footer = b"ID3\4\0\x10\0\0\0\2ab3DI\4\0\x10\0\0\0\2"
    expected = read_audio(io.BytesIO(data))[0]
    for before in (tag, tag + with_footer, tag + bytes(301)):
        (tmp_path / "a").write_bytes(before + data)
        with AudioFile(tmp_path / "a") as audio:
            np.testing.assert_array_equal(np.concatenate([*audio.pieces()], 1), expected)
        assert not audio.warning


def test_a_tagged_wav_whose_length_was_never_filled_in():
    data = piped("wav", "pcm_s16le")
    tagged = io.BytesIO(b"ID3\3\0\0\0\0\0\3abc" + data)
    np.testing.assert_array_equal(read_audio(tagged)[0], read_audio(io.BytesIO(data))[0])
