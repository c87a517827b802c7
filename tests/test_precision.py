"""Half precision around torchepd changes none of its results."""

import contextlib
import copy

import pytest
import torch
from torch import nn

import torchepd
from tests.speech import scene
from torchepd import api, checkpoints, transforms
from torchepd.detectors import METHODS
from torchepd.dsp.precision import HALVES
from torchepd.inference.scripting import script

AUDIO = torch.from_numpy(scene(0, names=("six",))[0])
TRANSFORMS = {
    "Trim": lambda: transforms.Trim(22050),
    "RemoveSilence": lambda: transforms.RemoveSilence(22050, detector="dnhmm"),
    "WaveletDenoise": transforms.WaveletDenoise,
    "MFCC": lambda: transforms.MFCC(delta_order=2, normalise=True),
}
halves = pytest.mark.parametrize("half", HALVES, ids=str)


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def assert_same(got, wanted):
    torch.testing.assert_close(got, wanted, atol=0, rtol=0)


@halves
@pytest.mark.parametrize("name", METHODS)
def test_a_detector_in_a_half_model_or_under_such_a_default(name, half):
    detector, lengths = torchepd.load(name), torch.tensor([len(AUDIO), 20000])
    rows = AUDIO.to(half).repeat(2, 1)
    wanted = detector(rows.float(), lengths)
    parent = nn.ModuleList([copy.deepcopy(detector), nn.Linear(1, 1)]).to(half)
    assert parent[1].weight.dtype == half
    assert_same(parent[0](rows, lengths), wanted)
    segments = torchepd.detect(AUDIO, 22050, detector=detector, max_speech=0.3)
    with default_dtype(half):
        detector = torchepd.load(name)
        assert_same(detector(rows, lengths), wanted)
        assert torchepd.detect(AUDIO, 22050, detector=detector, max_speech=0.3) == segments
        assert torch.get_default_dtype() == half


@pytest.mark.parametrize("name", METHODS)
def test_a_half_default_on_another_device(name, simulated):
    rows = AUDIO[None, 8000:24000].to(simulated.device)
    wanted = torchepd.load(name).to(simulated.device)(rows).probs.cpu()
    with default_dtype(torch.bfloat16):
        moved = nn.Sequential(torchepd.load(name)).to(simulated.device, torch.bfloat16)
        assert_same(moved(rows).probs.cpu(), wanted)


@halves
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_feeds_a_half_model(name, half):
    audio = AUDIO.to(half)
    wanted = TRANSFORMS[name]()(audio.float()).to(half)
    assert wanted.numel()
    assert_same(nn.Sequential(TRANSFORMS[name]()).to(half)(audio), wanted)
    with default_dtype(half):
        assert_same(TRANSFORMS[name]()(audio), wanted)


@pytest.mark.parametrize("name", ["Trim", "MFCC"])
def test_a_scripted_transform_in_a_half_model(name):
    scripted, audio = script(TRANSFORMS[name]()), AUDIO.bfloat16()
    with torch.jit.optimized_execution(False):
        wanted = scripted(audio).bfloat16()
        with default_dtype(torch.bfloat16):
            assert_same(nn.Sequential(scripted).bfloat16()(audio), wanted)


@halves
@pytest.mark.parametrize("name", ["hybrid-live", "discrete-hmm"])
def test_a_stream(name, half):
    def heard(detector, rate):
        stream = torchepd.Stream(rate, detector=detector, max_speech=0.3)
        return stream.push(AUDIO.to(half)), stream.probability, stream.flush()

    rate = 12000 + 2000 * HALVES.index(half)  # so that no step is compiled yet
    with default_dtype(half):
        got = heard(nn.Sequential(torchepd.load(name)).to(half)[0], rate)
    torchepd.streaming.step._shared.clear()
    assert got[0] and got == heard(name, rate)


@pytest.mark.parametrize(
    "setting",
    [lambda: default_dtype(torch.half), lambda: torch.autocast("cpu"), torch.inference_mode],
    ids=["default", "autocast", "inference"],
)
def test_the_cached_detector_is_the_same_whoever_asks_first(setting):
    wanted = torchepd.detect("examples/sample.wav")
    api._shipped.cache_clear()
    with setting():
        assert torchepd.detect("examples/sample.wav") == wanted
    assert torchepd.detect("examples/sample.wav") == wanted


def test_float64_still_works_and_a_half_model_saves_whole_weights(tmp_path):
    detector = torchepd.load("dnhmm").double()
    assert {weight.dtype for weight in detector.parameters()} == {torch.float64}
    checkpoints.save(detector.half(), tmp_path / "half.safetensors")
    saved = torchepd.load(tmp_path / "half.safetensors")
    assert_same(saved.state_dict(), torchepd.load("dnhmm").state_dict())
