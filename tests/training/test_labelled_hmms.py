import numpy as np
import pytest
import torch

import torchepd
from tests.labelled import noise_manifest, words_manifest, write_manifest
from tests.speech import NAMES, scene
from torchepd import checkpoints
from torchepd.cli import main
from torchepd.evaluation import Trial, evaluate
from torchepd.training.data import SPEECH, RecordingData
from torchepd.training.hmms.labelled import CountingTask, labelled_states
from torchepd.training.recordings import Recording

pytestmark = pytest.mark.filterwarnings("ignore")


def test_the_end_of_each_run_is_the_third_state():
    speech = torch.tensor([[0, 1, 1, 1, 1, 0, 1, 0, 1, 1, 1]]).bool()
    assert labelled_states(speech, 2)[0].tolist() == [0, 1, 1, 2, 2, 0, 2, 0, 1, 2, 2]


def test_the_discrete_model_is_the_counted_frequencies():
    detector = checkpoints.build("discrete-hmm")
    task = CountingTask(detector)
    [batch] = RecordingData([Recording("a", *scene(0, snr=12))], 16000)
    [seen], [counter] = task.observe(batch), task.counters
    counter.accumulate(seen.features, seen.lengths, seen.allowed)
    counter.update()
    states = labelled_states(batch.frame_labels(160) == SPEECH, 5)[0].numpy()
    arcs, emitted = np.zeros((3, 3)), np.zeros((3, 4))
    np.add.at(arcs, (states[:-1], states[1:]), 1)
    np.add.at(emitted, (states, seen.features[0].numpy()), 1)
    learnt = [detector.hmm.log_transitions().exp(), detector.hmm.emissions.logits.softmax(1)]
    for ours, counts in zip(learnt, (arcs, emitted), strict=True):
        np.testing.assert_allclose(ours.detach(), counts / counts.sum(1, keepdims=True), atol=1e-4)


@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize("name", ["two-hmm", "two-hmm-adaptive", "discrete-hmm"])
def test_train_makes_a_detector_that_works(tmp_path, name, rate):
    start, output = [name, "--from-scratch"], tmp_path / "new.safetensors"
    if rate == 8000:  # the shipped weights, carried over to the telephone's rate
        narrow = checkpoints.build(name, sample_rate=rate)
        narrow.load_state_dict(torchepd.load(name).state_dict())
        checkpoints.save(narrow, tmp_path / "narrow.safetensors")
        start = [str(tmp_path / "narrow.safetensors")]
    manifest = words_manifest(tmp_path, NAMES[1:4])
    options = ["-o", str(output), "--epochs", "2", "--detector", *start]
    assert main(["train", str(manifest), *options]) == 0
    audio, spans = scene(9, names=("sentence", "hello"))
    [result] = evaluate({name: output}, [Trial("unseen", audio, 16000, spans)])
    assert torchepd.load(output).sample_rate == rate and result.scores.summary()["p_a"] > 0.9


@pytest.mark.parametrize(
    ("labels", "message"),
    [({}, "has no segments"), ({"segments": []}, "no speech"), ({"segments": [[0, 1]]}, "all is")],
)
def test_labels_of_both_kinds_are_needed(tmp_path, capsys, labels, message):
    manifest = write_manifest(noise_manifest(tmp_path), [{"audio_filepath": "hum.wav"} | labels])
    output = tmp_path / "new.safetensors"
    assert main(["train", str(manifest), "-o", str(output), "--detector", "two-hmm"]) == 2
    assert message in capsys.readouterr().err and not output.exists()
