"""The examples that need an exported file are run in export/, and Whisper's in test_whisper.py."""

import ast
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import torchepd

EXAMPLES = Path(__file__).parents[1] / "examples"
SAMPLE = EXAMPLES / "sample.wav"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr()

    return run


def speech_seconds(**options):
    return sum(segment.end - segment.start for segment in torchepd.detect(SAMPLE, **options))


@pytest.mark.skipif(sys.platform != "linux", reason="its worker must inherit the example's classes")
def test_pipeline(run):
    frames = round(speech_seconds() * 16000) // 160 + 1
    printed = run("pipeline.py", SAMPLE, SAMPLE).out
    assert printed == f"batch [2, {frames}, 80], frames [{frames}, {frames}]\n"


def test_many_files(run, tmp_path):
    shutil.copy(SAMPLE, tmp_path / "talk.wav")
    (tmp_path / "broken.wav").write_text("no audio")
    printed = run("many_files.py", tmp_path)
    assert f"talk: {speech_seconds(min_silence=0.3):.2f} s of speech" in printed.out
    assert "broken.wav" in printed.err


def test_live(run):
    found = torchepd.detect(SAMPLE, detector="hybrid-live")
    expected = [word for s in found for word in (f"start {s.start:.3f}", f"end {s.end:.3f}")]
    assert expected
    assert [line.split(" (")[0] for line in run("live.py", SAMPLE).out.splitlines()] == expected


def test_shard(run, tmp_path):
    (tmp_path / "broken.flac").write_text("no audio")
    broken, sample = run("shard.py", tmp_path / "broken.flac", SAMPLE).out.splitlines()
    assert "shard-000000.tar/000000.flac: not readable as audio" in broken
    spans = ast.literal_eval(sample.removeprefix("sample.wav "))
    np.testing.assert_allclose(spans, [s[:2] for s in torchepd.detect(SAMPLE)], atol=0.02)
