import itertools

import numpy as np
import pytest
import torch
from scipy import signal

from tests.speech import NAMES, utterance
from torchepd.detectors.neural.durations import Durations
from torchepd.training.augment import acoustics, sounds
from torchepd.training.augment.composer import HOP, LENGTH, Composer
from torchepd.training.hybrid import sequence_loss
from torchepd.training.recordings import Recording
from torchepd.training.scenes import SceneData

RATE = 16000


@pytest.fixture(scope="module")
def speech():
    clips = {name: utterance(name) for name in NAMES}
    return [
        Recording(name, np.pad(clip, 4000), [(0.25, 0.25 + len(clip) / RATE)])
        for name, clip in clips.items()
    ]


@pytest.mark.parametrize("make", sorted({*sounds.BEDS, sounds.bustle}, key=lambda f: f.__name__))
def test_made_up_sounds_are_finite_and_audible(make):
    for seed in range(4):
        sound = make(np.random.default_rng(seed))
        assert sound.shape == (sounds.LENGTH,) and np.isfinite(sound).all() and sound.std() > 1e-4


@pytest.mark.parametrize("factor", [0.5, 0.75, 1.0, 1.25])
def test_a_change_of_speed_scales_pitch_and_length(factor):
    time = np.arange(RATE) / RATE
    changed = acoustics.change_speed(np.sin(2 * np.pi * 700 * time).astype(np.float32), factor)
    expected = np.sin(2 * np.pi * 700 * factor * np.arange(int(RATE / factor)) / RATE)
    np.testing.assert_allclose(changed[20:-20], expected[20:-20], atol=0.02)


@pytest.mark.parametrize("codec", ["WAV GSM610", "WAV ULAW", "WAV IMA_ADPCM", "OGG VORBIS"])
def test_codecs_change_the_audio_but_not_its_timing(codec):
    clean = utterance("hello")
    coded = acoustics.through_codec(clean, *codec.split())
    assert coded.shape == clean.shape and 0.7 < np.corrcoef(coded, clean)[0, 1] < 0.99999
    assert abs(signal.correlate(coded, clean).argmax() - (len(clean) - 1)) <= 2


def test_labels_follow_the_speech_through_every_augmentation(speech):
    composer, rng = Composer(speech), np.random.default_rng(0)
    contrasts, silent = [], 0
    for _ in range(60):
        audio, labels = composer.scene(rng)
        assert audio.shape == (LENGTH,) and audio.dtype == np.float32 and np.isfinite(audio).all()
        power = (audio.reshape(-1, HOP) ** 2).mean(1) + 1e-20
        silent += not labels.any()
        if 0.1 < labels.mean() < 0.9:
            contrasts.append(power[labels].mean() / power[~labels].mean())
    assert 5 < silent < 30 and np.median(contrasts) > 4 and np.mean(np.array(contrasts) > 1) > 0.85


def test_excerpts_keep_recordings_and_labels_as_they_are(speech):
    audio, labels = Composer(speech).excerpt(np.random.default_rng(0))
    assert (np.abs(audio).reshape(-1, HOP).max(1) > 0)[~labels].mean() < 0.04 < labels.mean()


def test_batches_are_seeded(speech):
    a, b, c = (
        next(iter(SceneData(speech, batch_size=2, seed=seed).train_dataloader())).bands
        for seed in (1, 1, 2)
    )
    assert torch.equal(a, b) and not torch.equal(a, c)


def test_unlabelled_recordings_are_named():
    with pytest.raises(ValueError, match="mystery: has no segments"):
        SceneData([Recording("mystery", np.ones(100, np.float32))])


def test_the_sequence_loss_equals_enumeration():
    durations, labels = Durations(), torch.tensor([[False, False, False, True, True]])
    scores = torch.randn(1, 5, 3, generator=torch.Generator().manual_seed(0))
    emissions, arcs = durations.log_emissions(scores)[0].exp(), durations.log_transitions().exp()
    paths = torch.tensor(list(itertools.product(range(6), repeat=5)))
    weights = arcs.mean(0)[paths[:, 0]] * arcs[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * emissions[torch.arange(5), paths].prod(1)
    wrong = (paths[:, :2] >= 3).sum(1) + (paths[:, 4] < 3)  # frames 2 and 3 may go either way
    expected = -((weights * torch.exp(-8.0 * wrong)).sum() / weights.sum()).log() / 5
    loss = sequence_loss(durations, scores, labels)
    torch.testing.assert_close(loss, expected)
    loss.backward()
    assert durations.arcs.grad.isfinite().all() and durations.arcs.grad.any()
