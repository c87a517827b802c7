"""Subtitles and Kaldi folders, held to what their own tools demand."""

import re
from pathlib import Path

import pytest
import srt
import webvtt

from torchepd.io.labels import writers
from torchepd.io.labels.entries import Labels
from torchepd.io.labels.manifests import read_manifest

SPANS = [(0.0, 0.9996), (59.9999, 61.25), (3599.5, 3723.004), (360000.0, 360000.0002)]
MILLISECONDS = [(0, 1000), (60000, 61250), (3599500, 3723004), (360000000, 360000001)]


def labels(name, spans):
    return Labels(name, f"/audio/{name}.wav", 16000, 16000 * 400000, 1, None, spans)


def srt_cues(path):
    cues = srt.parse(path.read_text())
    return [tuple(round(1000 * t.total_seconds()) for t in (c.start, c.end)) for c in cues]


def vtt_cues(path):
    def milliseconds(t):
        return ((t.hours * 60 + t.minutes) * 60 + t.seconds) * 1000 + t.milliseconds

    return [(milliseconds(c.start_time), milliseconds(c.end_time)) for c in webvtt.read(path)]


# webvtt-py takes only two digits of hours, though the standard allows more.
@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize(("name", "cues"), [("srt", srt_cues), ("vtt", vtt_cues)])
def test_subtitles_are_read_back_by_an_outside_parser(tmp_path, name, cues, count):
    path = tmp_path / f"film.{name}"
    form = writers.FORMATS[writers.format_for(path)]
    writers.write_file(path, form, [labels("film", SPANS[:count])])
    assert cues(path) == MILLISECONDS[:count]
    assert re.fullmatch(form.written, path.read_bytes())


def test_a_cue_is_never_empty_and_a_persons_subtitles_are_not_ours(tmp_path):
    writers.write_file(path := tmp_path / "a.srt", writers.FORMATS["srt"], [labels("a", SPANS)])
    assert srt_cues(path) == MILLISECONDS
    assert not re.fullmatch(writers.FORMATS["srt"].written, path.read_bytes() + b"5\nHello\n")


@pytest.mark.parametrize(
    ("output", "name", "warning"),
    [
        ("a.SRT", "jsonl", "--format srt"),
        ("a.jsonl.gz", "csv", "--format jsonl"),
        ("a.xlsx", "jsonl", "does not write"),
        ("a.json", "nemo", ""),
        ("a.txt", "rttm", ""),
        ("labels", "kaldi", ""),
    ],
)
def test_an_extension_that_contradicts_the_format(output, name, warning):
    said = writers.contradiction(Path(output), name)
    assert warning in said and bool(said) == bool(warning)


def assert_kaldi_accepts(folder):
    """The rules of Kaldi's utils/validate_data_dir.sh --no-feats, for the files that we write."""
    tables, keys = {}, {}
    for name in ("wav.scp", "reco2dur", "segments", "utt2spk", "spk2utt", "text"):
        data = (folder / name).read_bytes()
        assert data.endswith(b"\n")
        tables[name] = [line.split() for line in data.splitlines()]
        keys[name] = [row[0] for row in tables[name]]
        assert keys[name] == sorted(set(keys[name]))
    assert keys["utt2spk"] == keys["text"] == keys["segments"]
    assert tables["utt2spk"] == [[utt, row[0]] for row in tables["spk2utt"] for utt in row[1:]]
    assert keys["wav.scp"] == keys["reco2dur"] == sorted({row[1] for row in tables["segments"]})
    assert all(float(end) > float(start) for _, _, start, end in tables["segments"])
    assert all(float(seconds) > 0 for _, seconds in tables["reco2dur"])
    text = (folder / "text").read_text()
    assert not re.search(r"(?a)(?<!\w)(<s>|</s>|#0)(?!\w)", text) and not re.search(
        r"[^\S\n]", text
    )


def test_kaldi_accepts_a_folder_with_speechless_recordings_and_we_read_them_back(tmp_path):
    form = writers.FORMATS["kaldi"]
    names = ["a", "a-0", "a+b", "Z", "é\u3000x", "#0", "b-<s>", "quiet", "a-quiet"]
    spans = {form.safe_id(name): [] if "quiet" in name else SPANS for name in names}
    writers.write_kaldi(tmp_path, [labels(*item) for item in spans.items()])
    assert_kaldi_accepts(tmp_path)
    assert {entry.id: entry.segments for entry in read_manifest(tmp_path)} == spans
