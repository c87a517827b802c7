import os
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.helpers import traced_memory
from tests.recordings import encode, speech, write
from torchepd.io.audio import file as audio_module
from torchepd.io.audio.file import AudioFile, read_audio
from torchepd.io.audio.samples import mix_down

CORPUS = os.environ.get("TORCHEPD_CORPUS")
UNDECODABLE = (
    "celp",
    "sbc12",
    "ulaw_shn",
    "36bit",
    "45bit",
    "53bit",
    "no-data",
    "incomplete-chunk",
)


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        ("a.wav", "PCM_U8"),
        ("a.WAV", "PCM_24"),
        ("a.wav", "DOUBLE"),
        ("a.Flac", "PCM_16"),
        ("a.aiff", "PCM_32"),
        ("a.au", "ULAW"),
    ],
)
def test_pieces_join_to_what_soundfile_reads(tmp_path, monkeypatch, name, subtype):
    monkeypatch.setattr(audio_module, "piece_length", lambda channels: 5000)
    path = write(tmp_path / name, np.stack([speech(), -speech() / 2]), 22050, subtype=subtype)
    samples, rate = read_audio(path)
    assert rate == 22050 and samples.dtype == np.float32
    np.testing.assert_array_equal(samples.T, soundfile.read(path, dtype="float32")[0])


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.m4a", "aac"), ("a.webm", "libopus"), ("a.mp4", "aac"), ("a.MP3", "libmp3lame")],
)
def test_ffmpeg_formats_keep_their_timing(tmp_path, name, codec):
    original = speech(0, 48000)
    samples, rate = read_audio(encode(tmp_path / name, original, 48000, codec, video="mp4" in name))
    assert rate == 48000 and 0 <= samples.shape[1] - len(original) < 2048
    assert np.corrcoef(samples[0, : len(original)], original)[0, 1] > 0.9


def test_joined_mp3s_of_different_rates_are_read_to_the_end(tmp_path):
    bare = {"options": {"write_xing": "0", "id3v2_version": "0"}}
    parts = [
        encode(tmp_path / f"{rate}.mp3", speech(0, rate), rate, "libmp3lame", **bare).read_bytes()
        for rate in (44100, 32000)
    ]
    (tmp_path / "both.mp3").write_bytes(b"".join(parts))
    samples, rate = read_audio(tmp_path / "both.mp3")
    assert samples.shape[1] / rate == pytest.approx(2 * len(speech()) / 16000, abs=0.2)


def test_the_content_decides_not_the_extension(tmp_path):
    path = write(tmp_path / "a.flac").rename(tmp_path / "a.raw")
    assert read_audio(path)[0].shape == (1, len(speech()))


def test_mixing_survives_dead_and_opposite_channels():
    voice = speech()
    np.testing.assert_allclose(mix_down(np.stack([voice, -voice])), voice)
    np.testing.assert_allclose(mix_down(np.stack([0 * voice, voice])), voice / 2)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.wav", None, "no such file"),
        ("a.wav", b"", "empty"),
        ("a.wav", b"some text " * 50, "not readable as audio"),
        ("a.mp3", b"some text " * 50, "not readable as audio"),
        ("a.au", b"some text " * 50, "not readable as audio"),
    ],
)
def test_a_bad_file_gets_one_message(tmp_path, capfd, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises((OSError, ValueError), match=rf"{name}: .*{cause}"):
        read_audio(tmp_path / name)
    assert capfd.readouterr().err == ""


def test_a_pipe_is_refused_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "a.wav")
    with pytest.raises(ValueError, match="pipe"):
        read_audio(tmp_path / "a.wav")


def patched_wav(path, **fields):
    data = bytearray(write(path).read_bytes())
    for name, value in fields.items():
        struct.pack_into("<I", data, {"riff": 4, "rate": 24, "size": 40}[name], value)
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(
    "fields", [{"rate": 1}, {"rate": 2**31 - 1}, {"size": 3 * 10**9}, {"riff": 136, "size": 100}]
)
def test_a_lying_wav_header_is_refused(tmp_path, fields):
    with pytest.raises(ValueError, match=r"a\.wav: its header"):
        read_audio(patched_wav(tmp_path / "a.wav", **fields))


def test_a_lying_flac_header_allocates_little(tmp_path):
    data = bytearray(write(tmp_path / "a.flac").read_bytes())
    data[21:26] = bytes([data[21] | 0x0F, 255, 255, 255, 255])  # 2**36 - 1 samples
    (tmp_path / "a.flac").write_bytes(data)
    with (
        traced_memory() as memory,
        pytest.raises(ValueError, match=r"a\.flac: its header declares"),
    ):
        read_audio(tmp_path / "a.flac")
    assert memory.peak < 50e6


@pytest.mark.parametrize("fields", [{"size": 0xFFFFFFFF}, {"riff": 36, "size": 0}])
def test_a_wav_whose_length_was_never_filled_in_is_read_whole(tmp_path, fields):
    expected = read_audio(write(tmp_path / "b.wav"))[0]
    np.testing.assert_array_equal(
        read_audio(patched_wav(tmp_path / "a.wav", **fields))[0], expected
    )


def test_a_truncated_wav_is_read_with_a_warning(tmp_path):
    os.truncate(write(tmp_path / "a.wav"), 44 + 2000)
    with AudioFile(tmp_path / "a.wav") as audio:
        assert [piece.shape for piece in audio.pieces()] == [(1, 1000)]
    assert "cut short" in audio.warning


def test_playlists_and_urls_reach_nothing(tmp_path, monkeypatch, web):
    url = f"{web.url}/a.mp3"
    write(tmp_path / "other.wav")
    playlists = {
        "a.m3u8": f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n#EXT-X-ENDLIST\n",
        "b.mp3": f"ffconcat version 1.0\nfile {url}\n",
        "c.mp3": "ffconcat version 1.0\nfile other.wav\n",
    }
    for name, text in playlists.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(ValueError, match="playlist"):
            read_audio(tmp_path / name)
    monkeypatch.setattr(audio_module, "_PLAYLISTS", ())  # FFmpeg's own limits hold too
    for source in [url, *(tmp_path / name for name in playlists)]:
        with pytest.raises(ValueError, match=r"URL|not readable"):
            read_audio(source)
    assert not web.requests


@pytest.mark.skipif(not CORPUS, reason="needs the public test files beside the corpus")
def test_public_test_files():
    files = (Path(CORPUS).parent / "formats").glob("*/*")
    files = [f for f in files if f.suffix in (".wav", ".sph", ".m4a", ".aiff", ".flac", ".ogg")]
    assert files
    for path in files:
        if path.stem.endswith(UNDECODABLE):
            with pytest.raises(ValueError, match=path.name):
                read_audio(path)
        elif path.suffix == ".sph":
            expected = soundfile.read(path.with_name(path.stem.removesuffix("_shn") + ".wav"))[0]
            np.testing.assert_array_equal(read_audio(path)[0].T.squeeze(), expected)
        else:
            assert read_audio(path)[0].size
