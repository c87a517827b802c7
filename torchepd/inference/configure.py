"""A detector with a caller's segment options as its defaults."""

import copy
import os

from torchepd.checkpoints import OPTIONS, load
from torchepd.detectors.base import Detector
from torchepd.detectors.model import uncompiled
from torchepd.dsp.level import check_level
from torchepd.segments.chunks import check_chunk_lengths
from torchepd.segments.options import check_options


def configured(
    detector: str | os.PathLike[str] | Detector,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    max_speech: float | None = None,
    pad_end: float | None = None,
) -> Detector:
    """`detector` by name or path, or a copy of a loaded one, which is left as it is."""
    detector = uncompiled(detector)
    model = copy.deepcopy(detector) if isinstance(detector, Detector) else load(detector)
    given = (threshold, min_speech, min_silence, pad, max_speech)
    for name, value in zip(OPTIONS, given, strict=True):
        setattr(model, name, float(getattr(model, name) if value is None else value))
    if pad is not None or pad_end is not None:  # a caller's `pad` alone is for both ends
        model.pad_end = None if pad_end is None else float(pad_end)
    check_options(**{name: getattr(model, name) for name in (*OPTIONS, "pad_end")})
    return model.eval().requires_grad_(False)


def with_floor_and_chunks(
    detector: Detector,
    min_level: float | None,
    max_chunk: float | None = None,
    min_chunk: float | None = None,
) -> Detector:
    """`detector`, or if any option is given, a copy with it that shares the weights."""
    options = {"min_level": min_level, "max_chunk": max_chunk, "min_chunk": min_chunk}
    if given := {name: float(value) for name, value in options.items() if value is not None}:
        detector = copy.copy(detector)
        vars(detector).update(given)
        check_level(detector.min_level)
        check_chunk_lengths(detector.max_chunk, detector.min_chunk)
    return detector
