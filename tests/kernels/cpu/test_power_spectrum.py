"""The compiled FFT against NumPy's."""

import numpy as np
import pytest
import torch

from torchepd.dsp.spectra import PowerSpectrum
from torchepd.kernels.cpu.parts.spectra import SIZES


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("time", "hop", "before"), [(1, 100, 0), (3001, 97, 13)])
def test_band_powers_match_numpy(size, time, hop, before, calls):
    rng = np.random.default_rng(0)
    audio, window = rng.normal(size=(2, time)), rng.random(size)
    bank = rng.random((size // 2 + 1, 16)) * (rng.random((size // 2 + 1, 16)) < 0.1)
    bank[:, :3] = 0.0
    bank[0, 1] = bank[-1, 2] = 1.0  # an empty band, and the two bins without a mirror image
    padded = np.pad(audio, [(0, 0), (before, size)])
    frames = np.stack([padded[:, start : start + size] for start in range(0, time, hop)], 1)
    expected = abs(np.fft.rfft(frames * window)) ** 2 @ bank
    module = PowerSpectrum(torch.tensor(window).float(), hop, torch.tensor(bank).float())
    module.before = before
    found = module(torch.tensor(audio).float())
    assert len(calls) == 1
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7 * expected.max())
