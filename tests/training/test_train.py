import os
import sys

import pytest
import soundfile
import torch
from torch.nn.utils import parameters_to_vector

import torchepd
from tests.helpers import noise
from tests.labelled import words_manifest, write_manifest
from tests.recordings import rows as parsed
from tests.recordings import torchepd_process
from tests.speech import NAMES, scene
from torchepd.cli import main
from torchepd.detectors import NAMED
from torchepd.training.data import RecordingData
from torchepd.training.recordings import load_recordings
from torchepd.training.train import PLANS, train
from torchepd.training.word_hmm import WordGradient, spread_over_states

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    rows = parsed(words_manifest(folder, NAMES, snr=25).read_text())
    decay = noise(4000) * 0.999 ** torch.arange(4000)
    soundfile.write(folder / "decay.wav", 0.2 * decay.numpy(), 16000)
    for name, lines in {
        "labelled": rows,
        "unlabelled": [{"audio_filepath": row["audio_filepath"]} for row in rows],
        "speechless": [row | {"segments": []} for row in rows],
        "sounds": [{"audio_filepath": "decay.wav"}],
    }.items():
        write_manifest(folder / f"{name}.jsonl", lines)
    return folder


def weights(source):
    return parameters_to_vector(torchepd.load(source).parameters())


def saved_run(output):
    return torch.load(f"{output}.run/last.ckpt", weights_only=True)


def assert_finds_speech(checkpoint):
    audio, truth = scene(99, snr=25, names=("question", "hello"))
    found = torchepd.detect(audio, 16000, detector=checkpoint, pad=0.0)
    found = torch.tensor([(s.start, s.end) for s in found])
    torch.testing.assert_close(found, torch.tensor(truth), atol=0.15, rtol=0)


def test_every_trained_detector_has_a_plan():
    assert {name for name, method in NAMED.items() if method.trained} <= set(PLANS)


def test_first_guess_spreads_each_run_over_the_states():
    speech = torch.tensor([[0, 1, 1, 1, 1, 0, 0, 1, 1]]).bool()
    assert spread_over_states(speech, 2).tolist() == [[0, 1, 1, 2, 2, 0, 0, 1, 2]]


@pytest.mark.parametrize("labels", ["labelled", "unlabelled"])
@pytest.mark.parametrize(
    ("name", "algorithm"),
    [("hmmseg", "baum-welch"), ("dnhmm", "baum-welch"), ("dnhmm", "gradient")],
)
def test_from_scratch_it_learns_to_find_speech(corpus, tmp_path, name, algorithm, labels):
    output = tmp_path / "new.safetensors"
    options = {"algorithm": algorithm, "epochs": 2, "from_scratch": True, "progress": False}
    train(corpus / f"{labels}.jsonl", output, detector=name, **options)
    assert_finds_speech(output)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("hmmseg", "unlabelled"),
        ("dnhmm", "unlabelled"),
        ("two-hmm", "labelled"),
        ("discrete-hmm", "labelled"),
    ],
)
def test_a_published_form_learns_to_find_a_word(corpus, tmp_path, name, labels):
    output, method = tmp_path / "new.safetensors", f"{name}-as-published"
    train(corpus / f"{labels}.jsonl", output, detector=method, from_scratch=True, progress=False)
    audio, [truth] = scene(99, snr=25, names=("hello",))
    found = torchepd.detect(audio, 16000, detector=output, min_speech=0.1, min_silence=0.1)
    assert [segment[:2] for segment in found] == [pytest.approx(truth, abs=0.15)]


@pytest.mark.parametrize("labels", ["labelled", "unlabelled"])
def test_gradient_training_lowers_its_loss(corpus, tmp_path, labels):
    manifest = corpus / f"{labels}.jsonl"
    options = {"algorithm": "gradient", "steps": 6, "rate": 0.003, "progress": False}
    tuned = train(manifest, tmp_path / "new.safetensors", detector="dnhmm", **options)
    [batch] = RecordingData(load_recordings(manifest, 16000), 16000)
    assert WordGradient(tuned).loss(batch) < WordGradient(torchepd.load("dnhmm")).loss(batch)


def test_resumed_baum_welch_ends_where_an_unbroken_run_does(corpus, tmp_path):
    options = {
        "detector": "dnhmm",
        "from_scratch": True,
        "snr": (15, 30),
        "silence": 0.2,
        "seed": 4,
    }
    whole, parts = tmp_path / "whole.safetensors", tmp_path / "parts.safetensors"
    train(corpus / "labelled.jsonl", whole, epochs=3, **options)
    train(corpus / "labelled.jsonl", parts, epochs=1, **options)
    assert not torch.equal(weights(parts), weights(whole))
    train(corpus / "labelled.jsonl", parts, epochs=3, resume=True, **options)
    assert torch.equal(weights(parts), weights(whole))
    with pytest.raises(ValueError, match="a run of another detector"):
        train(corpus / "labelled.jsonl", parts, detector="hmmseg", resume=True)


