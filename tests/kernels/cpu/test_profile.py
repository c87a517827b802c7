"""The compiled quality profile against the plain one."""

import numpy as np
import pytest
import soxr
import torch

from tests.helpers import noise
from tests.speech import scene
from torchepd import kernels
from torchepd.dsp.quality.profile import profile
from torchepd.kernels.cpu import profile as compiled


@pytest.fixture
def calls(monkeypatch):
    noted, load = [], compiled.load
    monkeypatch.setattr(kernels, "enabled", True)
    monkeypatch.setattr(compiled, "load", lambda key: (load(key), noted.append(key))[0])
    return noted


def channels(rate):
    """Sound after digital silence, with a flat top, and with a blurred one of the other sign."""
    speech = soxr.resample(scene(names=("sentence",))[0], 16000, rate)
    sound = speech * (np.arange(len(speech)) > rate // 2)
    blurred = speech.clip(-0.08, None) + noise(len(speech)).numpy() * 0.002
    return torch.tensor(np.stack([sound, speech.clip(None, 0.1), blurred]))


@pytest.mark.parametrize(
    ("rate", "arrange"),
    [
        (11025, lambda x: x),
        (16000, lambda x: x.T.contiguous().T),
        (16000, lambda x: (x * 2**15).short()[:, 3:]),
        (22050, lambda x: (x[1:] * 2**15).short().T.contiguous().T),
    ],
)
def test_it_matches_the_plain_profile(rate, arrange, calls, monkeypatch):
    audio = arrange(channels(rate))
    found = profile(audio, rate)
    assert len(calls) == 1
    assert (found.clipped.sum(1) > 0).tolist() == [False, True, True][-len(audio) :]
    monkeypatch.setattr(kernels, "enabled", False)
    for own, plain in zip(found, profile(audio, rate), strict=True):
        torch.testing.assert_close(own, plain, rtol=1e-3, atol=1e-6 * float(plain.max()))


@pytest.mark.parametrize("value", [0.0, torch.nan, torch.inf])
def test_a_row_without_sound_leaves_the_others_alone(value, calls):
    audio = noise(3, 2000).clamp(-1, 1)
    expected = profile(audio, 8000)
    audio[1, ::2], audio[1, 1::2] = value, -value
    for own, before in zip(profile(audio, 8000), expected, strict=True):
        assert torch.equal(own[::2], before[::2])
    assert len(calls) == 2
