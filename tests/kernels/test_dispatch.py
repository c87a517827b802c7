"""Whatever a user can do to a module counts, as it does in plain torch."""

import gc
import itertools
import weakref

import pytest
import torch
from torch import nn
from torch.nn.modules import module as every
from torch.nn.utils import parametrize, prune

import torchepd
from tests.helpers import python
from tests.speech import scene
from torchepd import kernels
from torchepd.detectors import METHODS
from torchepd.detectors.base import Detector
from torchepd.detectors.hybrid import Hybrid
from torchepd.detectors.neural.front_end import LogMel
from torchepd.detectors.neural.network import Taps
from torchepd.dsp.mfcc import MFCC
from torchepd.dsp.shrink import WaveShrink

AUDIO = torch.from_numpy(scene()[0][:48_000])[None]


class Adapted(nn.Linear):
    def forward(self, x):
        return super().forward(x) + x[..., : self.out_features]


class Louder(LogMel):
    def logs(self, powers, inside):
        return super().logs(powers.square(), inside)


def hook(layer, _, output):
    return -output if isinstance(layer, nn.Linear) else None


def pre_hook(layer, inputs):
    return inputs[0] * 0.5 if isinstance(layer, nn.Linear) else None


SPOILERS = [lambda x: x[..., :-1], lambda x: x[:0], lambda x: x[None], lambda x: x.to(torch.int8)]
CHANGES = {
    "hook": lambda x, _: x.network.head.register_forward_hook(hook),
    "pre-hook": lambda x, _: x.network.stem.register_forward_pre_hook(pre_hook),
    "global hook": lambda *_: every.register_module_forward_hook(hook),
    "global pre-hook": lambda *_: every.register_module_forward_pre_hook(pre_hook),
    "pruned": lambda x, _: prune.identity(x.patterns.layers[0], "weight").weight_mask[::2].zero_(),
    "parametrized": lambda x, _: parametrize.register_parametrization(
        x.network.layers[2], "weight", nn.ReLU()
    ),
    "subclass": lambda x, _: setattr(x.network.head, "__class__", Adapted),
    "own subclass": lambda x, _: setattr(x.log_mel, "__class__", Louder),
    "wrapped": lambda x, _: setattr(x.network, "head", nn.Sequential(x.network.head, nn.Tanh())),
    "swapped": lambda x, _: x.network.layers.insert(1, nn.Linear(64, 64)),
    "no bias": lambda x, _: setattr(x.network.stem, "bias", None),
    "patched": lambda x, _: setattr(x.network.layers[0], "forward", torch.neg),
    "patched class": lambda _, patch: patch.setattr(Taps, "forward", lambda _, x: -x),
    "patched torch": lambda _, patch: patch.setattr(
        nn.Linear, "forward", lambda self, x: x @ self.weight.T
    ),
    "own method": lambda x, _: setattr(x, "score", lambda *a: -Hybrid.score(x, *a)),
    "own class": lambda _, patch: patch.setattr(
        Hybrid, "decide", lambda _, s, *__: (s[..., 0], s[..., 0] > 0)
    ),
    "dilation": lambda x, _: vars(x.network.layers[1]).update(dilation=3, reach=6, before=3),
    "data": lambda x, _: setattr(x.network.head.weight, "data", -x.network.head.weight),
    "in place": lambda x, _: x.network.head.weight.data.neg_(),
    "window": lambda x, _: x.log_mel.window.fill_(1.0),
}


@pytest.mark.parametrize("name", CHANGES)
@torch.no_grad()
def test_a_changed_module_computes_what_it_says(name, monkeypatch, request):
    detector = torchepd.load("hybrid")
    before = detector(AUDIO).probs
    handle = CHANGES[name](detector, monkeypatch)
    request.addfinalizer(getattr(handle, "remove", int))
    found = detector(AUDIO).probs
    monkeypatch.setattr(kernels, "enabled", False)
    torch.testing.assert_close(found, detector(AUDIO).probs, rtol=0, atol=1e-4)
    assert (found - before).abs().max() > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_hybrid_row_by_row_gives_what_plain_torch_gives(seed, monkeypatch):
    generator, detector = torch.Generator().manual_seed(seed), torchepd.load("hybrid")
    lengths = torch.randint(20_000, 40_000, [4], generator=generator)
    lengths[0] = 800 + seed
    rows = torch.stack([AUDIO[0].roll(5000 * n) for n in range(4)])[:, seed:40_001]
    rows[1] = 0.25
    rows[torch.arange(rows.shape[1]) >= lengths[:, None]] = torch.nan
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    with monkeypatch.context() as patch:
        patch.setattr(Detector, "_score_in_tiles", None)
        found = detector(rows, lengths)
    rows[3, lengths[3] - 1] = torch.inf
    with pytest.raises(ValueError, match="row 3"):
        detector(rows, lengths)
    rows[3, lengths[3] - 1] = AUDIO[0].roll(15_000)[seed + lengths[3] - 1]
    monkeypatch.setattr(kernels, "enabled", False)
    expected = detector(rows, lengths)
    torch.testing.assert_close(found.probs, expected.probs, rtol=0, atol=1e-4)
    assert torch.equal(found.speech, found.probs > detector.threshold) and found.speech.any()
    assert torch.equal(found.lengths, expected.lengths)


