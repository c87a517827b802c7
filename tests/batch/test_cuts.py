"""What `trim` and `split` write, from the command line and from Python."""

import json
import shutil

import numpy as np
import pytest
import soundfile

from tests.archived import pack
from tests.batch.helpers import contents
from tests.recordings import encode, rows, speech, torchepd, write
from torchepd.batch import detect_files, split_files, trim_files
from torchepd.batch.results.journal import Journal

WANTED = {"audio_format": "flac", "sample_rate": 24000, "mono": True, "detector": "energy"}


@pytest.fixture
def raw(tmp_path):
    stereo = np.stack([speech(0, 44100), -speech(0, 44100) / 2])
    write(tmp_path / "raw/a.wav", stereo, 44100)
    write(tmp_path / "raw/a.mp3")
    write(tmp_path / "raw/deep/b.au", rate=8000, subtype="ULAW")
    encode(tmp_path / "raw/c.m4a", speech(), 16000, "aac")
    write(tmp_path / "raw/silent.wav", np.zeros(8000))
    (tmp_path / "raw/broken.wav").write_text("no audio")
    return tmp_path / "raw"


def check(listed, count):
    assert len({row["audio_filepath"] for row in listed}) == len(listed) == count
    for row in listed:
        info = soundfile.info(row["audio_filepath"])
        assert (info.format, info.subtype) == ("FLAC", "PCM_16")
        assert (info.samplerate, info.channels) == (24000, 1)
        assert info.frames / 24000 == row["duration"]
        assert soundfile.read(row["audio_filepath"])[0].std() > 0.3 * speech().std()


@pytest.mark.parametrize(("command", "count"), [(split_files, 8), (trim_files, 4)])
def test_a_mixed_folder_comes_out_alike_and_python_does_the_same(raw, capsys, command, count):
    out, flags = raw.parent / "set", "--audio-format FLAC --sample-rate 24000 --mono --workers 2"
    assert torchepd(command.__name__.removesuffix("_files"), raw, "-o", out, *flags.split()) == 1
    printed, files = rows(capsys.readouterr().out), contents(out)
    check(printed, count)
    shutil.rmtree(out)
    clips = command(raw, out, workers=0, **WANTED)
    assert clips.rows == printed and contents(out) == files and not capsys.readouterr().out
    assert len(clips.errors) == 1 and clips.errors[0].startswith(f"{raw}/broken.wav: ")


def test_archives_and_urls_are_converted_too(raw, web):
    files = [(name, (raw / name).read_bytes()) for name in ("a.wav", "a.mp3")]
    pack(web.root / "far.tar", files), shutil.copy(raw / "c.m4a", web.root)
    inputs = [pack(raw.parent / "near.zip", files), f"{web.url}/far.tar", f"{web.url}/c.m4a"]
    check(trim_files(inputs, raw.parent / "set", **WANTED).rows, 5)


def test_only_a_run_that_writes_the_same_is_resumed(raw, monkeypatch, capsys):
    monkeypatch.setattr(Journal, "remove", lambda self: None)
    out = raw.parent / "set"
    first = trim_files(raw, out, **WANTED)
    for other in [{"sample_rate": 16000}, {"mono": False}, {"audio_format": "wav"}, {"mute": True}]:
        with pytest.raises(ValueError, match="that run had another"):
            trim_files(raw, out, resume=True, **WANTED | other)
    again = WANTED | {"sample_rate": np.int64(24000), "quiet": False}
    assert trim_files(raw, out, resume=True, **again) == first
    assert "5 from the earlier run" in capsys.readouterr().err


def test_rows_describe_the_new_audio_and_can_be_read_again(raw):
    old = {"audio_filepath": "a.wav", "sample_rate": 44100, "channels": 2, "format": "wav"}
    (raw / "list.jsonl").write_text(json.dumps(old | {"channel": 1, "speaker": "Ann"}))
    wanted = WANTED | {"sample_rate": 8000, "quality": True}
    [row] = trim_files(raw / "list.jsonl", raw.parent / "set", **wanted).rows
    assert (row["sample_rate"], row["channels"], row["speaker"]) == (8000, 1, "Ann")
    assert row["quality"]["bandwidth"] <= 4000 and not {"channel", "format"} & {*row}
    (raw / "new.jsonl").write_text(json.dumps(row))
    assert all(own.segments for own in detect_files(raw / "new.jsonl", detector="energy"))


def test_mono_writes_the_channel_that_decides(tmp_path):
    source = write(tmp_path / "a.wav", np.stack([speech()[::-1], speech()]))
    [row] = trim_files(source, tmp_path / "b.wav", detector="energy", channel=1, mono=True).rows
    start, end = (round(16000 * time) for time in row["source_span"])
    expected = soundfile.read(source)[0][start:end, 1]
    np.testing.assert_array_equal(soundfile.read(tmp_path / "b.wav")[0], expected)


def test_muting_keeps_the_length_and_the_speech(tmp_path, capsys):
    source = write(tmp_path / "a.wav", np.stack([speech(), speech() / 2]))
    assert torchepd("trim", source, "--mute", "-o", tmp_path / "b.wav") == 0
    [row], [found] = rows(capsys.readouterr().out), detect_files(source, detector="energy")
    assert row["segments"] == [list(own[:2]) for own in found.segments] and len(found.segments) == 2
    assert row["source_span"] == [0, row["duration"]] == [0, found.duration]
    old, new = soundfile.read(source)[0], soundfile.read(tmp_path / "b.wav")[0]
    for start, end in np.rint(16000 * np.array(row["segments"])).astype(int):
        np.testing.assert_array_equal(new[start + 80 : end - 80], old[start + 80 : end - 80])
        new[start:end] = 0
    assert new.shape == old.shape and not new.any()


def test_labels_can_be_muted_by(tmp_path):
    write(tmp_path / "a.wav", np.full(16000, 0.5))
    (tmp_path / "a.srt").write_text("1\n00:00:00,250 --> 00:00:00,500\nHello\n")
    options = {"use_labels": True, "mute": True, "sample_rate": 8000, "audio_dir": str(tmp_path)}
    [row] = trim_files(tmp_path / "a.srt", tmp_path / "b.wav", **options).rows
    loud = np.flatnonzero(soundfile.read(tmp_path / "b.wav")[0] > 0.25)
    assert (row["duration"], row["text"], loud[0], loud[-1]) == (1.0, "Hello", 2020, 3979)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("-o b.wav --audio-format flac", 2, "b.wav: is not named like"),
        ("-o b.wav --bit-rate 64", 2, "b.wav: wav is lossless"),
        ("-o out --audio-format m4a", 2, "must be one of"),
        ("-o out --mute --max-pause 1", 2, "takes no --max-pause"),
        ("-o out --bit-rate 64", 0, "--bit-rate does nothing here"),
        ("a.flac -o . --audio-format flac", 2, "is an input"),
    ],
)
def test_options_that_do_not_fit(tmp_path, monkeypatch, capsys, words, status, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.flac"), write(tmp_path / "a.wav")
    assert torchepd("trim", "a.wav", *words.split()) == status
    assert message in capsys.readouterr().err


def test_python_refuses_what_the_command_lacks(tmp_path):
    for command, name in [(split_files, "mute"), (trim_files, "invert"), (trim_files, "rules")]:
        with pytest.raises(TypeError, match=name):
            command("a.wav", tmp_path, **{name: True})
    with pytest.raises(ValueError, match="never URLs"):
        split_files("a.wav", "s3://bucket/set")
