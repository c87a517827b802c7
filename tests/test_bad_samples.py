"""Mistakes that would pass for silence get the same refusal at every way in."""

import pytest
import torch

import torchepd
from tests.recordings import speech
from torchepd.export import export
from torchepd.inference.scripting import script
from torchepd.transforms import RemoveSilence, Trim

PCM = torch.from_numpy((speech() * 32767).astype("int16"))


def test_64_bit_integers():
    detector = torchepd.load("discrete-hmm")
    for call in (
        lambda audio: torchepd.detect(audio, 16000, detector=detector),
        detector.segments,
        Trim(detector=detector),
        torchepd.Stream(detector=detector).push,
    ):
        with pytest.raises(ValueError, match="64-bit integers"):
            call(PCM[None].long())


def test_time_before_channels():
    trim = Trim(detector="energy")
    for cut in (trim, script(trim), RemoveSilence(detector="energy")):
        for channels in (1, 2):
            with pytest.raises((ValueError, torch.jit.Error), match="looks like its transpose"):
                cut(PCM[:2000, None].repeat(1, channels))
    assert trim(torch.zeros(16, 0)).shape == (16, 0)


@pytest.mark.parametrize("rate", [16, 10**7])
def test_a_rate_that_no_recording_has(rate, tmp_path):
    for call in (
        lambda: Trim(rate, detector="energy"),
        lambda: torchepd.Stream(rate, detector="discrete-hmm"),
        lambda: export("energy", tmp_path / "out.pt", sample_rate=rate),
    ):
        with pytest.raises(ValueError, match="sample rate of"):
            call()
