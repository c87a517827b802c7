"""The two recognition papers' recipes, end to end on a tiny vocabulary."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, sosfiltfilt

from recipes.papers import hmmseg_dnhmm, voiced_islands
from tests.labelled import write_manifest
from tests.recipes.tables import assert_at_least, read_tables
from tests.spoken import said, write_words


def phones(row):
    """Each word opens with an s, and has a vowel where it is loudest below 1 kHz."""
    audio, _ = said(row["text"], int(row["speaker"]))
    low = sosfiltfilt(butter(4, 1000, fs=16000, output="sos"), audio)
    peak = np.convolve(low**2, np.ones(800), "same").argmax() / 16000
    return [[0.3, 0.36, "s"], [peak - 0.05, peak + 0.05, "ih"]]


@pytest.fixture
def options(tmp_path):
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).normal(0, 0.1, 16000), 16000)
    noise = [{"id": k, "audio_filepath": "hiss.wav", "kind": k} for k in ("boat", "babble")]
    write_manifest(tmp_path / "noise.jsonl", noise)
    manifest = write_words(tmp_path, phones=phones)
    return [str(manifest), "--noise", str(tmp_path / "noise.jsonl"), "-o", str(tmp_path / "out")]


def assert_page_shows(printed, name):
    """The page's tables are among those that the recipe prints."""
    page = (Path(__file__).parents[2] / "docs" / "papers" / f"{name}.md").read_text()
    ours, shown = (
        set(re.findall(r"^\| (.*?) \|.*\n\|---\|--:", t, re.MULTILINE)) for t in (printed, page)
    )
    assert shown and shown <= ours


def test_hmmseg_dnhmm(options, tmp_path, capsys):
    hmmseg_dnhmm.main(options)
    whole = capsys.readouterr().out
    tables = read_tables(whole)
    assert_page_shows(whole, "hmmseg-dnhmm")
    assert_at_least(tables["White noise"], 1, 80, but="none")
    assert_at_least(tables["Wavelet"], 2, 80)
    assert_at_least(tables["Ends within 50 ms"], 1, 65)
    assert_at_least(tables["Four words in a row"], 0, 100, but="dnhmm, single")
    assert tables["Four words in a row"]["dnhmm, single word"][0] >= 25  # one of the four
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
    assert_at_least(tables["Vowels found"], 0, 90)
    assert all(figures[0] <= 20 for figures in tables["Unvoiced marked"].values())
    for kind in ("Engine noise", "Interior noise"):
        assert all(max(errors[:2]) == 0 for errors in tables[kind].values()), tables[kind]
    assert (tmp_path / "out" / "voiced-islands-errors.png").exists()
    voiced_islands.main([*options, "--only", "hybrid"])
    again = capsys.readouterr().out
    assert "`hybrid`, then" in again and set(again.splitlines()) < set(whole.splitlines())
