"""A cheap detector to watch the pipeline with, and other set-up of batch runs."""

import os
import signal

import numpy as np
import torch

from tests.recordings import speech, write
from torchepd.batch.work import pipeline
from torchepd.detectors.base import Detector


class Loud(Detector):
    """Few operators, as the simulated device's are slow; and it takes a recording in blocks."""

    def __init__(self, *, context=1600):
        super().__init__(sample_rate=16000, hop=160, context=context)

    def score(self, waveforms, lengths):
        whole = torch.nn.functional.pad(waveforms, [0, -waveforms.shape[1] % self.hop])
        return whole.unflatten(1, [-1, self.hop]).abs().amax(2, keepdim=True)

    def decide(self, scores, frames, threshold):
        probs = scores[:, :, 0] / (scores[:, :, 0] + 0.02)
        return probs, probs > threshold


def watched(see, detector=None):
    """A detector that shows `see` each batch and its lengths."""
    detector = detector or Loud()
    detector.register_forward_pre_hook(lambda module, arguments: see(*(*arguments, None)[:2]))
    return detector


def long_file(path, samples, shift=0):
    return write(path, np.resize(np.roll(speech(), shift), samples))


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def crash_workers_on(name, monkeypatch):
    def crashing(source, track):
        if getattr(source, "name", source).endswith(name) and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(source, track)

    real, parent = pipeline.AudioFile, os.getpid()
    monkeypatch.setattr(pipeline, "AudioFile", crashing)
