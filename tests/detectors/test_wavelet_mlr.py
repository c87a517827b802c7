import numpy as np
import pytest
import pywt
import torch

from tests.helpers import noise
from tests.speech import scene
from torchepd.detectors.wavelet_mlr import (
    WaveletMLR,
    correct_starts,
    piece_means,
    running_scores,
    strongest,
)
from torchepd.dsp.subbands import suppress_spikes


def flags(text):
    return torch.tensor([[mark == "x" for mark in text]])


def weighted_median_by_loop(energy, deviations):
    padded, out = np.pad(energy, (2, 3)), []
    for n, deviation in enumerate(deviations):
        a = min(round(energy[n] / max(deviation, 1e-20)), 11)
        own = a + 1 - a % 2 if a > 0 else 8
        repeated = np.sort(np.repeat(padded[n : n + 6], [2, 3, own, 3, 2, 2]))
        out.append(repeated[(len(repeated) - 1) // 2])
    return np.array(out)


def variances_by_loop(energy, stride, lag, count):
    """Steps 3 to 5 for one level at 8 kHz, the whole recording being background."""
    width = 256 // stride
    starts = [round((80 * k + 40 + lag) / stride + 1e-9) - width // 2 for k in range(count)]
    owner = np.clip((np.arange(len(energy)) * stride - lag) // 80, 0, count - 1)

    def segments(x):
        return np.stack([np.pad(x, width)[width + at :][:width] for at in starts])

    means = segments(energy).mean(1)
    valley = np.mean(
        [means[k] for k in range(1, count - 1) if means[k] == min(means[k - 1 : k + 2])]
    )
    capped = np.minimum(segments(energy), valley).mean(1)
    levels = [capped.mean()]
    for value in capped:
        levels.append(0.986 * levels[-1] + 0.014 * value)
    energy = np.maximum(energy - 1.2 * np.array(levels[1:])[owner], 0.01 * energy)
    filtered = weighted_median_by_loop(energy, segments(energy).std(1)[owner])
    return segments(filtered).mean(1)


def test_steps_1_to_5_match_a_loop():
    audio = (noise(1, 2400) * torch.linspace(1, 3, 2400)).double()
    subbands = WaveletMLR(sample_rate=8000).double().subbands
    ours, _ = subbands(audio, torch.tensor([2400]), torch.ones(1, 30, dtype=torch.bool))
    details = pywt.wavedec(audio[0].numpy(), "db8", level=5)[:0:-1]
    for i, (detail, lag) in enumerate(zip(details, subbands.lags, strict=True)):
        expected = variances_by_loop(detail**2, 2 << i, lag, 30)
        np.testing.assert_allclose(ours[0, :, i], expected, rtol=1e-4)


def test_every_level_places_a_burst_at_its_time():
    audio = torch.zeros(64, 16000)
    audio[:, 7200:8800] = noise(64, 1600)
    everywhere = torch.ones(64, 100, dtype=torch.bool)
    variance = WaveletMLR().subbands(audio, torch.full([64], 16000), everywhere)[0].mean(0)
    centres = (torch.arange(100) + 0.5) @ variance / variance.sum(0)
    assert (centres - 50).abs().max() < 0.6


def test_the_weighted_median_removes_a_spike_and_keeps_a_step():
    energy = torch.tensor([[1.0] * 5 + [900] + [1] * 5 + [50] * 8])
    filtered = suppress_spikes(energy, torch.full_like(energy, 10.0))
    assert filtered[0].tolist() == [1] * 11 + [50] * 8


@pytest.mark.parametrize("combine", ["sum", "max"])
def test_steps_6_and_7_match_numpy(combine):
    level = noise(1, 20, 5)
    steps = np.diff(level[0, :15], axis=0, prepend=level[0, :1])
    if combine == "sum":
        steps = steps.sum(1, keepdims=True)
    scores = (steps - steps.mean(0)) / steps.std(0)
    expected = np.maximum(np.stack([scores.max(1), (-scores).max(1)], 1), 0)
    ours = WaveletMLR(combine=combine).changes(level, torch.tensor([15]))
    np.testing.assert_allclose(ours[0, :15], expected, atol=1e-5)


def test_running_statistics_match_a_loop():
    changes = noise(1, 60, 1)
    ours = running_scores(changes, torch.tensor([60]), 0.9).flatten()
    mean, deviation = 0, changes[0, :25].abs().mean()
    for value, score in zip(changes.flatten(), ours, strict=True):
        mean = 0.9 * mean + 0.1 * value
        deviation = 0.9 * deviation + 0.1 * abs(mean - value)
        torch.testing.assert_close(score, (value - mean) / deviation)


def test_step_8_by_hand():
    magnitude = torch.tensor([[0.0, 5, 1, 4, 3, 2, 6, 0]])
    scores = torch.stack([magnitude * 0, magnitude, magnitude * 0], 2)
    assert WaveletMLR().peaks(scores, torch.tensor([8]))[1].item() == (1 + 2) / 2
    cuts = strongest(magnitude, 3)  # the 4 is too near the 5
    assert torch.equal(cuts, flags(".x....x."))
    assert piece_means(magnitude, cuts, flags("xxxxxxx."))[0, :7].tolist() == [0, 3, 3, 3, 3, 3, 6]


@pytest.mark.parametrize(
    ("peaks", "raised", "expected"),
    [
        ("....x.x.....", "xxxxxxxxxxxx", "....xxxxxxxx"),
        ("..x...x.....", "xxxxxxxxxxxx", "......xxxxxx"),  # 8 frames away is too far
        ("....x...x...", "xxxxxx.xxxxx", "........xxxx"),  # never across the background
    ],
)
def test_endpoint_correction(peaks, raised, expected):
    corrected = correct_starts(flags("..........xx"), flags(peaks), flags(raised), 8)
    assert torch.equal(corrected, flags(expected))


@pytest.mark.parametrize("settings", [{"combine": "max"}, {"statistics": "running"}])
def test_the_other_forms_find_sentences(settings):
    audio, expected = scene(1, snr=20)
    found = WaveletMLR(**settings).segments(torch.from_numpy(audio)[None], pad=0.0, min_silence=0.3)
    np.testing.assert_allclose(found[:, 1:] / 16000, expected, atol=0.12)


def test_boundaries_lie_between_the_sounds_of_a_word():
    gains = torch.tensor([1.0, 1, 1, 10, 100, 10, 1, 1]).repeat_interleave(3200)
    audio = torch.stack([torch.zeros(25600), noise(25600) * gains])
    for detector in (WaveletMLR(), torch.jit.script(WaveletMLR())):
        rows, samples = detector.boundaries(audio, strength=2.0).T
        assert rows.tolist() == [1, 1]
        np.testing.assert_allclose(samples, [12800, 16000], atol=320)


def test_short_records_and_transients_are_rejected():
    word, [(start, _)] = scene(0, names=("hello",))
    rows = 0.002 * noise(4, len(word))
    rows[0] = torch.from_numpy(word)
    rows[1, :3500] = rows[0, round(start * 16000) - 1000 :][:3500]
    rows[2, 9000:9040] += 0.9  # a click
    rows[3, 9000:17000] += noise(8000) * torch.exp(-torch.arange(8000) / 480)  # a slam
    lengths = torch.tensor([len(word), 3500, len(word), len(word)])
    assert WaveletMLR().usable(rows, lengths).tolist() == [True, False, False, False]
    assert WaveletMLR().segments(rows, lengths)[:, 0].tolist() == [0]
    assert 3 in WaveletMLR(transient=0.0).segments(rows, lengths)[:, 0]
