"""One of everything that can be pickled, and a use of each. It runs in every release.

For a new release, in a checkout of it:

    PYTHONPATH=. python tests/pickled.py tests/data/pickles/COMMIT.tar.xz

Never make an archive again: it stands for what users have stored.
"""

import io
import sys
import tarfile
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
import torch
from torch import nn

import torchepd
from torchepd import batch, checkpoints, detectors, evaluation, hmm, metrics, streaming, transforms
from torchepd.detectors.base import Detector
from torchepd.dsp import mfcc, resample, shrink, wavelets
from torchepd.recognition.base import Recogniser

WORD, RATE = soundfile.read(Path(__file__).parent / "data" / "hello.flac", dtype="float32")
LAYERS = [[3, 1], [3, 2]]
SMALL = {
    "hybrid": {"width": 8, "layers": LAYERS, "patterns": [[8, 3, 2]]},
    "hybrid-live": {"width": 16, "layers": LAYERS},
    "hybrid-large": {
        "width": 8,
        "strides": [4],
        **dict.fromkeys(["layers", "listener", "head"], LAYERS),
    },
    "whole-word": {"labels": ["a", "b"], "components": 1, "covariance": "diagonal"},
    "islands-reference": {"labels": ["a", "b"]},
    "islands": {"labels": ["a", "b"], "backward_states": [3, 3], "forward_states": [3, 3]},
}


