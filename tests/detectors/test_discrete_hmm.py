import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchepd
from tests.speech import scene, utterance
from torchepd import hmm
from torchepd.detectors.discrete_hmm import (
    interim_features,
    to_symbols,
    trailing_minimum,
)


@pytest.fixture(scope="module")
def detector():
    return torchepd.load("discrete-hmm")


def stepped(detector, audio, sizes):
    """The frames of `(time,)` audio fed in chunks of `sizes` frames, and each state's shapes."""
    whole = len(audio) // detector.hop * detector.hop
    state, at, parts, shapes = detector.start(1), 0, [], set()
    while at < whole:
        end = min(at + sizes[len(parts) % len(sizes)] * detector.hop, whole)
        *part, state = detector.step(audio[None, at:end], state)
        parts.append(part)
        shapes.add(tuple(tensor.shape for tensor in state))
        at = end
    frames = slice(detector.delay, detector.delay - (-len(audio) // detector.hop))
    joined = [torch.cat(x, 1)[:, frames] for x in zip(*parts, detector.finish(state), strict=True)]
    return *joined, shapes


def test_interim_features_and_symbols_of_a_worked_case():
    energy = torch.tensor([[10.0, 10, 9, 10.5, 17, 40, 60, 45, 30, 16, 12, 11.5]])
    features = interim_features(energy, torch.tensor(10.0), torch.tensor(1.0))
    shock, slope, sigma = features[:, 0].tolist()
    assert shock == [0, 1, 1, 1, 1, -1, -1, -1, -1, 0]
    assert slope == [-1, -1, 1, 1, 1, -1, 1, 1, 1, 1]
    assert sigma == [-1, 0, 1, 2, 2, 2, 2, 1, 0, 0]
    assert to_symbols(features)[0].tolist() == [0, 0, 3, 1, 1, 1, 2, 3, 3, 0]


@pytest.mark.parametrize("count", [1, 16, 33])
def test_trailing_minimum_carries_the_other_rows_along_and_takes_the_newest_of_equals(count):
    keyed = torch.randn(2, 1, count + 7, generator=torch.Generator().manual_seed(0))
    keyed[0].round_()
    picks = [min(range(i + 7, i - 1, -1), key=keyed[0, 0].__getitem__) for i in range(count)]
    assert torch.equal(trailing_minimum(keyed, 3), keyed[:, :, picks])


def test_each_frame_is_where_viterbi_traces_back_to_from_the_lag(detector):
    audio = torch.from_numpy(scene(1, snr=8, names=("six",))[0])[None, : 200 * 160]
    symbols, _ = detector.features(audio, torch.tensor([audio.shape[1]]))
    model, frames = detector.hmm, torch.arange(200)
    initial = (model.log_initial()[:, None] + model.log_transitions()).amax(0)
    heard = (frames + detector.lag + 1).clamp(max=200)
    emissions = model.log_emissions(symbols).expand(200, -1, -1)
    paths, _ = hmm.viterbi(emissions, model.log_transitions(), initial, heard)
    speech = detector(audio).speech[0]
    assert 10 < speech.sum() < 100
    assert torch.equal(speech, paths[frames, frames] > 0)


@given(st.lists(st.integers(7, 300), min_size=1, max_size=4), st.integers(0, 159))
def test_any_chunking_gives_the_offline_frames(detector, sizes, cut):
    audio = torch.from_numpy(scene(cut, snr=15, names=("stop",))[0])[: 24000 + cut]
    probs, speech, shapes = stepped(detector, audio, sizes)
    offline = detector(audio[None])
    assert torch.equal(speech, offline.speech) and len(shapes) == 1
    torch.testing.assert_close(probs, offline.probs)


def test_the_scripted_step_takes_one_frame_at_a_time(detector):
    audio = torch.from_numpy(scene(0, names=("six",))[0])[8000:24000]
    with torch.jit.optimized_execution(False):
        speech = stepped(torch.jit.script(detector), audio, [1])[1]
    assert speech.any() and torch.equal(speech, detector(audio[None]).speech)


def test_later_audio_changes_nothing_before_the_look_ahead(detector):
    audio = torch.from_numpy(scene(2, snr=12)[0])[None]
    whole = detector(audio).probs
    for frames in (95, 170, 260):
        part = detector(audio[:, : frames * detector.hop + detector.look_ahead]).probs
        torch.testing.assert_close(part[:, :frames], whole[:, :frames])


def test_digital_silence_before_noise_is_not_taken_for_the_background(detector):
    audio, [(start, end)] = scene(0, snr=20, names=("hello",))
    [found] = torchepd.detect(np.pad(audio, (8000, 0)), 16000, detector=detector, pad=0.0)
    assert found[:2] == pytest.approx((start + 0.5, end + 0.5), abs=0.1)


def test_speech_in_the_first_frames_costs_only_its_first_word(detector):
    speech = np.pad(utterance("sentence"), (0, 8000))
    audio = speech + np.random.default_rng(0).normal(0, 0.01 * speech.std(), len(speech))
    [found] = torchepd.detect(audio, 16000, detector=detector, pad=0.0)
    assert found.start < 0.5 and found.end == pytest.approx(len(audio) / 16000 - 0.5, abs=0.1)


def test_a_chunk_of_no_whole_frames_is_refused(detector):
    with pytest.raises(ValueError, match=r"n \* 160"):
        detector.step(torch.zeros(1, 100), detector.start(1))
