import pytest
import torch

import torchepd
from tests.speech import scene
from torchepd import checkpoints
from torchepd.detectors.dnhmm import DNHMM

both = pytest.mark.parametrize("name", ["dnhmm", "hmmseg"])


def spans(detector, audio):
    rows = torch.as_tensor(audio).unsqueeze(0)
    return detector.segments(rows, pad=0.0)[:, 1:] / detector.sample_rate


@pytest.mark.parametrize(("name", "snr"), [("dnhmm", 10), ("hmmseg", 20)])
def test_finds_the_ends_of_a_word_and_a_sentence_in_noise(name, snr):
    audio, truth = scene(1, snr=snr, names=("hello", "question"))
    found = spans(torchepd.load(name), audio)
    torch.testing.assert_close(found, torch.tensor(truth), atol=0.1, rtol=0)


@both
@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0.0), (3e4, 0.0), (-1.0, 0.2)])
def test_gain_and_offset_do_not_matter(name, gain, offset):
    detector, audio = torchepd.load(name), scene(2, snr=25, names=("sentence",))[0]
    expected = spans(detector, audio)
    torch.testing.assert_close(spans(detector, gain * audio + offset), expected, atol=0.01, rtol=0)


@both
@pytest.mark.parametrize("snr", [35, 42, 50, 80])
def test_a_very_quiet_background_is_silence(name, snr):
    audio, truth = scene(0, snr=snr, names=("sentence",))
    found = spans(torchepd.load(name), audio)
    torch.testing.assert_close(found, torch.tensor(truth), atol=0.1, rtol=0)


@both
def test_single_word_gives_one_stretch_and_is_saved(name, tmp_path):
    audio, truth = scene(0, names=("hello", "seven"))
    detector = torchepd.load(name)
    assert len(spans(detector, audio)) == 2
    detector.single_word = True
    checkpoints.save(detector, tmp_path / "word.safetensors")
    [[start, end]] = spans(torchepd.load(tmp_path / "word.safetensors"), audio).tolist()
    assert min(abs(start - a) for a, _ in truth) < 0.1 and min(abs(end - b) for _, b in truth) < 0.1


def test_a_gradient_reaches_the_waveform_through_denoiser_mfcc_and_forward():
    detector = DNHMM(learnable=True).double()
    detector.hmm.load_state_dict(torchepd.load("dnhmm").hmm.state_dict())
    audio = torch.from_numpy(scene(0, snr=20, names=("hello",))[0]).double().unsqueeze(0)
    lengths = torch.tensor([audio.shape[1]])

    def log_likelihood(waveforms):
        return detector.hmm(detector.features(waveforms, lengths)).sum()

    log_likelihood(audio.requires_grad_()).backward()
    assert detector.denoiser.log_gain.grad.abs().sum() > 0
    step = 1e-9 * torch.randn(audio.shape, generator=torch.Generator().manual_seed(0)).double()
    with torch.no_grad():
        change = (log_likelihood(audio + step) - log_likelihood(audio - step)) / 2
    assert change != 0 and (audio.grad * step).sum().item() == pytest.approx(
        change.item(), rel=1e-3
    )


def test_defaults_are_the_papers():
    dnhmm, hmmseg = (torchepd.load(name).settings for name in ("dnhmm", "hmmseg"))
    keys = ("frame_length", "frame_step", "states")
    assert [dnhmm[k] for k in (*keys, "wavelet", "level")] == [0.023, 0.009, 3, "bior2.2", 16]
    assert [hmmseg[k] for k in keys] == [0.0116, 0.003, 7]
    assert dnhmm == checkpoints.build("dnhmm").settings
    assert hmmseg == checkpoints.build("hmmseg").settings
