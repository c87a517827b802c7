"""Detect, correct by hand, cut; and pauses."""

import json

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.archived import pack
from tests.io.media import media
from tests.recordings import rows, speech, torchepd, write
from torchepd.batch import detect_files
from torchepd.batch.plan.jobs import samples_time
from torchepd.detectors.base import Detector
from torchepd.io.audio import file as audio
from torchepd.io.audio.clock import Clock
from torchepd.io.labels.writers import FORMATS
from torchepd.transforms import RemoveSilence

OWN_FILES = [name for name, form in FORMATS.items() if form.own_file]


def clips(folder):
    return {str(p.relative_to(folder)): soundfile.read(p)[0] for p in folder.rglob("*.wav")}


def edit(path):
    """Change the last digit, and nothing else."""
    text = path.read_text()
    at = max(text.rfind(digit) for digit in "0123456789")
    path.write_text(text[:at] + "98"[text[at] == "9"] + text[at + 1 :])
    return path.read_text()


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", OWN_FILES)
@pytest.mark.parametrize("alone", [False, True])
def test_edited_labels_are_never_lost(tmp_path, capsys, name, alone):
    write(tmp_path / "in/a.wav")
    path = tmp_path / f"labels/a{FORMATS[name].suffix}"
    words = ["detect", "in", "--format", name, "-o", path if alone else "labels"]
    assert torchepd(*words) == torchepd(*words) == 0
    first = path.read_text()
    assert torchepd(*words, "--pad", 0.1) == 0 and path.read_text() != first
    corrected = edit(path)
    assert torchepd(*words) == 2 and "has been edited" in capsys.readouterr().err
    if not alone:
        write(tmp_path / "in/b.wav")
    assert torchepd(*words, "--resume") == 0 and "keeping" in capsys.readouterr().err
    assert path.read_text() == corrected and (alone or path.with_stem("b").exists())
    path.write_text("")  # every label deleted
    assert torchepd(*words) == 2


def test_another_format_replaces_labels_only_if_they_are_unedited(tmp_path, capsys):
    source, path = write(tmp_path / "in/sub/a.wav"), tmp_path / "labels/sub/a.txt"
    assert torchepd("detect", "in", "--format", "audacity", "-o", "labels") == 0
    first, corrected = path.read_text(), edit(path)
    assert torchepd("detect", source, "-o", path) == 2
    assert "has been edited" in capsys.readouterr().err and path.read_text() == corrected
    path.write_text(first)
    assert torchepd("detect", source, "-o", path) == torchepd("detect", source, "-o", path) == 0
    assert rows(path.read_text())[0]["id"] == "a"


def test_corrections_are_not_passed_over_for_another_format(tmp_path, capsys):
    write(tmp_path / "in/a.wav")
    for name in ("audacity", "textgrid"):
        assert torchepd("detect", "in", "--format", name, "-o", "labels") == 0
    (tmp_path / "labels/a.txt").write_text("1\t1.5\tspeech\n")
    assert torchepd("split", "labels", "--use-labels", "-o", "cut") == 1
    advised = capsys.readouterr().err.split('"')[1]
    assert torchepd("split", advised, "--use-labels", "-o", "cut") == 0
    assert [len(clip) for clip in clips(tmp_path / "cut").values()] == [8000]
    (tmp_path / "labels/a.TextGrid").unlink()
    assert torchepd("split", "labels", "--use-labels", "-o", "cut") == 0


def test_a_calls_rttm_cuts_each_talker_alone(tmp_path):
    call = write(tmp_path / "call.wav", np.stack([speech(), np.roll(speech(), 4000)]))
    (tmp_path / "call.rttm").write_text(
        "SPEAKER call 1 0.5 1 <NA> <NA> ch0 <NA> <NA>\nSPEAKER call 2 1 1 <NA> <NA> ch1 <NA> <NA>\n"
    )
    assert torchepd("split", "call.rttm", "--use-labels", "-o", "cut") == 0
    both, cut = soundfile.read(call)[0], clips(tmp_path / "cut")
    assert len(cut) == 2
    np.testing.assert_array_equal(cut["call-ch0_0001.wav"], both[8000:24000, 0])
    np.testing.assert_array_equal(cut["call-ch1_0001.wav"], both[16000:32000, 1])


