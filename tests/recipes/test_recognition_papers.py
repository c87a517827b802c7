"""The two recognition papers' recipes, end to end on a tiny vocabulary."""

import json

import numpy as np
import pytest
import soundfile

from recipes.papers import hmmseg_dnhmm, voiced_islands
from tests.spoken import write_words


@pytest.fixture
def options(tmp_path):
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).normal(0, 0.1, 16000), 16000)
    noise = [{"id": k, "audio_filepath": "hiss.wav", "kind": k} for k in ("boat", "babble")]
    (tmp_path / "noise.jsonl").write_text("".join(json.dumps(row) + "\n" for row in noise))
    manifest = write_words(tmp_path, phones=lambda _: [[0.3, 0.36, "s"], [0.36, 0.8, "ih"]])
    return [str(manifest), "--noise", str(tmp_path / "noise.jsonl"), "-o", str(tmp_path / "out")]


def test_hmmseg_dnhmm(options, tmp_path, capsys):
    hmmseg_dnhmm.main(options)
    whole = capsys.readouterr().out
    assert "| labels | 100.0 | 100.0 | 100.0 | 100.0 |" in whole and "| `sym4` |" in whole
    assert "| Detection, ms |" in whole and len(list((tmp_path / "out").glob("*.png"))) == 2
    kept = (tmp_path / "out" / "whole-word.safetensors").stat().st_mtime_ns
    hmmseg_dnhmm.main([*options, "--only", "hybrid"])
    again = capsys.readouterr().out
    assert "`hybrid`" in again and set(again.splitlines()) < set(whole.splitlines())
    assert (tmp_path / "out" / "whole-word.safetensors").stat().st_mtime_ns == kept


def test_voiced_islands(options, tmp_path, capsys):
    voiced_islands.main(options)
    whole = capsys.readouterr().out
    assert "| `voiced` centres | 100.0 |" in whole and whole.count("| islands | 0.0 |") == 2
    assert (tmp_path / "out" / "voiced-islands-errors.png").exists()
    voiced_islands.main([*options, "--only", "hybrid"])
    again = capsys.readouterr().out
    assert "`hybrid`, then" in again and set(again.splitlines()) < set(whole.splitlines())
