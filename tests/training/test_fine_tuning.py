import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import parameters_to_vector

import torchepd
from tests.labelled import words_manifest
from tests.speech import NAMES, scene
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.training import job
from torchepd.training.fit import fit
from torchepd.training.holding_out import divide
from torchepd.training.hybrids import fine_tuning
from torchepd.training.hybrids.fine_tuning import FineTuningData, FineTuningTask, drift
from torchepd.training.recordings import Recording
from torchepd.training.scenes.supply import spectra
from torchepd.training.train import train

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
SPEECH = [Recording(name, *scene(seed, names=(name,))) for seed, name in enumerate(NAMES[:3])]


@pytest.fixture(scope="module")
def data():
    return FineTuningData(SPEECH)


@pytest.fixture(scope="module")
def pair(data):
    """One short lesson, which calls everything speech, and one rehearsal."""
    rng = np.random.default_rng(0)
    lesson = spectra([data.composer.excerpt(rng)])
    rehearsal = spectra([data.rehearsals.composer.scene(rng, "foreground")])
    lesson = lesson._replace(labels=torch.ones_like(lesson.labels))
    return [batch.each(lambda x: x[:, :240]) for batch in (lesson, rehearsal)]


class Repeated(FineTuningData):
    def __init__(self, pair):
        super().__init__(SPEECH)
        self.pair = pair

    def train_dataloader(self):
        return [torch.utils.data.DataLoader([batch] * 99, batch_size=None) for batch in self.pair]


def trained(task, pair, **options):
    fit(task, Repeated(pair), accelerator="cpu", enable_progress_bar=False, **options)
    return task


@pytest.mark.parametrize("name", ["hybrid", "hybrid-live"])
def test_the_rehearsal_holds_the_old_scores(pair, monkeypatch, name):
    held = trained(FineTuningTask(torchepd.load(name), rate=1e-3), pair, steps=15)
    monkeypatch.setattr(fine_tuning, "drift", lambda *_: 0.0)
    free = trained(FineTuningTask(torchepd.load(name), rate=1e-3), pair, steps=15)
    near, far = (drift(task.detector, torchepd.load(name), pair[1]) for task in (held, free))
    assert 0 < near < far / 3


def test_a_resumed_run_is_held_to_the_detector_that_it_began_with(pair, tmp_path):
    start = parameters_to_vector(torchepd.load().parameters())
    for steps in (1, 2):
        task = FineTuningTask(torchepd.load(), rate=1e-3)
        trained(task, pair, steps=steps, run_dir=tmp_path, resume=True)
    assert torch.equal(parameters_to_vector(task.original.parameters()), start)
    assert not torch.equal(parameters_to_vector(task.detector.parameters()), start)


def test_the_early_output_is_held_too(pair):
    task = FineTuningTask(HybridLive(early=True), rate=1e-3)
    assert drift(task.detector, task.original, pair[1]) < 1e-8
    for shift, weight in [(1, fine_tuning.LIVE_RISE), (-2, fine_tuning.FALL)]:
        task.detector.network.head.bias.data[-1] += shift
        assert drift(task.detector, task.original, pair[1]).item() == pytest.approx(weight)


def test_hybrid_large_shares_its_encoder_and_its_dropout_is_no_drift(data):
    task = FineTuningTask(torchepd.load("hybrid-large"), rate=1e-3).train()
    made = [data.rehearsals.composer.excerpt(np.random.default_rng(0))]
    batch = spectra(made, task.detector.spectrum).each(lambda x: x[:, :160])
    assert drift(task.detector, task.original, batch) < 1e-8
    assert task.original.encoder is task.detector.encoder and task.detector.training


def test_the_users_noise_is_in_the_lessons_and_not_in_the_rehearsals():
    fan = Recording("fan", np.full(400_000, 0.1, np.float32), [])
    data, rng = FineTuningData([*SPEECH, fan], [fan.audio]), np.random.default_rng(0)
    assert any(data.composer.excerpt(rng)[0].std() < 1e-4 for _ in range(10))
    assert all(data.rehearsals.composer.excerpt(rng)[0].std() > 0.1 for _ in range(10))
    assert not data.rehearsals.composer.stage.backdrop.noise


@given(st.lists(st.sampled_from([None, [], [(0, 1)]]), max_size=30), st.floats(0, 0.99))
def test_the_division_loses_nothing_and_ignores_the_order(labels, share):
    recordings = [Recording(str(index), None, spans) for index, spans in enumerate(labels)]
    learnt, aside = divide(recordings, share)
    assert sorted(learnt + aside, key=lambda r: int(r.id)) == recordings
    assert aside == divide(recordings[::-1], share)[1][::-1]
    assert {str(r.segments) for r in learnt} == set(map(str, labels))
    assert all(r.segments is not None for r in aside)
    assert abs(len(aside) - share * (len(labels) - labels.count(None))) <= 2


def test_what_is_scored_was_never_trained_on(tmp_path, monkeypatch, capsys):
    heard, make = set(), job.RecordingData

    def listening(recordings, *args, **options):
        heard.update(recording.id for recording in recordings)
        return make(recordings, *args, **options)

    monkeypatch.setattr(job, "RecordingData", listening)
    manifest, output = words_manifest(tmp_path, NAMES), tmp_path / "mine.safetensors"
    for epochs, share, count in [(1, 0.35, 2), (2, 0.7, 2)]:
        train(manifest, output, detector="two-hmm", epochs=epochs, hold_out=share, resume=True)
        aside = json.loads((tmp_path / "mine.safetensors.run/run.json").read_text())["aside"]
        printed = capsys.readouterr().err
        assert set(aside) == set(NAMES) - heard and f"On {count} recordings set aside" in printed
        assert f"epoch {epochs} of {epochs}" in printed
    train(manifest, output, detector="two-hmm", epochs=1, hold_out=0)
    assert "On 6 recordings that it trained on" in capsys.readouterr().err


def test_a_run_that_an_older_release_began_is_resumed(tmp_path):
    manifest, output = words_manifest(tmp_path), tmp_path / "mine.safetensors"
    (run := tmp_path / "mine.safetensors.run").mkdir()
    old = {"method": "hybrid", "task": "HybridTask", "settings": {"stride": 4}}
    (run / "run.json").write_text(json.dumps(old))
    fit(
        fine_tuning.HybridTask(torchepd.load()),
        FineTuningData(SPEECH).rehearsals,
        steps=1,
        run_dir=run,
    )
    assert isinstance(train(manifest, output, steps=2, resume=True, progress=False), Hybrid)
    assert torch.load(run / "last.ckpt", weights_only=True)["global_step"] == 2