def test_labels_without_a_record_are_replaced_only_by_their_like(tmp_path, capsys):
    words = ["detect", write(tmp_path / "a.wav"), "--format", "audacity", "-o", "labels"]
    for _ in range(2):
        assert torchepd(*words) == 0
        (tmp_path / "labels/.torchepd-labels").unlink()
    corrected = edit(path := tmp_path / "labels/a.txt")
    assert torchepd(*words) == 1 and "may have been edited" in capsys.readouterr().err
    assert path.read_text() == corrected


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("channel", ["mix", "each"])
def test_cutting_by_any_format_equals_cutting_directly(tmp_path, monkeypatch, name, channel):
    write(tmp_path / "in/a.wav", np.stack([speech(), np.roll(speech(), 4000)]))
    write(tmp_path / "in/sub/b c.wav", speech(1))
    assert torchepd("split", "in", "--channel", channel, "-o", "direct") == 0
    output = "labels" if FORMATS[name].own_file or name == "kaldi" else f"labels.{name}"
    output = output.replace(".lhotse", ".jsonl").replace(".nemo", ".jsonl")
    assert torchepd("detect", "in", "--channel", channel, "--format", name, "-o", output) == 0
    monkeypatch.setattr(Detector, "forward", None)
    words = [output, "--use-labels", *["--audio-dir", "in"] * (name == "rttm")]  # has no paths
    assert torchepd("split", *words, "-o", "cut", detector="never loaded") == 0
    direct, cut = clips(tmp_path / "direct"), clips(tmp_path / "cut")
    if (name, channel) == ("lhotse", "each"):  # which names no channel of a mono file
        cut = {key.replace("b c_", "b c-ch0_"): samples for key, samples in cut.items()}
    assert cut.keys() == direct.keys()
    for key, samples in direct.items():
        np.testing.assert_array_equal(cut[key], samples)


def test_corrected_labels_are_cut_exactly(tmp_path, capsys):
    original = soundfile.read(write(tmp_path / "audio/a.wav"))[0]
    (tmp_path / "hand").mkdir()
    (tmp_path / "hand/a.txt").write_text("1\t1.5\ty\n0.25\t1\tx\n1.25\t1.75\n2\t99\n100\t101\n")
    words = ["hand", "--use-labels", "--audio-dir", "audio"]
    assert torchepd("split", *words, "-o", "cut") == 0
    assert "labels go on to 101 s" in capsys.readouterr().err
    found = clips(tmp_path / "cut")
    spans = [(4000, 16000), (16000, 28000), (32000, None)]
    for key, (start, end) in zip(sorted(found), spans, strict=True):
        np.testing.assert_array_equal(found[key], original[start:end])
    assert torchepd("trim", *words, "-o", "b.wav") == 0
    np.testing.assert_array_equal(soundfile.read("b.wav")[0], original[4000:])
    assert torchepd("split", *words, "--invert", "-o", "rest") == 0
    assert [len(samples) for samples in clips(tmp_path / "rest").values()] == [4000, 4000]


def test_subtitles_are_cut_by_the_players_clock(tmp_path, capsys):
    (tmp_path / "a.mkv").write_bytes(media("mkv", video=True, start=4.0, gap=3.0))
    assert torchepd("split", "a.mkv", "-o", "direct") == 0
    direct = [row["source_span"] for row in rows(capsys.readouterr().out)]
    assert torchepd("detect", "a.mkv", "-o", "a.srt") == 0
    assert torchepd("split", "a.srt", "--use-labels", "-o", "cut") == 0
    found = [row["source_span"] for row in rows(capsys.readouterr().out)]
    np.testing.assert_allclose(found, direct, atol=2e-3)


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 9)), max_size=5), st.integers(1, 600))
def test_a_players_time_leads_back_to_the_samples(gaps, tenths):
    gaps = sorted(dict(gaps).items())
    steps = tuple((at, sum(gap for t, gap in gaps if t <= at)) for at, _ in gaps)
    played = Clock(steps).time(tenths / 10)
    assert samples_time(played, steps) == pytest.approx(tenths / 10)


