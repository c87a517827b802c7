"""`detect_files`, and the choice of where its chunks run."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch

from torchepd.batch.engine import Engine
from torchepd.batch.inputs import Inputs
from torchepd.batch.jobs import Outcome, chunked, tracks
from torchepd.batch.pools import Chunks, run_locally
from torchepd.configure import configured
from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector
from torchepd.devices import choose_device
from torchepd.segments import Segment

Source = str | os.PathLike[str]
Runner = Callable[[Chunks], Generator[list[Outcome], None, None]]


class Result(NamedTuple):
    """The speech in one recording or channel; times are seconds.

    Attributes:
        channel: None where the channels were mixed.
        error: the file and the cause where it could not be processed, else None.
        warning: what was wrong with a file that was processed nonetheless, else None.
    """

    id: str
    audio_filepath: Path
    duration: float
    segments: list[Segment]
    channel: int | None = None
    error: str | None = None
    warning: str | None = None


def detect_files(
    inputs: Source | Iterable[Source],
    *,
    detector: Source | Detector = DEFAULT,
    device: str | torch.device = "auto",
    channel: int | str | None = None,
    workers: int | None = None,
    ray: str | None = None,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    max_speech: float | None = None,
) -> Iterator[Result]:
    """Find the speech in many recordings. Results come in the inputs' order; a bad file is one too.

    The detector and the last five options are those of `torchepd.detect`.

    Args:
        inputs: files, folders, globs and manifests.
        channel: "mix", "each", or an index from 0. By default a manifest's own, or else "mix".
        workers: how many decode and detect at once; by default one a core, and 0 for none
            beside the calling thread.
        ray: the address of a Ray cluster to run on, or "local" to start one.
    """
    if channel not in (None, "mix", "each") and not (isinstance(channel, int) and channel >= 0):
        raise ValueError(f'channel must be "mix", "each" or an index from 0, not {channel!r}')
    if workers is not None and workers < 0:
        raise ValueError(f"workers must be 0 or more, not {workers}")
    model = configured(detector, threshold, min_speech, min_silence, pad, max_speech)
    sources = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    return _results(sources, channel, runner(model, device=str(device), workers=workers, ray=ray))


def runner(
    detector: Detector, *, device: str, workers: int | None, ray: str | None, cut: str = ""
) -> Runner:
    """What turns chunks into their outcomes, in order: on this machine, or on Ray."""
    if ray is None:
        engine = Engine(detector.to(choose_device(device)), cut)
        return lambda chunks: run_locally(engine, chunks, workers)
    from torchepd.batch.cluster import run_on_ray

    if device not in ("auto", "cpu", "cuda"):
        raise ValueError(f"Ray assigns the GPUs, so the device is auto, cpu or cuda, not {device}")
    return lambda chunks: run_on_ray(detector.cpu(), chunks, ray, device, workers, cut)


def _results(sources: Iterable[Source], channel: int | str | None, run: Runner) -> Iterator[Result]:
    with Inputs(sources, channel=channel) as found:
        chunks = chunked(found.jobs())
        with closing(run(chunks)) as running:
            for chunk, outcomes in zip(chunks, running, strict=True):
                for job, outcome in zip(chunk, outcomes, strict=True):
                    path, duration = Path(job.path), outcome.frames / outcome.rate
                    if outcome.error:
                        yield Result(job.id, path, 0.0, [], error=outcome.error)
                    for mark, own, segments in tracks(job, outcome):
                        warning = outcome.warning or None
                        yield Result(job.id + mark, path, duration, segments, own, None, warning)
