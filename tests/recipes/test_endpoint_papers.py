from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from recipes.papers import endpoints
from recipes.papers.wavelet_statistic import boundary_scores
from tests.labelled import noise_manifest, words_manifest, write_manifest
from tests.recipes.tables import assert_at_least, read_tables
from tests.speech import scene
from torchepd.evaluation import Trial

KINDS = ("boat", "city", "babble", "clock-tick", "copymachine")


@pytest.fixture
def run(tmp_path, capsys):
    """Runs a recipe, checks that it refreshes each table of its page, and returns the tables."""

    def run(name, *options):
        page = tmp_path / "page.md"
        before = (Path(__file__).parents[2] / "docs" / "papers" / f"{name}.md").read_text()
        page.write_text(before)
        words, noise = words_manifest(tmp_path), noise_manifest(tmp_path, KINDS)
        arguments = [words, "--noise", noise, "-o", tmp_path / "out", "--page", page, *options]
        import_module(f"recipes.papers.{name.replace('-', '_')}").main(list(map(str, arguments)))
        printed, after = capsys.readouterr().out, page.read_text()
        assert printed == (tmp_path / "out" / "tables.md").read_text()
        assert all(table in after for table in printed.strip().split("\n\n"))
        assert after != before and after.count("\n") == before.count("\n")
        assert printed.count("|--:|\n") == before.count("|--:|\n")
        assert len(list((tmp_path / "out").glob("*.png"))) == 1
        return read_tables(printed)

    return run


def test_two_hmm(run):
    tables = run("two-hmm")
    assert_at_least(tables["No added noise"], 3, 75)
    assert_at_least(tables["P(B)"], 3, 65)


def test_discrete_hmm(run):
    for table in run("discrete-hmm").values():
        assert_at_least(table, -1, 65)


def test_wavelet_mlr(run, tmp_path):
    # Steps of 15 dB stand for the boundaries between phones.
    edges = np.cumsum([0, 0.5, 0.13, 0.21, 0.17, 0.11, 0.23, 0.15, 0.19, 0.5]).round(2)
    gains = np.repeat(
        [0.1, 5, 30, 170, 30, 170, 30, 170, 0.1], (8000 * np.diff(edges)).round().astype(int)
    )
    audio = 1e-3 * gains * np.random.default_rng(0).normal(size=len(gains))
    soundfile.write(tmp_path / "steps.wav", audio, 8000)
    phones = list(zip(edges[:-1], edges[1:], ["pau", *["s"] * 7, "pau"], strict=True))
    timed = write_manifest(
        tmp_path / "timed.jsonl", [{"audio_filepath": "steps.wav", "phones": phones}]
    )
    tables = run("wavelet-mlr", "--phones", timed)
    weak = {"wavelet_mlr_as_published, running": 0, "wavelet_mlr_as_published": 6}
    assert_at_least(tables["All noises"], 0, 35, **weak)
    assert_at_least(tables["Grade A by SNR"], -1, 75, wavelet_mlr_as_published=0)
    changed, boundaries = tables["Parts changed"], tables["Phone boundaries"]
    assert changed["wavelet-mlr-as-published, with falls, no correction, 50 ms"][3] <= 40
    assert changed["wavelet-mlr-as-published, random statistic"][3] >= 70
    assert boundaries["wavelet-mlr"][2] >= 70 and boundaries["a boundary every 80 ms"][2] < 50
    assert boundaries["wavelet-mlr-as-published"][1] >= 65


def test_a_boundary_counts_once_and_only_inside_speech():
    phones = [
        [0, 0.1, "pau"],
        [0.1, 0.2, "s"],
        [0.2, 0.23, "t"],
        [0.23, 0.4, "aa"],
        [0.4, 1, "pau"],
    ]
    entry = SimpleNamespace(extra={"phones": phones})
    found = [0.05, 0.11, 0.215, 0.3, 0.35, 0.39]
    assert boundary_scores([entry], [found]) == pytest.approx([1 / 3, 1 / 2, 2 / 5])


def test_refreshing_one_row_leaves_the_others():
    page = "Text.\n\n| X | a |\n|---|--:|\n| one | 1 |\n| two | 2 |\n\n| Y | a |\n| one | 1 |\n"
    table = endpoints.Table(["X", "a"], [["one", "9"]])
    assert endpoints.refreshed(page, table) == page.replace("| 1 |", "| 9 |", 1)


def test_a_word_is_extended_with_its_own_background():
    audio, spans = scene(0, names=("six",))
    longer = endpoints.extended(Trial("six", audio, 16000, spans), 2.0)
    assert np.array_equal(longer.audio[32000:-32000], audio)
    np.testing.assert_allclose(longer.segments, np.add(spans, 2.0))
    for added in (longer.audio[:32000], longer.audio[-32000:]):
        assert added.std() == pytest.approx(audio[:8000].std(), rel=0.05)
