from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from recipes.papers import endpoints
from recipes.papers.wavelet_statistic import (
    Remembering,
    boundary_scores,
    closely_cut,
    with_squared_statistic,
)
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
        shown = [part.strip() for part in after.split("\n\n") if "|--:|" in part]
        assert shown and set(shown) <= set(printed.strip().split("\n\n"))
        assert after != before and after.count("\n") == before.count("\n")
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
    # These rows cannot see a word's end. The next test gives them a case that they can solve.
    assert_at_least(tables["All noises"], 0, 35, but="wavelet-mlr-as-published")
    assert_at_least(tables["Grade A by SNR"], -1, 75, but="wavelet-mlr-as-published")
    # With no more than 80 ms of noise to go wrong in, even chance earns an A or a B.
    chance = tables["30 to 80 ms of noise"][
        "wavelet-mlr-as-published, no merging, random statistic"
    ]
    assert chance[0] + chance[1] >= 90
    changed, boundaries = tables["Parts changed"], tables["Phone boundaries"]
    assert changed["wavelet-mlr-as-published, with falls, no correction, 50 ms"][3] <= 40
    assert changed["wavelet-mlr-as-published, random statistic"][3] >= 70
    assert boundaries["wavelet-mlr"][2] >= 70 and boundaries["a boundary every 80 ms"][2] < 50
    assert boundaries["wavelet-mlr-as-published"][1] >= 65


@pytest.mark.parametrize(
    ("settings", "change", "end"),
    [
        ({}, None, 1.3),
        ({"combine": "max"}, None, 1.3),
        ({"statistics": "running"}, None, 1.3),
        ({"falls": True}, None, 1.6),
        ({}, with_squared_statistic, 1.6),
    ],
)
def test_the_wavelet_statistic_finds_steps_of_variance(settings, change, end):
    """The variance rises at 1 s and 1.3 s, and falls at 1.6 s, which only some forms can see."""
    gains = np.repeat([1, 100, 10_000, 30], [8000, 2400, 2400, 8000])
    tones = np.sin(2 * np.pi * np.arange(len(gains))[:, None] * [200, 400, 700, 1500, 3000] / 8000)
    trial = Trial("steps", (1e-5 * gains * tones.sum(1)).astype(np.float32), 8000, [])
    detector = Remembering(correct=False, **settings)
    [found] = endpoints.find(change(detector) if change else detector, [trial])
    np.testing.assert_allclose(found, [[1.0, end]], atol=0.03)


def test_a_close_cut_keeps_the_word_and_30_to_80_ms_on_each_side():
    whole, rng = Trial("ramp", np.arange(16000.0), 8000, [(0.5, 1.25)]), np.random.default_rng(0)
    for _ in range(20):
        cut = closely_cut(whole, rng)
        [(start, end)] = cut.segments
        assert cut.audio[[round(start * 8000), round(end * 8000)]].tolist() == [4000, 10000]
        assert 0.03 <= start <= 0.08 and 0.03 <= cut.duration - end <= 0.08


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
