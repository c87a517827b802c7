"""The commands behind the published figures, on a corpus that the test makes."""

import json

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import accuracy, gpu, trials
from tests.speech import scene

RATE = 16000


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    def row(name, audio, **fields):
        soundfile.write(tmp_path / f"{name}.wav", audio, RATE)
        return {"audio_filepath": f"{name}.wav", **fields}

    (word, edges), (talk, turns) = scene(0, names=("seven",)), scene(1)
    spoken = row("turns", talk, segments=np.asarray(turns).tolist())
    hiss = row("hiss", np.random.default_rng(0).normal(0, 0.05, 3 * RATE), kind="wind")
    manifests = {
        "eval-words": [row("word", word, segments=np.asarray(edges).tolist())],
        "eval-meetings": [spoken],
        "eval-voices": [
            row(kind, word, kind=kind) for kind in ("excited", "shouted", "talk", "line")
        ],
        "eval-events": [hiss],
        "sung": [row("sung", word, split="dev")],
        "coughs": [hiss | {"split": "dev"}],
        "speech": [spoken | {"split": "dev"}, {"audio_filepath": "unread.wav", "split": "train"}],
        "noise": [hiss | {"split": "dev"}],
    }
    for name, rows in manifests.items():
        (tmp_path / f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    monkeypatch.setenv("TORCHEPD_CORPUS", str(tmp_path))
    yield
    trials.recordings.cache_clear()


def test_the_accuracy_tables_tell_a_detector_from_two_that_do_not_listen(
    corpus, monkeypatch, capsys
):
    deaf = {"always": lambda x, rate: [(0.0, len(x) / rate)], "never": lambda x, rate: []}
    monkeypatch.setattr(accuracy.compare, "installed", lambda names: deaf)
    accuracy.main(["--detector", "hybrid"])
    figures = {}
    for line in capsys.readouterr().out.splitlines():
        name, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        figures.setdefault(name, []).extend(cell.split(" /")[0] for cell in cells)
    ours, always, never = (
        dict(zip(figures["Detector"], figures[name], strict=True))
        for name in ("torchepd hybrid", *deaf)
    )
    assert list(ours) == list(trials.TRIALS)
    assert (always["Bad line"], never["Bad line"]) == ("0.0 (0)", "100.0 (1)")
    assert (always["Gates"], never["Gates"], ours["Noise"]) == ("100.0", "0.0", "0.0")
    assert (never["Words, 40 dB"], ours["Words, 40 dB"]) == ("0.0", "100.0")
    assert (never["Sung"], always["Coughs"], never["Coughs"]) == ("100.0 (1)", "100.0", "0.0")
    assert float(ours["Meetings"]) > 90 > float(never["Meetings"])
    assert ours["Quiet reply"].endswith("(0)")


@pytest.mark.parametrize("flag, name", [("--detector", "energy"), ("--peers", "torchaudio")])
def test_only_the_rows_and_columns_that_are_named_are_measured(corpus, capsys, flag, name):
    accuracy.main([flag, name, "--columns", "Coughs"])
    head, _, row = (line for line in capsys.readouterr().out.splitlines() if line.startswith("|"))
    assert head.split() == ["|", "Detector", "|", "Coughs", "|"] and name in row


@given(st.lists(st.sampled_from([0.1, 0.7, 0.9, 2.0]), max_size=12))
def test_turns_close_exactly_the_short_pauses(lengths):
    spans = np.cumsum(lengths[: len(lengths) // 2 * 2]).reshape(-1, 2).tolist()
    expected = spans[:1]
    for start, end in spans[1:]:
        expected.append([expected.pop()[0] if start - expected[-1][1] < 0.8 else start, end])
    assert accuracy.as_turns(spans) == list(map(tuple, expected))


def test_the_gpu_report_goes_on_after_a_failure_and_says_so(capfd):
    assert not gpu.run({"Broken": ["no_such_module"], "Working": ["platform"]})
    *_, broken, working = capfd.readouterr().out.splitlines()
    assert "failed with status 1" in broken and "passed" in working


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_it_says_so_at_once():
    with pytest.raises(SystemExit, match="device cuda is not available"):
        gpu.main([])
