"""Clocks, tracks and subtitles on the command line."""

import numpy as np
import pytest
import soundfile
import srt
import webvtt

from tests.io.media import media
from tests.recordings import rows, torchepd, write
from torchepd import detect
from torchepd.batch import detect_files
from torchepd.batch.plan import jobs


def film(path, **options):
    path.write_bytes(media("mkv", **options))
    return path


def spans(path, **options):
    return [list(segment[:2]) for segment in detect(path, detector="energy", **options)]


def test_either_clock_and_a_warning_on_the_samples(tmp_path, capsys):
    path = film(tmp_path / "a.mkv", video=True, start=4.0, gap=3.0)
    assert torchepd("detect", path, "-q") == 0
    out, err = capsys.readouterr()
    assert "a.mkv: times count decoded samples" in err
    assert torchepd("detect", path, "-q", "--clock", "player") == 0
    later, err = capsys.readouterr()
    (own,), (played,) = rows(out), rows(later)
    assert err == "" and played["segments"] == spans(path, clock="player")
    leads = np.subtract(played["segments"], own["segments"])
    np.testing.assert_allclose(leads[[0, -1]], [[4, 4], [7, 7]], atol=0.1)
    assert played["duration"] == pytest.approx(own["duration"] + 7, abs=0.1)
    (result,) = detect_files(path, detector="energy", clock="player")
    assert [list(segment[:2]) for segment in result.segments] == played["segments"]


def test_subtitles_follow_the_player_unless_told_otherwise(tmp_path, capsys):
    path = film(tmp_path / "a.mkv", video=True, start=4.0)
    starts = np.array(spans(path, clock="player"))[:, 0]
    for name in ("a.srt", "a.vtt"):
        assert torchepd("detect", path, "-q", "-o", tmp_path / name) == 0
    assert capsys.readouterr().err == ""
    cues = list(srt.parse((tmp_path / "a.srt").read_text()))
    np.testing.assert_allclose([cue.start.total_seconds() for cue in cues], starts, atol=1e-3)
    assert [cue.start_in_seconds for cue in webvtt.read(tmp_path / "a.vtt")] == list(starts // 1)
    assert torchepd("detect", path, "-o", tmp_path / "a.srt", "--clock", "samples") == 0
    assert next(srt.parse((tmp_path / "a.srt").read_text())).start.total_seconds() < 1.1


def test_a_resumed_run_keeps_the_clock_and_its_warning(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(jobs, "TASK_FILES", 1)
    path = film(tmp_path / "a.mkv", gap=3.0)
    words = ["detect", path, tmp_path / "b.wav", "-o", tmp_path / "out.jsonl", "--resume"]
    assert torchepd(*words) == torchepd(*words) == 1
    assert capsys.readouterr().err.count("times count decoded samples") == 2
    assert torchepd(*words, "--track", 0) == 2
    write(tmp_path / "b.wav"), (tmp_path / "out.jsonl").unlink()
    assert torchepd(*words, "--clock", "player") == 0
    assert rows((tmp_path / "out.jsonl").read_text())[0]["segments"] == spans(path, clock="player")


def test_tracks(tmp_path, capsys):
    path = film(tmp_path / "a.mkv", tracks=2, default=0)
    assert torchepd("detect", path) == 0
    out, err = capsys.readouterr()
    assert rows(out)[0]["segments"] == [] and "2 audio tracks" in err
    assert torchepd("trim", path, "--track", 1, "-o", tmp_path / "b.wav") == 0
    assert soundfile.read(tmp_path / "b.wav")[0].std() > 0.01
    assert torchepd("detect", path, "--track", 2) == 1
    assert "has no audio track 2" in capsys.readouterr().err


def test_the_clock_changes_where_a_piece_is_said_to_lie_but_not_the_piece(tmp_path, capsys):
    path, listed = film(tmp_path / "a.mkv", gap=3.0), {}
    for clock in ("samples", "player"):
        assert torchepd("split", path, "--clock", clock, "-o", tmp_path / clock) == 0
        listed[clock] = rows(capsys.readouterr().out)
    assert [row["source_span"] for row in listed["player"]] == spans(path, clock="player")
    for piece in (tmp_path / "samples").iterdir():
        assert piece.read_bytes() == (tmp_path / "player" / piece.name).read_bytes()


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("-o a.srt --format jsonl", "its name says .srt"),
        ("-o a.jsonl --format csv", "its name says .jsonl"),
        ("-o a.ass", "its name says .ass"),
        ("-o cuts.fcpxml", "its name says .fcpxml"),
        ("-o cuts.edl", "its name says .edl"),
        ("-o cuts.prproj", "its name says .prproj"),
        ("-o labels.out", ""),
        ("-o a.json --format lhotse", ""),
        ("-o kaldi --format kaldi --min-level -1", "Kaldi refuses such a folder"),
    ],
)
def test_an_output_that_would_mislead_gets_a_warning(tmp_path, monkeypatch, capsys, words, warning):
    monkeypatch.chdir(tmp_path)
    assert torchepd("detect", write(tmp_path / "a.wav"), "-q", *words.split()) == 0
    err = capsys.readouterr().err
    assert warning in err and err.count("\n") == bool(warning)
