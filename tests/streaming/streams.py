"""What the streaming tests share."""

import functools
import itertools

import torch

import torchepd
from tests.speech import scene
from torchepd import checkpoints

NAMES = ["hybrid-live", "discrete-hmm"]
# Far from the pauses within a scene's sentences and between them, and from its sounds' lengths: a
# frame more or less then changes no event but by that frame.
STEADY = {"min_silence": 0.4, "min_speech": 0.1}
load = functools.cache(torchepd.load)


def untrained(**settings):
    torch.manual_seed(0)
    return checkpoints.build("hybrid-live", **settings).requires_grad_(False)


def offline(audio, rate, **options):
    found = torchepd.detect(audio, rate, **options)
    return [event for s in found for event in (("start", s.start), ("end", s.end))]


def chunked(audio, sizes):
    at = 0
    for size in itertools.cycle(sizes):
        if at >= audio.shape[-1]:
            return
        yield audio[..., at : at + size]
        at += size


def run(stream, audio, sizes=(512,)):
    return [e for chunk in chunked(audio, sizes) for e in stream.push(chunk)] + stream.flush()


def of_row(events, row):
    return [event for index, event in events if index == row]


def short_scene(seed=0, rate=16000, snr=25):
    return scene(seed, rate, snr, names=("question", "six"))[0]