@pytest.mark.parametrize("name", ["jsonl", "csv", "kaldi"])
def test_unused_labels_get_one_notice(tmp_path, capsys, name):
    files = [write(tmp_path / f"{stem}.wav") for stem in "ab"]
    output = "m" if name == "kaldi" else f"m.{name}"
    assert torchepd("detect", *files, "--format", name, "-o", output) == 0
    (tmp_path / "plain.txt").write_text("a.wav\nb.wav\n")
    for source, notices in [(output, 1), ("plain.txt", 0)]:
        assert torchepd("trim", source, "-o", "out", "-q") == 0
        assert capsys.readouterr().err.count("--use-labels") == notices


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("split a.wav --use-labels", 1, "a.wav: has no labels"),
        ("split m.jsonl --use-labels", 1, "a.wav: has no labels"),
        ("split hand", 1, "hand has labels, which count only with --use-labels"),
        ("split m.jsonl --use-labels --min-speech 1", 2, "takes no --min-speech"),
        ("trim a.wav --max-pause -1", 2, "max_pause must be"),
    ],
)
def test_what_cannot_be_cut_is_named(tmp_path, capsys, words, status, message):
    write(tmp_path / "a.wav"), (tmp_path / "m.jsonl").write_text('{"path": "a.wav"}')
    (tmp_path / "hand").mkdir(), (tmp_path / "hand/a.txt").write_text("1\t2\tx\n")
    assert torchepd(*words.split(), "-o", "out") == status
    assert message in capsys.readouterr().err and not clips(tmp_path / "out")


def test_resuming_notices_corrected_labels_and_other_options(tmp_path, capsys):
    shard = pack(tmp_path / "a.tar", [("x.wav", write(tmp_path / "x.wav").read_bytes())])

    def split(end, *options):
        listed = [{"path": f"{shard}/x.wav", "segments": [[0, end]]}]
        listed += [{"path": f"{index}.wav", "segments": []} for index in range(256)]  # missing
        (tmp_path / "m.jsonl").write_text("\n".join(map(json.dumps, listed)))
        return torchepd("split", "m.jsonl", "-o", "out", "--resume", "--workers", 0, *options)

    for end in (1, 2):
        assert split(end, "--use-labels") == 1
        assert soundfile.info(tmp_path / "out/a/x_0001.wav").duration == end
    assert split(2) == split(2, "--use-labels", "--invert") == 2


@pytest.mark.parametrize("options", [{}, {"max_speech": 0.2}, {"min_level": -1}])
def test_pauses_and_speech_make_up_the_recording(tmp_path, options):
    path = write(tmp_path / "a.wav")
    (spoken,) = detect_files(path, detector="energy", **options)
    (paused,) = detect_files(path, detector="energy", invert=True, **options)
    edges = [edge for span in sorted(spoken.segments + paused.segments) for edge in span[:2]]
    np.testing.assert_allclose([0, *edges[1::2]], [*edges[::2], spoken.duration], atol=1e-4)
    assert len(paused.segments) == (1 if "min_level" in options else 3)


def test_split_writes_the_pauses_and_labels_name_them(tmp_path, capsys):
    write(tmp_path / "a.wav")
    assert torchepd("split", "a.wav", "-o", "speech") == 0
    assert torchepd("split", "a.wav", "--invert", "-o", "pauses") == 0
    spoken, paused = clips(tmp_path / "speech"), clips(tmp_path / "pauses")
    order = [own[key] for key in sorted(paused) for own in (paused, spoken) if key in own]
    np.testing.assert_array_equal(np.concatenate(order), soundfile.read("a.wav")[0])
    for name in {*FORMATS} - {"kaldi"}:
        capsys.readouterr()
        assert torchepd("detect", "a.wav", "--invert", "--format", name) == 0
        assert "speech" not in capsys.readouterr().out.replace(str(tmp_path), "")


@pytest.mark.parametrize("subtype", ["PCM_16", "FLOAT"])
@pytest.mark.parametrize("longest", [0.0, 0.1, 9.0])
def test_trim_shortens_pauses_as_the_transform_does(
    tmp_path, monkeypatch, capsys, subtype, longest
):
    monkeypatch.setattr(audio, "piece_length", lambda channels: 50)  # so that fades straddle them
    write(tmp_path / "a.wav", np.stack([speech(), speech() / 2]) + 0.01, subtype=subtype)
    assert torchepd("trim", "a.wav", "--max-pause", longest, "-o", "b.wav") == 0
    (row,), found = rows(capsys.readouterr().out), soundfile.read("b.wav")[0].T
    original = torch.from_numpy(soundfile.read("a.wav", dtype="float32")[0].T)
    expected = RemoveSilence(detector="energy", max_pause=longest)(original)
    np.testing.assert_allclose(found, expected, atol=2**-15)
    assert row["duration"] == found.shape[1] / 16000
    assert len(row["source_spans"]) == (1 if longest == 9 else 2)


def test_the_end_has_a_padding_of_its_own(tmp_path):
    path = write(tmp_path / "a.wav")
    (plain,) = detect_files(path, detector="energy", pad=0)
    (later,) = detect_files(path, detector="energy", pad=0, pad_end=0.1)
    np.testing.assert_allclose(np.subtract(later.segments, plain.segments)[:, :2], [[0, 0.1]] * 2)
