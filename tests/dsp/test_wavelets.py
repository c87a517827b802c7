import numpy as np
import ptwt
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noise
from torchepd.dsp.shrink import WaveShrink
from torchepd.dsp.wavelets import DWT

pytestmark = pytest.mark.filterwarnings("ignore:Level value")
NAMES = ["haar", "db2", "db8", "sym5", "coif2", "bior2.2", "bior3.5", "rbio1.3"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("time", [256, 301])
def test_matches_pywavelets_and_ptwt(name, time):
    audio, dwt = noise(2, time), DWT(name)
    bands = dwt(audio, 3)
    references = pywt.wavedec(audio.numpy(), name, level=3)
    torch.testing.assert_close(bands, [torch.from_numpy(band) for band in references])
    torch.testing.assert_close(bands, list(ptwt.wavedec(audio, name, level=3, mode="symmetric")))
    changed = [band.tanh() for band in bands]
    expected = pywt.waverec([band.numpy() for band in changed], name)
    torch.testing.assert_close(dwt.inverse(changed), torch.from_numpy(expected))
    torch.testing.assert_close(dwt.inverse(changed), ptwt.waverec(changed, name))


@given(
    st.sampled_from(NAMES), st.lists(st.integers(1, 90), min_size=1, max_size=3), st.integers(0, 4)
)
def test_each_row_is_transformed_at_its_own_length_and_comes_back(name, sizes, level):
    audio, lengths, dwt = noise(len(sizes), 90), torch.tensor(sizes), DWT(name)
    bands = dwt(audio, level, lengths)
    back = dwt.inverse(bands, lengths)
    for row, size in enumerate(sizes):
        references = pywt.wavedec(audio[row, :size].numpy(), name, level=level)
        for band, expected in zip(bands, references, strict=True):
            expected = np.pad(expected, (0, band.shape[1] - len(expected)))
            np.testing.assert_allclose(band[row], expected, atol=2e-5)
        np.testing.assert_allclose(back[row, :size], audio[row, :size], atol=2e-5)


def shrink_with_pywavelets(audio, name, mode, per_level):
    bands = pywt.wavedec(audio, name, level=min(16, pywt.dwt_max_level(len(audio), name)))
    for i in range(1, len(bands)):
        deviation = np.median(abs(bands[i if per_level else -1])) / 0.6745
        bands[i] = pywt.threshold(bands[i], deviation * np.sqrt(2 * np.log(len(audio))), mode)
    return pywt.waverec(bands, name)[: len(audio)]


@pytest.mark.parametrize("name", ["bior2.2", "db8"])
@pytest.mark.parametrize("mode", ["soft", "hard"])
@pytest.mark.parametrize("per_level", [False, True])
def test_shrink_matches_pywavelets_row_by_row(name, mode, per_level):
    sizes = [5000, 1281, 1280, 77, 9]
    audio = noise(5, 5000) + 9 * torch.sin(torch.arange(5000) / 5) * (
        torch.arange(5000) % 900 < 200
    )
    denoiser = WaveShrink(wavelet=name, mode=mode, per_level=per_level)
    out = denoiser(audio, torch.tensor(sizes))
    for row, size in enumerate(sizes):
        expected = shrink_with_pywavelets(audio[row, :size].double().numpy(), name, mode, per_level)
        np.testing.assert_allclose(out[row], np.pad(expected, (0, 5000 - size)), atol=1e-4)
        np.testing.assert_allclose(denoiser(audio[None, row, :size])[0], expected, atol=1e-4)


@given(name=st.sampled_from(NAMES), time=st.integers(1, 700), per_level=st.booleans())
def test_a_lone_row_of_any_length_matches_pywavelets(name, time, per_level):
    audio = noise(1, 2 * time)[:, ::2] ** 3
    expected = shrink_with_pywavelets(audio[0].double().numpy(), name, "soft", per_level)
    found = WaveShrink(wavelet=name, per_level=per_level)(audio)
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


@pytest.mark.parametrize("mode", ["soft", "hard"])
def test_learning_lowers_a_threshold_that_is_too_high(mode):
    clean = 6 * torch.sin(torch.arange(2000) / 4)[None] * (torch.arange(2000) % 500 < 150)
    noisy = clean + noise(1, 2000)
    denoiser = WaveShrink(level=4, mode=mode, per_level=True, scale=1.5, learnable=True)
    optimiser = torch.optim.Adam(denoiser.parameters(), 0.05)
    losses = []
    for _ in range(25):
        optimiser.zero_grad()
        losses.append((denoiser(noisy) - clean).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]


@pytest.mark.parametrize(
    "settings", [{"wavelet": "bio2.2"}, {"mode": "firm"}, {"level": 0}, {"scale": -1.0}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        WaveShrink(**settings)
