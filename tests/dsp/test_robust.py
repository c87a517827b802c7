"""The robust features, peaks and voicing, against plain loops."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from tests.speech import scene
from torchepd.dsp.mfcc import MFCC
from torchepd.dsp.peaks import find_peaks, prominent, regions_around
from torchepd.dsp.robust import RobustMFCC, equalise, wiener_filter
from torchepd.dsp.voicing import Voicing, period_correlation

contours = st.lists(st.integers(0, 12), min_size=1, max_size=30)


def row(values, dtype=torch.float32):
    return torch.tensor([values], dtype=dtype)


def test_wiener_gain_against_scipy_smoothing():
    rng = np.random.default_rng(0)
    power, noise = rng.exponential(size=(20, 9)), rng.uniform(0.1, 0.7, 9)
    gain = np.maximum(1 - 2 * noise / uniform_filter(power, (7, 3), mode="nearest"), 0.03)
    got = wiener_filter(
        torch.tensor(power)[None], torch.tensor(noise)[None, None], torch.tensor([20])
    )
    np.testing.assert_allclose(got[0], power * gain**2)


def test_equaliser_is_least_mean_squares():
    rng = np.random.default_rng(1)
    cepstra, steps, bias, expected = rng.normal(3, 1, (50, 4)), rng.uniform(0, 0.2, (50, 1)), 0, []
    for frame, step in zip(cepstra, steps, strict=True):
        expected.append(frame - bias)
        bias = bias + step * expected[-1]
    got = equalise(torch.tensor(cepstra)[None], torch.tensor(steps)[None])
    np.testing.assert_allclose(got[0], expected)


@pytest.mark.parametrize("rate", [8000, 16000])
def test_features_ignore_gain_and_suffer_less_from_noise_than_mfcc(rate):
    clean, noisy = (torch.from_numpy(scene(0, rate, snr)[0])[None] for snr in (60, 10))
    robust, plain = RobustMFCC(rate), MFCC(rate)
    features = robust(clean).features
    assert features.shape == (1, -(-clean.shape[1] * 100 // rate), 39)
    torch.testing.assert_close(robust(clean * 0.003).features, features, atol=2e-3, rtol=0)

    def damage(a, b):
        return (a - b)[0, :, :13].square().sum(1).mean() / a[0, :, :13].var(0).sum()

    assert damage(features, robust(noisy).features) < 0.3 * damage(plain(clean)[0], plain(noisy)[0])


def test_the_equaliser_takes_out_a_microphone():
    audio = torch.from_numpy(scene(0, 8000, 60, ("sentence",) * 3)[0])[None]
    muffled = audio + 0.9 * audio.roll(1)

    def shift(step):
        a, b = (RobustMFCC(equaliser_step=step)(x) for x in (audio, muffled))
        return (a.features - b.features)[a.level > -15][:, 1:13].mean(0).norm()

    assert shift(0.02) < 0.5 * shift(0.0)


@given(contours, st.integers(1, 4))
def test_peaks_top_their_neighbourhood(values, reach):
    def near(t):
        return range(max(t - reach, 0), min(t + reach + 1, len(values)))

    tops = [t for t, v in enumerate(values) if v > 2 and v == max(values[u] for u in near(t))]
    expected = [t for t in tops if not any(u < t and u in tops for u in near(t))]
    assert find_peaks(row(values), row(values) > 2, reach)[0].nonzero()[:, 0].tolist() == expected


@given(contours)
def test_regions_spread_from_each_peak_until_its_floor(values):
    peaks = find_peaks(row(values), row(values) > 4, 2)
    expected = [False] * len(values)
    for peak in peaks[0].nonzero()[:, 0].tolist():
        for step in (-1, 1):
            t = peak
            while 0 <= t < len(values) and values[t] >= values[peak] - 3:
                if t != peak and peaks[0, t]:
                    break
                expected[t], t = True, t + step
    assert regions_around(row(values), peaks, row(values) - 3)[0].tolist() == expected


def test_a_shallow_valley_merges_two_peaks():
    contour = row([0, 8, 7, 9, 3, 6, 5, 5.5, 0])
    peaks = row([0, 1, 0, 1, 0, 1, 0, 1, 0], torch.bool)
    assert prominent(contour, peaks, 2.0)[0].nonzero()[:, 0].tolist() == [3, 5]
    assert torch.equal(prominent(contour, peaks, 0.2), peaks)


def test_period_correlation_against_numpy():
    rng = np.random.default_rng(2)
    audio, periods = rng.normal(size=400), rng.integers(8, 30, 10)
    padded, expected = np.pad(audio, 100), []
    for frame, period in enumerate(periods):
        first = 100 + 40 * frame + 20 - 5 * period // 2
        cycles = padded[first : first + 5 * period].reshape(5, period)
        pairs = zip(cycles, cycles[1:], strict=False)  # noqa: RUF007
        expected.append(sum(np.corrcoef(a, b)[0, 1] for a, b in pairs if a.any() and b.any()) / 4)
    got = period_correlation(torch.tensor(audio)[None], torch.tensor(periods)[None], 40, 30)
    np.testing.assert_allclose(got[0], expected, atol=1e-6)


@pytest.mark.parametrize("period", [24, 40, 67, 100])
def test_pitch_and_voicing_of_a_buzz(period):
    audio = 0.01 * torch.randn(1, 12000, generator=torch.Generator().manual_seed(0))
    audio[0, 4000:8000] += 0.8 ** (torch.arange(4000) % period)
    voicing, periods = Voicing(8000, 80)(RobustMFCC()(audio))
    assert (periods[0, 56:94] == period).all() and voicing[0, 56:94].min() > 0.95
    assert voicing[0, :40].max() < 0.5
