import json

import numpy as np
import pytest
import soundfile

import torchepd
from tests.speech import scene
from torchepd.cli import main


@pytest.fixture
def turns(tmp_path, monkeypatch):
    """Audacity labels that bridge each recording's pause, and mark a door too."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "turns").mkdir()
    for seed in range(5):
        audio, (first, last) = scene(seed, names=("six", "hello"))
        soundfile.write(folder / f"{seed}.wav", audio, 16000)
        (folder / f"{seed}.txt").write_text(f"0\t0.5\tdoor\n{first[0]}\t{last[1]}\tturn\n")
    return folder


def run(line):
    return main(f"tune turns --detector energy --speech-label turn {line}".split())


def test_the_checkpoint_gains_what_the_report_says(turns, capsys):
    assert run("-o mine.safetensors --max-speech 20 --min-level -60") == 0
    report = capsys.readouterr().out
    line = "evaluate turns --speech-label turn --json --detector energy mine.safetensors"
    assert main(line.split()) == 0
    before, after = (1 - row["p_a"] for row in json.loads(capsys.readouterr().out)["results"])
    assert after < 0.03 < 0.15 < before and f" {100 * before:.1f} |" in report
    mine = torchepd.load("mine.safetensors")
    assert "has the best options" in report and (mine.max_speech, mine.min_level) == (20, -60)


def test_a_broken_file_is_named_and_a_silent_one_counts(turns, capsys):
    (turns / "0.wav").write_text("not audio")
    soundfile.write(turns / "1.wav", np.zeros(16000), 16000)
    (turns / "1.txt").write_text("")
    assert run("-o mine.safetensors") == 1
    out, err = capsys.readouterr()
    assert "0.wav" in err and "On 4 recordings" in out and torchepd.load("mine.safetensors")


def test_the_old_options_stay_when_the_collar_hides_the_gain(turns, capsys):
    assert run("-o mine.safetensors --collar 5") == 0
    assert "keeps the old options" in capsys.readouterr().out
    assert torchepd.load("mine.safetensors").min_silence == torchepd.load("energy").min_silence


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-o turns", "is a folder"),
        ("-o turns/0.wav", "is an input"),
        ("-o turns/0.txt", "is an input"),
        ("-o new --split test", "no recordings in split"),
        ("-o new --detector nope", "unknown detector"),
    ],
)
def test_wrong_usage_is_one_line(turns, capsys, line, message):
    assert run(line) == 2
    out, err = capsys.readouterr()
    assert not out and message in err.splitlines()[-1] and not (turns.parent / "new").exists()
