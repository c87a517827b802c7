"""`detect_files`: many recordings in, a result for each out."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch

from torchepd.batch.plan import outputs
from torchepd.batch.plan.filters import Figures
from torchepd.batch.plan.inputs import Inputs
from torchepd.batch.plan.jobs import Job, Outcome, rows_of
from torchepd.batch.plan.labels import in_place_of_detector
from torchepd.batch.plan.naming import MemberIds
from torchepd.batch.plan.options import Options
from torchepd.batch.results.left_out import left_out_of
from torchepd.batch.work import dispatch
from torchepd.batch.work.pipeline import Pipeline
from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector
from torchepd.inference.configure import configured
from torchepd.io.names import is_url
from torchepd.segments import Segment
from torchepd.segments.options import given_options

Source = str | os.PathLike[str]


class _Fields(NamedTuple):
    id: str
    audio_filepath: Path | str
    duration: float
    segments: list[Segment]
    channel: int | None = None
    error: str | None = None
    warning: str | None = None


class Result(_Fields):
    """The speech in one recording or channel; times are seconds.

    Attributes:
        id: unique in the run.
        audio_filepath: absolute; for a member of an archive, as if that were a folder. A URL
            is a string, without its password and query.
        duration: of the recording; 0 if it failed.
        segments: sorted, and none if it failed.
        channel: None where the channels were mixed.
        error: the file and the cause where it could not be processed, else None.
        warning: what was wrong with a file that was processed nonetheless, else None.
        key: WebDataset's, for a member of a tar or zip file, else None. It is no part of the tuple.
        quality: a dictionary of `snr`, `level`, `clipped`, `bandwidth` and `doubt`, where those
            were measured, else None. It is no part of the tuple either.
    """

    key: str | None = None
    quality: Figures | None = None


def detect_files(
    inputs: Source | Iterable[Source],
    *,
    detector: Source | Detector = DEFAULT,
    device: str | torch.device = "auto",
    channel: int | str | None = None,
    track: int | None = None,
    clock: str = "samples",
    column: str = "audio",
    allow_urls: bool = False,
    invert: bool = False,
    use_labels: bool = False,
    speech_label: str | Sequence[str] | None = None,
    audio_dir: Source | None = None,
    quality: bool = False,
    min_snr: float | None = None,
    max_clipped: float | None = None,
    min_bandwidth: float | None = None,
    max_doubt: float | None = None,
    left_out: Source | None = None,
    workers: int | None = None,
    ray: str | None = None,
    gpus: int | None = None,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    pad_end: float | None = None,
    max_speech: float | None = None,
    min_level: float | None = None,
    max_chunk: float | None = None,
    min_chunk: float | None = None,
) -> Iterator[Result]:
    """Find the speech in many recordings. Results come in the inputs' order; a bad file is one too.

    Args:
        inputs: files, folders, globs, manifests and archives, local or at a URL.
        detector: a name, a checkpoint's path or a loaded detector.
        device: "cpu", "cuda", "cuda:1"...; "auto" takes CUDA where there is one.
        channel: "mix", "each", "talkers" for each less what leaks in from the others, or an index
            from 0. By default a manifest's own, or else "mix".
        track: which of a file's audio tracks, from 0; by default the one that a player plays.
        clock: "samples" counts the decoded samples; "player" follows the file's timestamps.
        column: the one that holds a Parquet file's audio.
        allow_urls: whether to open URLs that a manifest lists.
        invert: whether to give the pauses in place of the speech; their score is 0.
        use_labels: whether to take the segments from the inputs' labels, and run no detector.
            Of the segment options, `pad`, `pad_end`, `max_chunk` and `min_chunk` then apply.
        speech_label: the text, or the texts, of the labels that are speech, if not all are.
        audio_dir: where the audio is, if not by the manifest or the labels.
        quality: whether to measure each result's `quality`. A filter does so too.
        min_snr, max_clipped, min_bandwidth, max_doubt: filters, in dB, as a share, in Hz and as a
            share. What fails one gives no result; a figure that is not known passes.
        left_out: a file that lists what the filters left out, once all results have been taken.
        workers: how many decode at once; by default one a core, and 0 for none
            beside the calling thread.
        ray: the address of a Ray cluster to run on, or "local" to start one.
        gpus: how many of Ray's GPUs to take; by default those that are free.
        threshold, min_speech, min_silence, pad, pad_end, max_speech: as for `torchepd.detect`.
        min_level, max_chunk, min_chunk: likewise.

    Raises:
        ValueError: an option is wrong.
        OSError: the device, or Ray, has failed.

    Example:
        >>> from torchepd.batch import detect_files
        >>> for result in detect_files(["examples/sample.wav", "missing.wav"]):
        ...     print(result.id, len(result.segments), bool(result.error))
        sample 3 False
        missing 0 True
    """
    options = Options(
        channel=channel,
        track=track,
        clock=clock,
        column=column,
        allow_urls=allow_urls,
        invert=invert,
        use_labels=use_labels,
        speech_label=speech_label,
        audio_dir=Path(audio_dir) if audio_dir else None,
        quality=quality,
        min_snr=min_snr,
        max_clipped=max_clipped,
        min_bandwidth=min_bandwidth,
        max_doubt=max_doubt,
        left_out=Path(left_out) if left_out else None,
        device=str(device),
        workers=workers,
        ray=ray,
        gpus=gpus,
    )
    given = given_options(locals())
    if use_labels:
        model, options = in_place_of_detector(options, given)
    else:
        model = configured(detector, **given)
    sources = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    return _detected(sources, dispatch.prepare(model, options))


def _detected(sources: Iterable[Source], pipeline: Pipeline) -> Iterator[Result]:
    options = pipeline.options
    with Inputs(sources, options) as inputs:
        for warning in inputs.warnings():
            warnings.warn(warning, stacklevel=2)
        ids = MemberIds(jobs := inputs.jobs())
        outputs.check_list(inputs, jobs, options.left_out, None)
        with left_out_of(options) as left_out, closing(dispatch.process(pipeline, jobs)) as tasks:
            for pair in itertools.chain.from_iterable(tasks):
                for job, outcome in ids.recordings(*pair):
                    left_out.add(job, outcome)
                    for result in _results(job, outcome.on(options.clock), options):
                        result.key = (job.member.key or None) if job.member else None
                        yield result


def _results(job: Job, outcome: Outcome, options: Options) -> Iterator[Result]:
    path = job.path if is_url(job.path) else Path(job.path)
    if outcome.error:
        yield Result(job.id, path, 0.0, [], error=outcome.error)
    for row in rows_of(job, outcome):
        if row.passes(options):
            own = (outcome.duration, row.segments, row.channel, None, outcome.warning or None)
            result = Result(job.id + row.mark, path, *own)
            result.quality = row.quality[0] if row.quality else None
            yield result
