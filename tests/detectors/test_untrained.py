"""The formulas of the detectors without weights, and what they do on awkward recordings."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noise
from tests.speech import scene, utterance
from torchepd.checkpoints import build
from torchepd.detectors import METHODS
from torchepd.detectors.cepstral import cepstral_distance
from torchepd.detectors.ezc import extend_starts
from torchepd.detectors.hirsch import histogram_peak
from torchepd.detectors.histogram import fit_two_gaussians, intersection
from torchepd.detectors.mlr import log_likelihood_ratio

every_method = pytest.mark.parametrize("name", [n for n, m in METHODS.items() if not m.trained])


def spans(detector, audio):
    found = detector.segments(torch.as_tensor(audio)[None], pad=0.0, min_silence=0.3)
    return found[:, 1:].numpy() / detector.sample_rate


@every_method
@pytest.mark.parametrize("rate", [8000, 16000])
def test_finds_sentences_whatever_the_gain_offset_and_padding(name, rate):
    audio, expected = scene(1, rate, 25)
    detector = build(name, sample_rate=rate)
    for variant in (audio, audio * 1e-4, audio + 0.3, np.pad(audio, (0, rate))):
        np.testing.assert_allclose(spans(detector, variant), expected, atol=0.12)


@every_method
def test_speech_may_open_the_recording(name):
    audio, [(start, end)] = scene(0, names=("sentence",))
    found = spans(build(name), audio[round(start * 16000) :])
    np.testing.assert_allclose(found, [(0, end - start)], atol=0.12)


@every_method
def test_probabilities_have_a_finite_gradient(name):
    word = torch.from_numpy(np.pad(utterance("six"), 4000))
    audio = torch.stack([word + 0.003 * noise(len(word)), word, 0 * word]).requires_grad_()
    build(name)(audio).probs.sum().backward()
    assert audio.grad.isfinite().all() and audio.grad[0].any()


def test_energy_needs_the_upper_threshold_and_extends_to_the_lower():
    # The background is 0 +- 1 dB, so the thresholds lie at 2 and 7 dB.
    decibels = torch.tensor([-1.0, 1] * 5 + [0, 3, 6.5, 0, 1.5, 2.5, 7.5, 3, 1.5, 0])
    audio = (10 ** (decibels / 20)).repeat_interleave(160) * torch.tensor([1, -1]).repeat(1600)
    probs, speech, _ = build("energy", background_frames=10)(audio[None])
    assert speech[0].nonzero().flatten().tolist() == [15, 16, 17]
    torch.testing.assert_close(probs[0], torch.sigmoid(decibels - 2), atol=1e-3, rtol=0)


@given(st.lists(st.sampled_from("..zzs"), min_size=1, max_size=40))
def test_the_zero_crossing_search_matches_a_loop(marks):
    speech, busy = (torch.tensor([[mark == kind for mark in marks]]) for kind in "sz")
    expected = speech.clone()
    for start in range(1, len(marks)):
        hits = [t for t in range(max(start - 6, 0), start) if marks[t] == "z"]
        if marks[start] == "s" and marks[start - 1] != "s" and len(hits) >= 3:
            since = max((t + 1 for t in range(start) if marks[t] == "s"), default=0)
            expected[0, max(hits[0], since) : start] = True
    assert torch.equal(extend_starts(speech, busy, 6, 3), expected)


def test_ezc_follows_weak_fricatives_for_250_ms():
    time = torch.arange(48000) / 16000
    audio = 0.01 * torch.sin(2 * torch.pi * 200 * time)
    audio[14400:32000] = 0.01 * noise(17600) / 2**0.5  # as loud as the hum
    audio[16000:24000] = torch.sin(2 * torch.pi * 300 * time[:8000])
    settings = {"background_frames": 10, "lower": 4.0}
    np.testing.assert_allclose(spans(build("energy", **settings), audio), [(1.0, 1.5)])
    np.testing.assert_allclose(spans(build("ezc", **settings), audio), [(0.9, 1.75)])


def test_denoising_finds_a_tone_that_energy_misses():
    audio = noise(48000)
    audio[16000:24000] += 1.8 * torch.sin(torch.arange(8000) * 2 * torch.pi * 100 / 16000)
    assert len(spans(build("ezc", upper=12.0), audio)) == 0
    found = spans(build("dnezc", upper=12.0, wavelet="db8"), audio)
    np.testing.assert_allclose(found, [(1.0, 1.5)], atol=0.05)


def test_cepstral_distance_is_the_rms_difference_of_the_spectra():
    cepstrum = noise(5)
    log_magnitude = np.fft.hfft(np.pad(cepstrum.numpy(), (0, 28)))
    expected = np.sqrt(np.mean((20 * np.log10(np.exp(log_magnitude))) ** 2))
    assert cepstral_distance(cepstrum).item() == pytest.approx(expected, rel=1e-5)


def test_the_likelihood_ratio_matches_scipy():
    samples = 3 * noise(500)
    variance = samples.square().mean()
    own, other = (scipy.stats.norm(0, s).logpdf(samples).mean() for s in (variance.sqrt(), 2))
    assert log_likelihood_ratio(variance, torch.tensor(4.0)) == pytest.approx(own - other, rel=1e-4)
    assert log_likelihood_ratio(variance, torch.tensor(99.0)) == 0


def test_a_histogram_peak_ignores_low_bins():
    counts = torch.tensor([[3.0, 0, 8, 6, 0, 4], [0, 0, 0, 0, 0, 0]])
    assert histogram_peak(counts).tolist() == pytest.approx([(2 * 0.5 + 3 * 0.25) / 0.75, 0])


def test_hirsch_ignores_bursts_and_follows_a_step_in_the_noise():
    decibels = torch.cat([torch.full([600], -40.0), torch.full([600], -20.0)])
    decibels[200:280] = 0
    power = 10 ** ((decibels + noise(1200)) / 10)
    level = build("hirsch").noise_level(power[None, :, None], torch.tensor([1200]))[0, :, 0]
    assert (level[:600] + 40).abs().max() < 1
    assert (level[850:] + 20).abs().max() < 1


@pytest.mark.parametrize("wide", [2.0, 5.0])
def test_two_gaussians_are_recovered_and_cross_where_scipy_says(wide):
    low, high, centres = scipy.stats.norm(10, 2), scipy.stats.norm(24, wide), np.arange(0, 60, 0.25)
    counts = torch.tensor(700 * low.pdf(centres) + 300 * high.pdf(centres))[None, None] / 4
    upper = torch.tensor(centres > 14).double()[None, None]
    fitted = fit_two_gaussians(counts, torch.tensor(centres), upper, 60, 0.01)
    np.testing.assert_allclose(
        torch.cat(fitted, 2)[0], [[700, 10, 4], [300, 24, wide**2]], rtol=1e-2
    )
    crossing = scipy.optimize.brentq(lambda x: 7 * low.pdf(x) - 3 * high.pdf(x), 10, 24)
    assert 10 + intersection(*fitted).item() == pytest.approx(crossing, abs=0.02)
