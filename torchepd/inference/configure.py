"""The detector that a caller means, with the caller's segment options as its attributes."""

import copy
import os

from torch import nn

from torchepd.checkpoints import load
from torchepd.detectors.base import Detector
from torchepd.detectors.model import uncompiled
from torchepd.segments.options import options_of
from torchepd.segments.rules import check_options

DetectorLike = str | os.PathLike[str] | Detector


def loaded(detector: DetectorLike) -> Detector:
    """`detector` itself, or the one that it names."""
    detector = uncompiled(detector)
    return detector if isinstance(detector, Detector) else load(detector)


def with_options(detector: Detector, **options: float | None) -> Detector:
    """`detector`, or if any option is not None, a copy with it that shares the weights."""
    given = {name: float(value) for name, value in options.items() if value is not None}
    if given:
        detector = copy.copy(detector)
        if "pad" in given:  # a caller's `pad` alone is for both ends
            detector.pad_end = None
        vars(detector).update(given)
    check_options(options_of(detector))
    return detector


def configured(detector: DetectorLike, **options: float | None) -> Detector:
    """`with_options`, frozen and with weights of its own, for a caller that keeps or moves it."""
    own = copy.deepcopy(loaded(detector)) if isinstance(detector, nn.Module) else load(detector)
    return with_options(own, **options).eval().requires_grad_(False)