def test_the_command_fine_tunes_the_default_detector_and_resumes(corpus, tmp_path, capsys):
    output, sounds = tmp_path / "mine.safetensors", str(corpus / "sounds.jsonl")
    command = ["train", str(corpus / "labelled.jsonl"), "-o", str(output), "--device", "cpu"]
    command += ["--noise", sounds, "--rooms", sounds]
    assert main([*command, "--steps", "2"]) == 0
    first = weights(output)
    assert 0 < (first - weights("hybrid")).abs().max() < 0.05
    assert main([*command, "--steps", "2", "--resume", "--seed", "1"]) == 0
    assert torch.equal(weights(output), first)  # nothing was left to do
    assert main([*command, "--steps", "4", "--resume"]) == 0
    assert saved_run(output)["global_step"] == 4 and not torch.equal(weights(output), first)
    assert_finds_speech(output)
    printed = capsys.readouterr()
    assert printed.out == "" and str(output) in printed.err
    assert "step 1 of 2\n" in printed.err and "step 4 of 4\n" in printed.err
    assert printed.err.count("On 1 recording set aside") == 3


def test_fine_tuning_hybrid_large_writes_a_small_checkpoint(corpus, tmp_path):
    output = tmp_path / "mine.safetensors"
    command = ["train", str(corpus / "labelled.jsonl"), "-o", str(output), "--device", "cpu"]
    assert main([*command, "--detector", "hybrid-large", "--steps", "2"]) == 0
    before, after = (torchepd.load(name) for name in ("hybrid-large", output))
    for part in ("network", "listener", "head"):
        change = getattr(after, part).stem.weight - getattr(before, part).stem.weight
        assert 0 < change.abs().max() < 0.05
    assert output.stat().st_size < 2.5e6
    assert_finds_speech(output)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_the_command_runs_in_two_processes(corpus, tmp_path):
    shared, alone = tmp_path / "two.safetensors", tmp_path / "one.safetensors"
    command = ["train", str(corpus / "labelled.jsonl"), "--steps", "2", "--device", "cpu"]
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    options = {"env": os.environ | loopback, "text": True, "timeout": 900}
    done = torchepd_process(*command, "-o", shared, "--devices", 2, **options)
    assert done.returncode == 0 and done.stdout == "", done.stderr
    assert done.stderr.count("step 2 of 2") == done.stderr.count("set aside") == 1
    assert saved_run(shared)["global_step"] == 2
    assert_finds_speech(shared)
    assert main([*command, "-o", str(alone)]) == 0
    assert (weights(shared) - weights(alone)).abs().max() > 1e-5  # the second one's scenes counted


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("labelled.jsonl --detector energy", "energy has no weights to train"),
        ("labelled.jsonl --detector hybird", "unknown detector 'hybird'"),
        ("labelled.jsonl --detector dnhmm --devices 2", "Baum-Welch runs on one device"),
        ("labelled.jsonl --detector dnhmm --rooms sounds.jsonl", "rooms does not apply"),
        ("labelled.jsonl --detector dnhmm --learning-rate 1", "no learning rate"),
        ("labelled.jsonl --detector dnhmm --snr nan", "snr must be a finite range"),
        ("labelled.jsonl --detector dnhmm --split test", "no recordings in split 'test'"),
        ("labelled.jsonl --hold-out 1", "hold_out must be a share"),
        ("labelled.jsonl --hold-out 0.2 --from-scratch", "only to fine-tuning"),
        ("labelled.jsonl --snr 10", "snr does not apply"),
        ("labelled.jsonl --algorithm baum-welch", "cannot be trained by baum-welch"),
        ("labelled.jsonl -o labelled.jsonl", "is an input"),
        ("labelled.jsonl -o six.wav", "is an input"),
        ("labelled.jsonl -o .", "is a folder"),
        ("unlabelled.jsonl", "needs labels"),
        ("speechless.jsonl --detector hmmseg", "no speech"),
        ("speechless.jsonl", "no speech"),
        ("missing.jsonl", "missing.jsonl"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(
    corpus, tmp_path, monkeypatch, capsys, words, message
):
    monkeypatch.chdir(corpus)
    assert main(["train", "-o", str(tmp_path / "new.safetensors"), *words.split()]) != 0
    [line] = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.iterdir())
