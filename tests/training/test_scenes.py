import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

from tests.speech import NAMES, utterance
from torchepd.detectors.neural.durations import Durations
from torchepd.training.data import SPEECH, UNKNOWN
from torchepd.training.hybrids.muon import MuonAndAdam
from torchepd.training.hybrids.task import Costs, frame_weights, invention_loss, sequence_loss
from torchepd.training.recordings import Recording
from torchepd.training.scenes import acoustics, codecs, manners, sounds, vocoder, wordless
from torchepd.training.scenes.chances import KINDS, Chances
from torchepd.training.scenes.composer import Composer
from torchepd.training.scenes.supply import SceneData
from torchepd.training.scenes.tracks import HOP, LENGTH, Phrase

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


@pytest.mark.parametrize("codec", codecs.available(), ids=lambda c: f"{c.encoder}-{c.bits}")
def test_codecs_change_the_audio_but_not_its_timing(codec):
    clean = np.pad(utterance("hello"), 3000)
    coded = codecs.through(clean, codec)
    assert coded.shape == clean.shape and 0.5 < np.corrcoef(coded, clean)[0, 1] < 0.99999
    assert abs(signal.correlate(coded, clean).argmax() - (len(clean) - 1)) <= 4


def frame_power(audio):
    return (audio[: len(audio) // HOP * HOP].reshape(-1, HOP) ** 2).mean(1) + 1e-20


def test_the_vocoder_gives_the_pitch_asked_for_and_keeps_the_loudness():
    rng, clean = np.random.default_rng(0), utterance("sentence")
    voice = vocoder.analyse(clean)
    source = vocoder.glottis(rng, np.full(len(voice.voiced), 250.0), 0.0)
    made = vocoder.synthesise(rng, voice, source)[: len(clean)]
    assert signal.correlate(made, made)[len(made) - 1 :][30:110].argmax() + 30 == RATE // 250
    assert np.corrcoef(frame_power(made) ** 0.5, frame_power(clean) ** 0.5)[0, 1] > 0.85


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("manner", [manners.shouted, manners.whispered])
def test_another_manner_keeps_the_labels_on_the_words(manner, seed):
    word = utterance("hello")
    phrase = Phrase(np.pad(word, 4000), np.array([[4000, 4000 + len(word)]]), np.zeros((0, 2)))
    said = manner(np.random.default_rng(seed), phrase)
    audible = np.flatnonzero(np.abs(said.audio) > np.abs(said.audio).max() * 1e-4)
    np.testing.assert_allclose(audible[[0, -1]], said.spans[0], atol=0.05 * RATE)
    voice = vocoder.analyse(said.audio)
    voiced = np.average(voice.voiced, weights=voice.loudness())
    assert (voiced < 0.6) == (manner is manners.whispered)


@pytest.mark.parametrize("seed", range(4))
def test_a_held_call_lasts_longer_and_its_label_too(seed):
    word = utterance("stop")
    phrase = Phrase(np.pad(word, 4000), np.array([[4000, 4000 + len(word)]]), np.zeros((0, 2)))
    said = manners.shouted(np.random.default_rng(seed), phrase, held=1.5)
    power = frame_power(said.audio)
    assert (power > power.max() / 30).sum() > 140
    assert np.ptp(said.spans) > len(word) + 1.3 * RATE
    assert power[slice(*said.spans[0].astype(int) // HOP)].sum() > 0.99 * power.sum()


def test_a_composer_reaches_a_spawned_worker_unchanged(speech):
    composer = Composer(speech)
    both = composer, pickle.loads(pickle.dumps(composer))
    first, second = (one.scene(np.random.default_rng(0), "conversation")[0] for one in both)
    np.testing.assert_array_equal(first, second)


def test_only_the_kinds_asked_for_come(speech):
    composer, rng = Composer(speech, kinds={"switched": 1, "call": 0}), np.random.default_rng(0)
    assert not any(composer.scene(rng)[1].any() for _ in range(8))


@pytest.mark.parametrize("make", sorted(set(wordless.MAKERS), key=lambda f: f.__name__))
def test_wordless_sounds_are_finite_and_audible(make):
    vowel = vocoder.analyse(utterance("hello")).envelope[25]
    for seed in range(8):
        sound = make(np.random.default_rng(seed), vowel)
        assert len(sound) > RATE / 6 and np.isfinite(sound).all() and sound.std() > 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_labels_follow_the_speech_through_every_augmentation(speech, kind):
    composer, rng = Composer(speech), np.random.default_rng(0)
    contrasts, any_spoken = [], False
    for _ in range(12):
        audio, labels = composer.scene(rng, kind)
        assert audio.shape == (LENGTH,) and audio.dtype == np.float32 and np.isfinite(audio).all()
        power, spoken = frame_power(audio), labels == SPEECH
        any_spoken |= spoken.any()
        if spoken.any() and not spoken.all():
            contrasts.append(power[spoken].mean() / power[~spoken].mean())
    sounds = "foreground", "ambience", "switched", "clips", "laughing", "murmur"
    if kind in (*sounds, "buzzing", "typing"):
        assert contrasts == [] and not any_spoken
    else:
        assert np.median(contrasts) > 2 and np.mean(np.array(contrasts) > 1) > 0.7


def test_odd_recordings_make_finite_scenes():
    click, nothing = np.ones(3, np.float32), np.zeros(RATE, np.float32)
    odd = [Recording("click", click, [(0, 1e-4)]), Recording("mute", nothing, [(0.2, 5.0)])]
    composer, rng = Composer(odd, [click, nothing, nothing[:200] + 1]), np.random.default_rng(0)
    for kind in [*KINDS] * 3:
        assert np.isfinite(composer.scene(rng, kind)[0]).all()


def test_excerpts_keep_recordings_and_labels_as_they_are(speech):
    audio, labels = Composer(speech).excerpt(np.random.default_rng(0))
    assert (np.abs(audio).reshape(-1, HOP).max(1) > 0)[labels == 0].mean() < 0.04 < labels.mean()


def test_doubtful_frames_teach_nothing(speech):
    doubted = [replace(r, doubtful=[(0.0, 0.4)]) for r in speech]
    _, labels = Composer(doubted).excerpt(np.random.default_rng(0))
    assert (labels[:25] == UNKNOWN).all() and (labels[25:40] == SPEECH).all()
    for live in (False, True):
        weights = frame_weights(torch.from_numpy(labels)[None], live)[0].numpy()
        assert ((weights == 0) == (labels == UNKNOWN)).all()


def test_a_short_false_segment_costs_as_much_as_a_long_one():
    labels = torch.zeros(1, 208, dtype=torch.int8)
    labels[0, 150:180] = SPEECH

    def cost(first, last):
        logits = torch.full((1, 208), -20.0)
        logits[0, first:last] = 3.0
        return float(invention_loss(logits, labels))

    assert cost(10, 12) == pytest.approx(cost(5, 45)) == pytest.approx(np.logaddexp(0, 3) / 4)
    assert cost(135, 195) < 1e-6  # to overrun an edge invents no segment


def test_costs_fall_on_speech_and_most_on_its_start():
    labels = torch.tensor([[0] * 20 + [SPEECH] * 30 + [0] * 20])
    added = frame_weights(labels, False, Costs(0.25, 0.5)) - frame_weights(labels, False)
    assert added[0].tolist() == [0] * 20 + [0.75] * 10 + [0.25] * 20 + [0] * 20


@pytest.mark.parametrize("workers", [0, 1])
def test_batches_are_seeded(speech, workers):
    def first(seed, workers):
        data = SceneData(Composer(speech), batch_size=2, seed=seed, workers=workers)
        return next(iter(data.train_dataloader())).bands

    assert torch.equal(first(1, workers), first(1, 0))
    assert not torch.equal(first(2, workers), first(1, 0))


def test_unlabelled_recordings_are_named():
    with pytest.raises(ValueError, match="mystery: has no segments"):
        Composer([Recording("mystery", np.ones(100, np.float32))])


@pytest.mark.parametrize("shape", [(20, 40), (40, 20)])
def test_muon_steps_as_torchs_does(shape):
    torch.manual_seed(0)
    layer = torch.nn.Linear(*shape)
    start = layer.weight.detach().clone()
    twin = torch.nn.Parameter(start.clone())
    optimisers = MuonAndAdam(layer, 0.01), torch.optim.Muon([twin], lr=0.01, weight_decay=0.02)
    for _ in range(3):
        layer.weight.grad = torch.randn_like(start)
        twin.grad = layer.weight.grad.clone()
        for optimiser in optimisers:
            optimiser.step()
    assert (layer.weight - twin).norm() < 0.05 * (twin - start).norm()


def test_the_sequence_loss_equals_enumeration():
    durations, labels = Durations(), torch.tensor([[0, 0, 0, 1, 1]])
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


def test_the_chances_can_be_changed(speech):
    def high_share(chances):
        composer, rng = Composer(speech, chances=chances), np.random.default_rng(0)
        spectra = [abs(np.fft.rfft(composer.scene(rng, "phrases")[0])) ** 2 for _ in range(7)]
        return np.median([x[len(x) * 5 // 8 :].sum() / x.sum() for x in spectra])

    assert high_share(Chances(on_air=1.0)) < high_share(Chances(on_air=0.0)) / 30


def test_real_songs_are_sung(speech):
    note = np.sin(np.arange(4 * RATE, dtype=np.float32) * (2 * np.pi * 1000 / RATE))
    songs, chances = [Recording("note", note, [(0.0, 4.0)])], Chances(sung_words=0.0, on_air=0.0)
    composer, rng = Composer(speech, chances=chances, songs=songs), np.random.default_rng(0)
    peaks = [abs(np.fft.rfft(composer.scene(rng, "singing")[0])).argmax() for _ in range(5)]
    assert 750 < np.median(peaks) * RATE / LENGTH < 1600


@pytest.mark.parametrize("seed", range(4))
def test_a_hum_is_short_voiced_and_labelled_whole(seed):
    word = utterance("seven")
    phrase = Phrase(word, np.array([[0, len(word)]]), np.zeros((0, 2)))
    hum = manners.hummed(np.random.default_rng(seed), phrase)
    voice = vocoder.analyse(hum.audio)
    assert 0.09 < len(hum.audio) / RATE < 0.9 and hum.spans.tolist() == [[0, len(hum.audio)]]
    assert np.average(voice.voiced, weights=voice.loudness()) > 0.6