def test_what_is_kept_between_calls_hides_no_gradient_and_keeps_no_detector_alive():
    detector = torchepd.load("hybrid")
    detector(AUDIO)
    detector.durations.log_weight = nn.Parameter(detector.durations.log_weight.detach())
    assert detector(AUDIO).probs.requires_grad
    network = weakref.ref(detector.network)
    del detector
    gc.collect()
    assert network() is None


@pytest.mark.parametrize("name", METHODS)
@torch.no_grad()
def test_every_detector_gives_the_same_both_ways(name, calls, monkeypatch):
    detector = torchepd.load(name)
    found, count = detector(AUDIO).probs, len(calls)
    monkeypatch.setattr(kernels, "enabled", False)
    torch.testing.assert_close(found, detector(AUDIO).probs, rtol=0, atol=2e-3)
    assert len(calls) == count and (count or not name.startswith("hybrid"))


def outcome(module, arguments):
    try:
        return module(*arguments)
    except (RuntimeError, ValueError, IndexError, TypeError, ZeroDivisionError) as error:
        return type(error)


@pytest.mark.parametrize("name", ["log_mel", "contrast", "patterns", "network", "mfcc", "shrink"])
@torch.no_grad()
def test_a_tensor_that_does_not_fit_gets_what_plain_torch_gives(name, monkeypatch, calls):
    hybrid, audio, ones = torchepd.load("hybrid"), AUDIO[:, 8000:12000], torch.ones(1, 8, 1)
    module, *arguments = {
        "log_mel": [hybrid.log_mel, audio, torch.tensor([4000]), 8],
        "contrast": [hybrid.contrast, audio[:, :512].view(1, 8, 64), ones],
        "patterns": [hybrid.patterns, audio[:, : 8 * 142].view(1, 8, 142), ones],
        "network": [hybrid.network, audio[:, : 8 * 270].view(1, 8, 270), ones],
        "mfcc": [MFCC(16000).spectrum, audio],
        "shrink": [WaveShrink(), audio],
    }[name]
    module(*arguments)
    assert calls
    weights = [own for x in module.modules() for own in (x._parameters, x._buffers)]
    places = [
        (own, key) for own in weights[:6] for key in own if key not in ("low", "middle", "high")
    ]
    places += [(arguments, at) for at, x in enumerate(arguments) if torch.is_tensor(x)]
    for (holder, key), spoil in itertools.product(places, SPOILERS):
        with monkeypatch.context() as patch:
            kept, holder[key] = holder[key], spoil(holder[key])
            found = outcome(module, arguments)
            patch.setattr(kernels, "enabled", False)
            expected, holder[key] = outcome(module, arguments), kept
        if isinstance(found, type):
            assert isinstance(expected, type), (key, SPOILERS.index(spoil))
        elif not isinstance(expected, type):  # a kernel need not read every buffer
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("switch", ["TORCHEPD_NO_KERNELS", "NO_PRIVATE_NAMES"])
def test_a_process_without_kernels_finds_the_same(switch):
    program = """
import os, sys, torch
if "NO_PRIVATE_NAMES" in os.environ:
    names = "_are_functorch_transforms_active", "_len_torch_dispatch_stack"
    hidden = {name: vars(torch._C).pop(name) for name in names}
    del torch.jit._awaitable, torch.jit._awaitable_wait
    import torchepd.kernels
    vars(torch._C).update(hidden)  # torch itself needs them
    import torchepd.export, torchepd.transforms
import torchepd
print([x[:2] for x in torchepd.detect("examples/sample.wav")], "llvmlite" in sys.modules)
"""
    found = python(program, **{switch: "1"}).stdout
    assert found == f"{[x[:2] for x in torchepd.detect('examples/sample.wav')]} False\n"
