from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from recipes.papers import endpoints
from tests.labelled import noise_manifest, words_manifest
from tests.speech import scene
from torchepd.evaluation import Trial

KINDS = ("boat", "city", "babble", "clock-tick", "copymachine")


@pytest.mark.parametrize("name", ["two-hmm", "wavelet-mlr", "discrete-hmm"])
def test_a_recipe_writes_the_rows_of_its_page(tmp_path, capsys, name):
    page = tmp_path / "page.md"
    before = (Path(__file__).parents[2] / "docs" / "papers" / f"{name}.md").read_text()
    page.write_text(before)
    words, noise = words_manifest(tmp_path), noise_manifest(tmp_path, KINDS)
    arguments = [words, "--noise", noise, "-o", tmp_path / "out", "--page", page]
    import_module(f"recipes.papers.{name.replace('-', '_')}").main(list(map(str, arguments)))
    printed, after = capsys.readouterr().out, page.read_text()
    assert printed == (tmp_path / "out" / "tables.md").read_text()
    assert all(table in after for table in printed.strip().split("\n\n"))
    assert after != before and after.count("\n") == before.count("\n")
    assert len(list((tmp_path / "out").glob("*.png"))) == 1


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
