"""Recognising isolated words with a checkpoint from `torchepd train`."""

import os

import torch

from torchepd import checkpoints
from torchepd.detectors.base import Detector
from torchepd.detectors.model import uncompiled
from torchepd.inference.blocks import joined
from torchepd.inference.pieces import resampled
from torchepd.io.audio.file import read_mono
from torchepd.recognition.base import Recogniser

__all__ = ["load", "recognise"]


def load(path: str | os.PathLike[str]) -> Recogniser:
    """The recogniser in a checkpoint, on the CPU, in eval mode, its weights frozen.

    Args:
        path: a checkpoint that `torchepd train` wrote for a recogniser.
    """
    model = checkpoints.read(path)
    if not isinstance(model, Recogniser):
        method = checkpoints.method_of(model)
        raise ValueError(f"{path}: holds a {method} detector, not a recogniser")
    return model


def recognise(
    audio: str | os.PathLike[str],
    recogniser: str | os.PathLike[str] | Recogniser,
    *,
    detector: str | os.PathLike[str] | Detector | None = "hybrid",
) -> str | None:
    """The word in an audio file; None if it holds no speech, or too little for any word.

    Args:
        audio: the file's path.
        recogniser: a checkpoint's path, or what `load` made of it.
        detector: says where the word is, as for `torchepd.detect`; None hands on the whole file.
    """
    model = recogniser if isinstance(recogniser, Recogniser) else load(recogniser)
    device = model.owners.device
    if isinstance(detector, str | os.PathLike):
        detector = checkpoints.load(detector).to(device)
    samples, rate = read_mono(audio)
    pieces = resampled([torch.from_numpy(samples).to(device)[None]], rate, model.sample_rate)
    try:
        return model.recognise(joined(list(pieces)), detector=uncompiled(detector))[0]
    except ValueError as error:
        raise ValueError(f"{audio}: {error}") from error
