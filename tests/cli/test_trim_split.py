import numpy as np
import pytest
import soundfile

from tests.recordings import encode, rows, speech, torchepd, write
from torchepd import detect
from torchepd.io.audio import file as audio


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        ("a.wav", "PCM_U8"),
        ("a.WAV", "PCM_32"),
        ("a.wav", "DOUBLE"),
        ("a.wav", "ULAW"),
        ("a.flac", "PCM_24"),
        ("a.aiff", "FLOAT"),
    ],
)
def test_the_samples_are_copied_bit_for_bit(tmp_path, monkeypatch, name, subtype):
    monkeypatch.setattr(audio, "piece_length", lambda channels: 9000)
    voice = speech(0, 22050).astype(float)
    source = write(tmp_path / "in/x" / name, np.stack([voice, voice / 3]), 22050, subtype=subtype)
    original, found = soundfile.read(source)[0], detect(source, detector="energy")
    for command in ("trim", "split"):
        assert torchepd(command, tmp_path / "in", "-o", tmp_path / command) == 0
    files = [tmp_path / "trim/x" / name, *sorted((tmp_path / "split/x").iterdir())]
    spans = [(found[0].start, found[-1].end), *(segment[:2] for segment in found)]
    for path, (start, end) in zip(files, spans, strict=True):
        info = soundfile.info(path)
        assert (info.samplerate, info.subtype, path.suffix) == (22050, subtype, source.suffix)
        expected = original[round(start * 22050) : round(end * 22050)]
        np.testing.assert_array_equal(soundfile.read(path)[0], expected)


def test_other_formats_and_the_listing(tmp_path, capsys):
    for name in ("a.wav", "b.mp3", "c.ogg"):
        write(tmp_path / "in" / name)
    write(tmp_path / "in/quiet.wav", np.zeros(8000))
    encode(tmp_path / "in/a.m4a", speech(), 16000, "aac")
    for _ in range(2):  # the second run must not take the first one's output for input
        assert torchepd("trim", tmp_path / "in", "-o", tmp_path / "in/out") == 0
        out, err = capsys.readouterr()
        assert "quiet.wav: no speech" in err and len(rows(out)) == 4
    names = sorted(path.name for path in (tmp_path / "in/out").iterdir())
    assert names == [".torchepd-output", "a-2.wav", "a.wav", "b.mp3", "c.ogg"]
    for row in rows(out):
        samples, rate = audio.read_audio(row["audio_filepath"])
        assert samples.shape[1] / rate == row["duration"]
        start, end = (round(time * rate) for time in row["source_span"])
        expected = audio.read_audio(row["source_filepath"])[0][:, start:end]
        assert end - start > rate and (samples - expected).std() < 0.2 * expected.std()


def test_one_file_to_a_name_and_each_channel_on_its_own(tmp_path):
    source = write(tmp_path / "a.wav", np.stack([speech(), 0 * speech()]), subtype="FLOAT")
    assert torchepd("trim", source, "-o", tmp_path / "b.flac") == 0
    assert soundfile.info(tmp_path / "b.flac").subtype == "PCM_24"
    assert audio.read_audio(tmp_path / "b.flac")[0].max() == pytest.approx(speech().max(), abs=1e-6)
    assert torchepd("split", source, "--channel", "each", "-o", tmp_path / "out") == 0
    found = {path.name: soundfile.info(path).channels for path in (tmp_path / "out").iterdir()}
    assert found == {"a-ch0_0001.wav": 1, "a-ch0_0002.wav": 1}


@pytest.mark.parametrize(
    "words",
    [
        "trim in -o in",
        "trim in/a.wav -o in",
        "trim in/a.wav -o link/a.wav",
        "split in/a.wav in/a_0002.wav -o link",
    ],
)
def test_an_input_is_never_overwritten(tmp_path, monkeypatch, capsys, words):
    monkeypatch.chdir(tmp_path)
    files = [write(tmp_path / "in" / name) for name in ("a.wav", "a_0002.wav")]
    (tmp_path / "link").symlink_to("in")
    before = {path: path.read_bytes() for path in files}
    assert torchepd(*words.split()) == 2
    assert "is an input" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (tmp_path / "in").iterdir()} == before


def test_a_folder_among_the_inputs_takes_output_only_if_it_held_no_audio(tmp_path, capsys):
    write(tmp_path / "a.wav")
    before = (original := write(tmp_path / "raw" / "a.wav")).read_bytes()
    assert torchepd("trim", tmp_path, "-o", tmp_path / "raw") == 2
    assert "is an input" in capsys.readouterr().err and original.read_bytes() == before
    for _ in range(2):
        assert torchepd("trim", tmp_path, "-o", tmp_path / "cut") == 0
    assert len(list((tmp_path / "cut").rglob("*.wav"))) == 2
