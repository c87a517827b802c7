"""What every module on waveforms promises."""

import copy

import pytest
import torch

from tests.helpers import noise, on_fake_cuda
from torchepd.dsp.mfcc import MFCC
from torchepd.dsp.resample import Resample
from torchepd.dsp.shrink import WaveShrink
from torchepd.dsp.spectra import Cepstrum

MODULES = {
    "table": lambda: Resample(44100, 16000),
    "polynomial": lambda: Resample(44101, 16000),
    "soft": lambda: WaveShrink(scale=0.3),
    "hard": lambda: WaveShrink(wavelet="db2", mode="hard", per_level=True, scale=0.3),
    "mfcc": lambda: MFCC(2000, mels=8, coefficients=4, normalise=True, delta_order=2),
    "cepstrum": lambda: Cepstrum(16, 8),
}


@pytest.fixture(params=list(MODULES))
def module(request):
    return MODULES[request.param]()


def values(out):
    return out[0] if isinstance(out, tuple) else out


@pytest.mark.parametrize("scripted", [False, True])
def test_a_row_depends_on_neither_batch_nor_padding(module, device, scripted):
    sizes = [9000, 4097, 60, 1, 0]
    audio = noise(5, 9000) * torch.tensor([[1], [1e-2], [3], [1], [1]])
    for row, size in zip(audio, sizes, strict=True):
        row[size:] = torch.nan
    batched = copy.deepcopy(module).to(device)
    batched = torch.jit.script(batched) if scripted else batched
    together = values(batched(audio.to(device), torch.tensor(sizes, device=device))).cpu()
    for row, size, got in zip(audio, sizes, together, strict=True):
        alone = values(module(row[None, :size]))[0]
        torch.testing.assert_close(got[: len(alone)], alone, atol=1e-4, rtol=1e-4)
        assert not got[len(alone) :].any()


def test_gradcheck(module):
    audio, lengths = noise(2, 61).double().requires_grad_(), torch.tensor([61, 44])
    module = module.double()
    assert torch.autograd.gradcheck(lambda x: values(module(x, lengths)), audio)


def test_gradcheck_of_learnt_thresholds():
    denoiser = WaveShrink(level=3, per_level=True, scale=0.3, learnable=True).double()

    def denoise(log_gain):
        return torch.func.functional_call(denoiser, {"log_gain": log_gain}, noise(2, 61).double())

    assert torch.autograd.gradcheck(denoise, torch.zeros(3).double().requires_grad_())


def test_silence_has_a_finite_gradient(module):
    audio = torch.zeros(2, 300, requires_grad=True)
    values(module(audio, torch.tensor([300, 0]))).sum().backward()
    assert audio.grad.isfinite().all()


def test_runs_on_fake_cuda_tensors(module):
    with on_fake_cuda(module):
        lengths = torch.empty(2, dtype=torch.int64, device="cuda")
        assert values(module(torch.empty(2, 300, device="cuda"), lengths)).is_cuda