def audio(rate):
    """A word between two pauses, in faint noise."""
    times = np.arange(len(WORD) * rate // RATE) * RATE / rate
    word = np.pad(np.interp(times, np.arange(len(WORD)), WORD), rate * 3 // 4)
    return torch.tensor(word + np.random.RandomState(0).normal(0, 1e-3, len(word))).float()


def small(method):
    """Untrained, and with few different weights, which take little room."""
    shapes = {"conv1.weight": [64, 80, 3], "conv2.weight": [64, 64, 3]}
    shapes["embed_positions.weight"] = [1500, 64]
    for part in ("self_attn_layer_norm", "final_layer_norm"):
        shapes[f"layers.0.{part}.weight"] = [64]
    for part in ("fc1", "fc2", *(f"self_attn.{x}_proj" for x in ("q", "k", "v", "out"))):
        shapes[f"layers.0.{part}.weight"] = [64, 64]
    whisper = defaultdict(lambda: torch.zeros(64))
    whisper.update({name: torch.randn(shape).sign() / 16 for name, shape in shapes.items()})
    if method != "hybrid-large":
        model = checkpoints.build(method, **SMALL[method])
    else:
        with mock.patch("torchepd.detectors.hybrid_large.encoder_weights", lambda *_: whisper):
            model = checkpoints.build(method, **SMALL[method])
    for weight in model.requires_grad_(False).parameters():
        if weight.numel() > 100:
            weight.copy_(weight.sign() / 16)
    return model.eval()


def made():
    """By name, everything that this release can pickle."""
    torch.manual_seed(0)
    names = getattr(detectors, "NAMED", detectors.METHODS)
    own = {n: small(n) if n in SMALL else torchepd.load(n) for n in names if n != "hybrid-xl"}
    own |= {name: small(name) for name in ("whole-word", "islands", "islands-reference")}
    own["changed"] = torchepd.load("energy").double()
    own["changed"].pad, own["changed"].dynamic_range = 0.2, 20.0
    if "learn_wavelet" in own["dnhmm"].settings:
        own["learnable-dnhmm"] = checkpoints.build("dnhmm", learn_wavelet=True)
    own["Trim"] = transforms.Trim(22050, detector=own["hybrid"], threshold=0.3)
    own["RemoveSilence"] = transforms.RemoveSilence(8000, detector="dnhmm", pad=0.1)
    own["WaveletDenoise"] = transforms.WaveletDenoise(level=4)
    own["MFCC"] = transforms.MFCC()
    own["Sequential"] = nn.Sequential(transforms.Trim(detector="energy"), transforms.MFCC())
    own["dsp.MFCC"], own["DWT"] = mfcc.MFCC(16000), wavelets.DWT("db4")
    own["Resample"], own["odd-Resample"] = (
        resample.Resample(44100, 16000),
        resample.Resample(1234, 16000),
    )
    own["WaveShrink"] = shrink.WaveShrink(level=3, learnable=True)
    own["HMM"] = hmm.HMM(hmm.GaussianMixture(3, 2, covariance="full"), hmm.left_to_right(3))
    own["discrete-HMM"] = hmm.HMM(hmm.Categorical(2, 3), hmm.ergodic(2))
    own["BaumWelch"] = hmm.BaumWelch(hmm.HMM(hmm.GaussianMixture(2, 2), hmm.ergodic(2)))
    own["BaumWelch"].accumulate(torch.randn(2, 40, 2))
    own["Scores"] = metrics.Scores()
    own["Scores"].add([(1.0, 2.0)], [(1.1, 2.3)], 3.0, probs=np.linspace(0, 1, 300))
    segment = torchepd.Segment(0.5, 1.0, 0.9)
    own["tuples"] = [
        segment,
        torchepd.Detection(torch.ones(1, 2), torch.ones(1, 2) > 0, torch.tensor([2])),
        torchepd.Event("start", 0.5),
        batch.Result("a", "a.wav", 2.0, [segment]),
        evaluation.Found([(0.5, 1.0)]),
        evaluation.Trial("a", np.zeros(3), 16000, [(0.5, 1.0)]),
        hmm.ergodic(2),
    ]
    if hasattr(streaming.StreamBatch, "__setstate__"):
        own["tuples"].append(streaming.Utterance(0.5, 1.0, np.zeros(3)))
        for name in ("hybrid-live", "discrete-hmm"):
            options = {"detector": own[name], "max_speech": 0.3}
            options |= {"min_level": -70} if hasattr(torchepd.Stream, "min_level") else {}
            own[f"Stream-{name}"] = torchepd.Stream(8000, keep_audio=True, **options)
            own[f"Stream-{name}"].push(audio(8000)[:8000])
            own[f"StreamBatch-{name}"] = streaming.StreamBatch(2, 8000, detector=own[name])
            own[f"StreamBatch-{name}"].push(audio(8000)[:8000].repeat(2, 1))
    return own


@torch.no_grad()
def used(thing):
    """What it computes, as tensors and plain values."""
    wave = audio(getattr(thing, "sample_rate", 16000))
    if isinstance(thing, Detector):
        return [*thing(wave[None]), thing.segments(wave[None])]
    if isinstance(thing, Recogniser):
        return thing(wave[None])
    if isinstance(thing, torchepd.Stream):
        events = thing.push(wave[8000:])
        return [[tuple(event) for event in events], thing.probability, len(thing.flush())]
    if isinstance(thing, streaming.StreamBatch):
        events = thing.push(wave[8000:].repeat(2, 1))
        return [[(row, *event) for row, event in events], thing.probabilities.tolist()]
    if isinstance(thing, hmm.BaumWelch):
        return [float(thing.update()), thing.model.emissions.means.detach()]
    if isinstance(thing, hmm.HMM):
        is_discrete = isinstance(thing.emissions, hmm.Categorical)
        return thing(torch.arange(20)[None] % 3 if is_discrete else wave[:40].view(1, 20, 2))
    if isinstance(thing, metrics.Scores):
        thing.add([(0.0, 1.0)], [(0.2, 1.0)], 2.0, probs=np.linspace(1, 0, 200))
        return [thing.hit, thing.missed, thing.summary()["f1"], thing.summary()["auc"]]
    if isinstance(thing, list):
        return [(type(own).__name__, own._fields, len(own)) for own in thing]
    if isinstance(thing, wavelets.DWT):
        return thing(wave[None, :200], 2)
    found = thing(wave[None])
    found = found if isinstance(found, torch.Tensor) else found[0]
    return [list(found.shape), found.flatten()[:: found.numel() // 200 + 1].clone()]


if __name__ == "__main__":
    with tarfile.open(sys.argv[1], "x:xz") as archive:
        for name, thing in made().items():
            torch.save(thing, stored := io.BytesIO())
            torch.save(used(thing), result := io.BytesIO())
            for suffix, file in (("pt", stored), ("result", result)):
                member = tarfile.TarInfo(f"{name}.{suffix}")
                member.size = len(file.getvalue())
                archive.addfile(member, io.BytesIO(file.getvalue()))
