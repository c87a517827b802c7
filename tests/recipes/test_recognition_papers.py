"""The two recognition papers' recipes, end to end on a tiny vocabulary."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from recipes.papers import hmmseg_dnhmm, voiced_islands
from tests.recipes.tables import assert_at_least, read_tables
from tests.spoken import write_words


@pytest.fixture
def options(tmp_path):
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).normal(0, 0.1, 16000), 16000)
    noise = [{"id": k, "audio_filepath": "hiss.wav", "kind": k} for k in ("boat", "babble")]
    (tmp_path / "noise.jsonl").write_text("".join(json.dumps(row) + "\n" for row in noise))
    manifest = write_words(tmp_path, phones=lambda _: [[0.3, 0.36, "s"], [0.36, 0.8, "ih"]])
    return [str(manifest), "--noise", str(tmp_path / "noise.jsonl"), "-o", str(tmp_path / "out")]


def assert_page_shows(printed, name):
    """The page's tables are those that the recipe prints."""
    page = (Path(__file__).parents[2] / "docs" / "papers" / f"{name}.md").read_text()
    ours, shown = (
        set(re.findall(r"^\| (.*?) \|.*\n\|---\|--:", t, re.MULTILINE)) for t in (printed, page)
    )
    assert ours == shown


def test_hmmseg_dnhmm(options, tmp_path, capsys):
    hmmseg_dnhmm.main(options)
    whole = capsys.readouterr().out
    tables = read_tables(whole)
    assert_page_shows(whole, "hmmseg-dnhmm")
    assert_at_least(tables["White noise"], 1, 80, none=0)
    assert_at_least(tables["Wavelet"], 2, 80)
    assert_at_least(tables["Ends within 50 ms"], 1, 65)
    assert_at_least(tables["Four words in a row"], 0, 100, **{"dnhmm, single": 25})
    assert [tables["Four words in a row"][name][2] for name in ("dnhmm", "hmmseg")] == [100, 100]
    assert tables["Moved by, ms"]["start"][5] == 100
    assert len(list((tmp_path / "out").glob("*.png"))) == 2
    kept = (tmp_path / "out" / "whole-word.safetensors").stat().st_mtime_ns
    hmmseg_dnhmm.main([*options, "--only", "hybrid"])
    again = capsys.readouterr().out
    assert "`hybrid`" in again and set(again.splitlines()) < set(whole.splitlines())
    assert (tmp_path / "out" / "whole-word.safetensors").stat().st_mtime_ns == kept


def test_voiced_islands(options, tmp_path, capsys):
    voiced_islands.main(options)
    whole = capsys.readouterr().out
    tables = read_tables(whole)
    assert_page_shows(whole, "voiced-islands")
    # The made-up phone's middle mostly lies past the vowel, so segments seldom cover it.
    assert_at_least(tables["Vowels found"], 0, 90, **{"voiced, segments": 3})
    assert all(figures[0] <= 20 for figures in tables["Unvoiced marked"].values())
    for kind in ("Engine noise", "Interior noise"):
        assert all(max(errors[:2]) == 0 for errors in tables[kind].values()), tables[kind]
    assert (tmp_path / "out" / "voiced-islands-errors.png").exists()
    voiced_islands.main([*options, "--only", "hybrid"])
    again = capsys.readouterr().out
    assert "`hybrid`, then" in again and set(again.splitlines()) < set(whole.splitlines())
