import numpy as np
import pytest
import scipy.fft
import scipy.signal
import torch
import torchaudio

from torchepd.dsp.channels import mix_down
from torchepd.dsp.framing import frame, frame_energy, pre_emphasis, zero_crossings
from torchepd.dsp.mfcc import MFCC, deltas
from torchepd.dsp.spectra import Cepstrum

AUDIO = torch.randn(3, 50_001, generator=torch.Generator().manual_seed(0))


def frames_by_loop(audio, size, hop):
    padded = np.pad(audio, ((size - hop) // 2, size))
    return np.stack([padded[at : at + size] for at in range(0, len(audio), hop)])


def test_frames_are_centred_on_their_hop():
    audio = torch.tensor([[1.0, -2, 3, 4, -5]])
    assert frame(audio, 4, 2).tolist() == [[[0, 1, -2, 3], [-2, 3, 4, -5], [4, -5, 0, 0]]]
    assert frame_energy(audio, 2, 2).tolist() == [[5, 25, 25]]
    assert zero_crossings(audio, 2, 2).tolist() == [[1, 1, 1]]
    assert pre_emphasis(audio, 0.5, torch.tensor([4])).tolist() == [[1, -2.5, 4, 2.5, 0]]


@pytest.mark.parametrize("energy", [True, False])
def test_mfcc_matches_numpy(energy):
    emphasised = scipy.signal.lfilter([1, -0.97], 1, AUDIO[2].numpy())
    windowed = frames_by_loop(emphasised, 400, 160) * np.hamming(400)
    corners = np.geomspace(700, 8700, 28) - 700  # evenly spaced in mels
    hertz = np.fft.rfftfreq(512, 1 / 16000)
    bank = np.stack([np.interp(hertz, corners[i : i + 3], [0, 1, 0]) for i in range(26)])
    logs = np.log(abs(np.fft.rfft(windowed, 512)) ** 2 @ bank.T + 1e-10)
    expected = scipy.fft.dct(logs, norm="ortho")[:, :13]
    if energy:
        expected[:, 0] = np.log((windowed**2).sum(1) + 1e-10)
    np.testing.assert_allclose(MFCC(energy=energy)(AUDIO)[0][2], expected, atol=1e-3)
    normalised = MFCC(energy=energy, normalise=True)(AUDIO)[0][2]
    np.testing.assert_allclose(normalised, expected - expected.mean(0), atol=1e-3)


def test_deltas_match_torchaudio():
    static, first, second = MFCC(delta_order=2)(AUDIO[:, :3000])[0].split(13, 2)
    torch.testing.assert_close(first, torchaudio.functional.compute_deltas(static.mT).mT)
    torch.testing.assert_close(second, torchaudio.functional.compute_deltas(first.mT).mT)
    wide = torchaudio.functional.compute_deltas(static.mT, 7).mT
    torch.testing.assert_close(deltas(static, reach=3), wide)


def test_cepstrum_is_the_inverse_dft_of_the_log_magnitude():
    windowed = frames_by_loop(AUDIO[0, :999].numpy(), 64, 32) * scipy.signal.get_window("hann", 64)
    expected = np.fft.irfft(np.log(abs(np.fft.rfft(windowed)) ** 2 + 1e-10) / 2)[:, :5]
    np.testing.assert_allclose(Cepstrum(64, 32)(AUDIO[:1, :999])[0][0], expected, atol=1e-4)


def test_mix_down_survives_dead_and_opposite_channels():
    voice = AUDIO[0, :999]
    for mix in (mix_down, torch.jit.script(mix_down)):
        torch.testing.assert_close(mix(torch.stack([voice, -0.5 * voice])), 0.75 * voice)
        torch.testing.assert_close(mix(torch.stack([0 * voice, voice])), 0.5 * voice)
        torch.testing.assert_close(mix(torch.stack([voice + 9, 9 - voice / 2])), 0.75 * voice)


@pytest.mark.parametrize(
    ("waveforms", "lengths", "message"),
    [
        (torch.zeros(9), None, r"\(batch, time\)"),
        (torch.zeros(1, 9, dtype=torch.int16), None, "floating point"),
        (torch.zeros(1, 9), torch.tensor([1, 2]), "shape"),
        (torch.zeros(1, 9), torch.tensor([10]), "between 0 and"),
    ],
)
def test_bad_input_is_explained(waveforms, lengths, message):
    with pytest.raises(ValueError, match=message):
        MFCC()(waveforms, lengths)
