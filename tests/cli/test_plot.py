import json
from pathlib import Path

import pytest

from tests.labelled import words_manifest
from torchepd.cli import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words_manifest(tmp_path)
    grid = {"start_shifts": [-0.1, 0.1], "end_shifts": [0, 0.1], "accuracy": [[90, 80], [70, 60]]}
    Path("grid.json").write_text(json.dumps(grid))


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("six.wav --detector energy discrete-hmm --labels words.jsonl --start 0.5", "six.png"),
        ("six.wav --kind wavelets --wavelet sym4 --levels 2 -o a/b.png", "a/b.png"),
        ("--kind ellipsoids", "ellipsoids.png"),
        ("grid.json --kind misalignment", "grid.png"),
    ],
)
def test_it_writes_a_picture(capsys, line, name):
    assert main(["plot", *line.split()]) == 0
    assert capsys.readouterr().out == f"{name}\n"
    assert Path(name).read_bytes().startswith(b"\x89PNG")


def test_it_draws_what_evaluate_wrote():
    line = "evaluate words.jsonl --detector ezc --snr 0 clean -o s.json"
    assert main(line.split()) == 0
    assert main(["plot", "s.json", "--kind", "snr", "--score", "f1", "-o", "s.svg"]) == 0
    assert all(text in Path("s.svg").read_text() for text in ("ezc", "clean", "F1, %"))


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("absent.wav", 1, "absent.wav"),
        ("", 2, "name the file"),
        ("six.wav -o six.wav", 2, "must end in"),
        ("six.wav --start 50", 2, "start and end"),
        ("six.wav --levels 3", 2, "does not apply"),
        ("--kind ellipsoids --detector energy", 2, "no Gaussians"),
        ("--kind ellipsoids --features 0 99", 2, "from 0 to 12"),
        ("grid.json --kind snr", 2, "grid.json: not the JSON"),
        ("words.jsonl --kind misalignment", 2, "words.jsonl: not a JSON object"),
    ],
)
def test_bad_input_is_one_line_and_no_file(capsys, line, status, message):
    before = set(Path().iterdir())
    assert main(["plot", *line.split()]) == status
    assert message in capsys.readouterr().err and set(Path().iterdir()) == before
