"""The Whisper page, its example and its benchmark. They download openai/whisper-tiny."""

import re
import runpy
import sys

import numpy as np
import pytest
import soundfile
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import LocalEntryNotFoundError

from benchmarks.whisper import errors
from tests.helpers import ROOT
from tests.speech import utterance

MODEL, RATE = "openai/whisper-tiny", 44100
# Each starts at this second, in a channel of its own. Whisper hears these two alike wherever they
# are cut; it guesses at "sentence".
SAID = {
    "thanks": (2.0, "thank you very much for your help"),
    "question": (61.0, "will you read me all the news in the morning"),
}


@pytest.fixture
def spoken(tmp_path, monkeypatch):
    """Each sentence's start, end and text in examples/sample.wav, here 65 s of stereo."""
    try:
        for name in ("config.json", "generation_config.json", "model.safetensors"):
            hf_hub_download(MODEL, name)
    except LocalEntryNotFoundError:
        pytest.skip(f"there is no network to download {MODEL}")
    audio, sentences = np.random.default_rng(0).normal(0, 0.001, (65 * RATE, 2)), []
    for channel, (name, (start, text)) in enumerate(SAID.items()):
        speech = utterance(name, RATE)
        audio[round(start * RATE) :][: len(speech), channel] += speech / 2
        sentences.append((start, start + len(speech) / RATE, text))
    (tmp_path / "examples").mkdir()
    soundfile.write(tmp_path / "examples" / "sample.wav", audio, RATE)
    monkeypatch.chdir(tmp_path)
    return sentences


def assert_heard(sentence, start, end, text):
    true_start, true_end, said = sentence
    counts = errors([said], re.sub(r"[^a-z ]", "", text.lower()))
    assert counts.total() - counts["said"] <= 1, text  # the voice is synthetic
    assert (float(start), float(end)) == pytest.approx((true_start, true_end), abs=0.35)


def transcribe(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["transcribe.py", *arguments, "--model", MODEL])
    runpy.run_path(str(ROOT / "examples" / "transcribe.py"), run_name="__main__")


def test_the_example_gives_words_at_the_recordings_own_times(spoken, monkeypatch, capsys):
    transcribe(monkeypatch, "examples/sample.wav", "--language", "en")
    rows = [line.split("\t") for line in capsys.readouterr().out.splitlines()]
    times = [float(time) for row in rows for time in row[:2]]
    assert times == sorted(times)
    for sentence, is_late in zip(spoken, (False, True), strict=True):
        starts, ends, words = zip(*(r for r in rows if (float(r[0]) > 30) == is_late), strict=True)
        assert_heard(sentence, starts[0], ends[-1], " ".join(words))


def test_the_pages_program_gives_each_sentence_and_its_times(spoken, capsys):
    page = (ROOT / "docs" / "tasks" / "whisper.md").read_text()
    [code] = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    exec(code, {})
    for sentence, line in zip(spoken, capsys.readouterr().out.splitlines(), strict=True):
        assert_heard(sentence, *line.split(maxsplit=2))


def test_the_example_names_a_file_that_it_cannot_read(tmp_path, monkeypatch):
    (tmp_path / "notes.wav").write_text("no audio")
    with pytest.raises(SystemExit, match=r"notes\.wav: Invalid data"):
        transcribe(monkeypatch, str(tmp_path / "notes.wav"))


@pytest.mark.parametrize(
    ("heard", "expected"),
    [
        ("a b c d e f", {}),
        ("", {"delete": 6}),
        ("x a b c y y d e f z", {"invented": 4}),
        ("a x b c d y f", {"insert": 1, "substitute": 1}),
    ],
)
def test_only_words_added_between_turns_count_as_invented(heard, expected):
    assert errors(["a b c", "d e f"], heard) == {"said": 6, **expected}
