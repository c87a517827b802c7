"""Each recogniser, from `torchepd train` to a word."""

from functools import cache

import numpy as np
import pytest
import soundfile
import torch

import torchepd
from tests.helpers import on_fake_cuda, padded, saved_script
from tests.spoken import WORDS, said, write_words
from torchepd import checkpoints, words
from torchepd.cli import main
from torchepd.recognition import METHODS
from torchepd.recognition.base import detected_spans
from torchepd.training.train import train


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("words")
    return write_words(folder, group=lambda row: "low" if int(row["speaker"]) < 100 else "high")


@cache
def checkpoint(method, manifest):
    path = manifest.with_name(f"{method}.safetensors")
    options = ["--detector", method, "--split", "train", "--epochs", "2", "-o", str(path)]
    assert main(["train", str(manifest), *options]) == 0
    return path


@pytest.fixture(params=list(METHODS))
def recogniser(request, manifest):
    return words.load(checkpoint(request.param, manifest))


def batch(rate):
    """Unseen speeds at unequal gains, with NaN in the padding; the lengths; the words' spans."""
    spoken = [said(word, speed, rate) for word, speed in zip(WORDS, (97, 105, 100), strict=True)]
    rows = [torch.from_numpy(audio) * 0.1**i for i, (audio, _) in enumerate(spoken)]
    spans = (torch.tensor([span for _, span in spoken]) * rate).long()
    return *padded(rows), spans


@pytest.mark.parametrize("name", ["energy", "hybrid"])
def test_recognises_behind_a_detector(recogniser, name, device):
    waveforms, lengths, _ = batch(recogniser.sample_rate)
    detector = torchepd.load(name).to(device)
    heard = recogniser.to(device).recognise(
        waveforms.to(device), lengths.to(device), detector=detector
    )
    assert heard == list(WORDS)


def test_rows_are_independent_and_a_script_agrees(recogniser):
    waveforms, lengths, spans = batch(recogniser.sample_rate)
    together = recogniser(waveforms, lengths, spans)
    assert together.argmax(1).tolist() == [0, 1, 2]
    for row, length in enumerate(lengths):
        alone = recogniser(waveforms[row, None, :length], None, spans[row, None])
        torch.testing.assert_close(alone[0], together[row], rtol=1e-3, atol=0.1)
    scripted = saved_script(recogniser)
    torch.testing.assert_close(scripted(waveforms, lengths, spans), together, rtol=1e-3, atol=0.1)


def test_scoring_never_waits_for_the_host(recogniser):
    with on_fake_cuda(recogniser) as moved:
        scores = moved(torch.empty(2, 900, device="cuda"))
    assert scores.is_cuda and scores.shape == (2, 3)


def test_degenerate_and_bad_input(recogniser):
    waveforms, lengths, spans = batch(recogniser.sample_rate)
    assert recogniser.recognise(torch.zeros(0, 10)) == []
    for nothing in (torch.zeros(1, 0), torch.ones(1, 9000), waveforms[:1, :100]):
        assert recogniser.recognise(nothing) == [None]
    assert recogniser.recognise(waveforms, lengths * torch.tensor([1, 0, 1]))[1] is None
    assert recogniser(waveforms, lengths, spans.flip(1)).isneginf().all()
    with pytest.raises(ValueError, match="NaN"):
        recogniser.recognise(waveforms)
    with pytest.raises(ValueError, match="spans must"):
        recogniser(waveforms, lengths, spans.float())


def test_detected_spans_are_at_the_callers_rate():
    waveforms, lengths, spans = batch(8000)
    found = detected_spans(
        torchepd.load("energy"), waveforms, lengths * torch.tensor([1, 1, 0]), 8000
    )
    assert (found[:2] - spans[:2]).abs().max() < 800 and found[2].tolist() == [0, 0]


def test_model_sets_by_group_and_two_pairs_for_two_vowels(manifest):
    whole, islands = (words.load(checkpoint(m, manifest)) for m in ("whole-word", "islands"))
    assert whole.settings["labels"] == sorted(WORDS * 2)
    assert whole.bank.emissions.covariances().shape == (6 * 7, 3, 39, 39)
    settings = islands.settings
    assert settings["labels"] == ["seven"] * 4 + ["six"] * 2 + ["stop"] * 2
    backward, forward = settings["backward_states"], settings["forward_states"]
    assert backward[0] < backward[1] and forward[0] > forward[1]
    assert np.add(backward, forward)[[0, 2, 4, 5, 6, 7]].mean() == pytest.approx(16, abs=1)


def test_islands_ignore_what_lies_beyond_a_pause(manifest):
    islands, (audio, _) = words.load(checkpoint("islands", manifest)), said("stop", 100, 8000)
    disturbed, other = audio.copy(), said("seven", 100, 8000)[0]
    disturbed[-1000:] += 0.3 * other[3400:4400]  # a vowel, 175 ms after the word
    alone, followed = (islands(torch.from_numpy(x)[None]) for x in (audio, disturbed))
    torch.testing.assert_close(followed, alone, rtol=0.05, atol=30)


def test_files_and_checkpoints(manifest, tmp_path):
    path = checkpoint("whole-word", manifest)
    soundfile.write(tmp_path / "six.flac", np.stack([said("six", 102, 44100)[0]] * 2, 1), 44100)
    soundfile.write(tmp_path / "silence.wav", np.zeros(9000), 8000)
    assert words.recognise(tmp_path / "six.flac", path) == "six"
    assert words.recognise(tmp_path / "silence.wav", path) is None
    with pytest.raises(ValueError, match="not a recogniser"):
        words.load(checkpoints.WEIGHTS / "voiced.safetensors")
    with pytest.raises(ValueError, match="not a detector"):
        torchepd.load(path)
    with pytest.raises(ValueError, match="not fine-tuned"):
        train(manifest, tmp_path / "out", detector=path)


@pytest.mark.parametrize(
    ("method", "fields", "message"),
    [
        ("islands", {"text": lambda _: None}, "each row's word"),
        ("whole-word", {"segments": lambda _: [[0.3, 0.32]]}, "no example of the word 'seven'"),
        ("islands-reference", {"segments": lambda _: None}, "pauses"),
    ],
)
def test_unusable_manifests(tmp_path, method, fields, message):
    with pytest.raises(ValueError, match=message):
        train(write_words(tmp_path, **fields), tmp_path / "out", detector=method)
    assert not (tmp_path / "out").exists()
