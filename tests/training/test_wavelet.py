"""Learning the denoiser's wavelet."""

import numpy as np
import ptwt
import pytest
import pywt
import torch

import torchepd
from tests.helpers import noise, saved_script
from tests.labelled import words_manifest, write_manifest
from tests.speech import scene
from torchepd.cli import main
from torchepd.dsp.wavelets import DWT
from torchepd.training.hmms.wavelet import nearest_wavelet, wavelet_loss

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def assert_is_a_wavelet(filters):
    wavelet = pywt.Wavelet(filter_bank=filters.tolist())
    audio = np.random.default_rng(0).normal(size=4096)
    again = pywt.waverec(pywt.wavedec(audio, wavelet, level=8), wavelet)
    np.testing.assert_allclose(again, audio, atol=1e-3)
    np.testing.assert_allclose(pywt.dwt(np.ones(64), wavelet)[1], 0, atol=1e-5)


@pytest.mark.parametrize("name", ["haar", "bior2.2", "sym4"])
def test_disturbed_filters_are_brought_back_to_a_wavelet_nearby(name):
    filters = DWT(name).filters
    disturbed = filters + 0.01 * noise(filters.shape)
    assert wavelet_loss(filters) < 1e-10 and wavelet_loss(disturbed) > 1e-5
    mended = nearest_wavelet(disturbed)
    assert_is_a_wavelet(mended)
    assert (mended - disturbed).abs().max() < 0.05


def test_the_filters_gradient_is_that_of_ptwts_transform():
    dwt, audio = DWT("bior2.2", learnable=True), torch.randn(2, 200)
    theirs = dwt.filters.detach().clone().requires_grad_()
    sum(band.square().sum() for band in dwt(audio, 3)).backward()
    bands = ptwt.wavedec(audio, ptwt.WaveletTensorTuple(*theirs), level=3, mode="symmetric")
    sum(band.square().sum() for band in bands).backward()
    torch.testing.assert_close(dwt.filters.grad, theirs.grad, rtol=1e-4, atol=1e-3)


def test_the_command_learns_a_wavelet_that_saves_and_scripts(tmp_path):
    output = tmp_path / "learned.safetensors"
    command = ["train", str(words_manifest(tmp_path)), "-o", str(output), "--detector", "dnhmm"]
    command += ["--learn-wavelet", "--steps", "6", "--snr", "10", "20", "--learning-rate", "0.003"]
    assert main([*command, "--device", "cpu"]) == 0
    detector, shipped = torchepd.load(output), torchepd.load("dnhmm")
    assert (detector.denoiser.dwt.filters - shipped.denoiser.dwt.filters).abs().max() > 1e-3
    assert_is_a_wavelet(detector.denoiser.dwt.filters)
    assert detector.credits.startswith(shipped.credits)

    scripted = saved_script(detector)
    audio, spans = scene(9, snr=15, names=("question",))
    row = torch.from_numpy(audio)[None]
    np.testing.assert_allclose(detector.segments(row)[:, 1:] / 16000, spans, atol=0.15)
    torch.testing.assert_close(scripted.denoiser(row), detector.denoiser(row), atol=1e-5, rtol=0)
    assert (detector.denoiser(row) - shipped.denoiser(row)).abs().max() > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--detector hmmseg --learn-wavelet", "only dnhmm"),
        ("--detector dnhmm --learn-wavelet --algorithm baum-welch", "by gradient"),
        ("--detector dnhmm --learn-wavelet", "needs rows with `segments`"),
        ("--detector dnhmm-as-published --algorithm gradient", "cannot be trained by gradient"),
    ],
)
def test_what_cannot_learn_says_so(tmp_path, capsys, options, message):
    words_manifest(tmp_path, ("six",))
    manifest = write_manifest(tmp_path / "bare.jsonl", [{"audio_filepath": "six.wav"}])
    assert main(["train", str(manifest), "-o", str(tmp_path / "new"), *options.split()]) != 0
    assert message in capsys.readouterr().err and not (tmp_path / "new").exists()
