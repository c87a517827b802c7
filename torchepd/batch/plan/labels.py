"""The labels that `--use-labels` cuts by, and noticing them without it."""

import itertools
import os
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from torchepd.batch.plan.jobs import Job
from torchepd.batch.plan.options import TALKERS, Options
from torchepd.detectors.base import Detector
from torchepd.io import names
from torchepd.io.labels.entries import MIXED, shared
from torchepd.io.labels.manifests import Reader
from torchepd.io.labels.records import Location, Notes, Reading, is_transcript
from torchepd.io.labels.tying import JOINED
from torchepd.segments.options import CHUNK_OPTIONS, options_of
from torchepd.segments.rules import check_options

_ROWS_TO_NOTICE = 1000  # that are searched for a label


def in_place_of_detector(options: Options, given: Mapping[str, float]) -> tuple[Detector, Options]:
    """A detector that is never called, and `options` with the `given` segment options as rules.

    Raises:
        ValueError: one of those has no meaning for labels.
    """
    refused = [name for name in given if name not in ("pad", "pad_end", *CHUNK_OPTIONS)]
    for name in refused + ["channel talkers"] * (options.channel == TALKERS):
        flag = name.replace("_", "-")
        raise ValueError(f"--use-labels cuts just where the labels say, so it takes no --{flag}")
    idle, rules = Detector(sample_rate=16000, hop=160), {k: float(v) for k, v in given.items()}
    check_options(options_of(idle) | rules)
    return idle, replace(options, rules=rules, device="cpu", gpus=None)


def has_labels(manifest: Location) -> bool:
    """Whether a manifest has labels near its start."""
    with suppress(OSError, ValueError):
        records = Reader(Reading(on_error=lambda _: None)).records(manifest)
        return any(own.labels or own.rttm for own in itertools.islice(records, _ROWS_TO_NOTICE))
    return False


def combined(
    jobs: Sequence[Job], named: Container[int], options: Options, notes: Notes
) -> tuple[list[Job], set[int]]:
    """One job for the labels that several inputs give a recording; and the indices still `named`.

    Rows with ids of their own stay apart, except for pauses and chunks, which need all the speech.
    """
    is_whole = options.invert or "max_chunk" in options.rules
    groups: dict[object, list[int]] = {}
    for index, job in enumerate(jobs):
        is_local = is_whole and not job.remote
        audio = os.path.realpath(job.path) if is_local and not job.error else job.identity
        key = (audio, job.channel, job.track, "" if is_whole else job.id)
        groups.setdefault(index if job.error else key, []).append(index)
    found: list[Job] = []
    still_named = set()
    for group in groups.values():
        own = [jobs[index] for index in group]
        has_one_id = all(job.id == own[0].id for job in own)
        if has_one_id and any(index in named for index in group):
            still_named.add(len(found))
        if own[1:] and has_one_id:
            notes.add(JOINED, own[0].path)
        found.append(_joined(own, has_one_id) if own[1:] else own[0])
    return found, still_named


def _joined(jobs: Sequence[Job], has_one_id: bool) -> Job:
    first = jobs[0]
    labels = sorted((label for job in jobs for label in job.labels or ()), key=lambda own: own[:2])
    clocks = {job.labels_clock for job in jobs if job.labels} or {first.labels_clock}
    mark = f"-ch{first.channel}" if isinstance(first.channel, int) else ""
    stem = names.without_suffix(first.path.replace(os.sep, "/").rpartition("/")[2])
    extra = shared(*([job.extra for job in jobs if job.extra] or [{}]))
    return first._replace(
        id=first.id if has_one_id else stem + mark,
        labels=labels,
        labels_clock=MIXED if len(clocks) > 1 else clocks.pop(),
        extra={key: own for key, own in extra.items() if has_one_id or not is_transcript(key)},
    )
