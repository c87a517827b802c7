"""Where the jobs are done: on this machine, or on Ray."""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace

from torchepd.batch.plan.jobs import GROUP_TASKS, Group, Job, Outcome, Task, groups_of
from torchepd.batch.plan.options import Options
from torchepd.batch.work import cluster, local
from torchepd.batch.work.batching import Batcher
from torchepd.batch.work.pipeline import Pipeline
from torchepd.detectors.base import Detector
from torchepd.inference.configure import with_options
from torchepd.inference.devices import choose_device, failure

_GROUPS_ON_RAY = 256  # at least, as one core decodes a whole group there


def prepare(detector: Detector, options: Options) -> Pipeline:
    """A pipeline with `detector` on its device; under Ray, the GPUs get it later.

    Raises:
        ValueError: the device is unknown or absent.
        OSError: it cannot take the detector.
    """
    if options.max_pause is not None and detector.max_chunk < math.inf and options.cut == "split":
        # The pauses must be known, so the detector gives segments, each short enough for a chunk.
        rules = {"max_chunk": detector.max_chunk, "min_chunk": detector.min_chunk}
        longest = min(detector.max_speech, detector.max_chunk - 0.001)
        options = replace(options, rules=rules)
        detector = with_options(detector, max_chunk=math.inf, min_chunk=0, max_speech=longest)
    device = choose_device(options.device if options.ray is None else "cpu")
    try:
        return Pipeline(Batcher(detector.to(device)), options)
    except RuntimeError as error:
        raise failure(device, error) from error


def process(
    pipeline: Pipeline, jobs: Sequence[Job], is_needed: Callable[[Job], bool] = lambda job: True
) -> Generator[list[tuple[Job, Outcome]], None, None]:
    """Task by task, the jobs in order with their outcomes; one not needed may get a blank one.

    A group is done whole or not at all, so that its batches are those of an unbroken run. Only
    downloads, which cost more than time, are never repeated for that.
    """
    groups = _groups(pipeline, jobs)
    needed = [any(not j.error and is_needed(j) for task in own for j in task) for own in groups]
    wanted: list[Group] = [
        [task if _is_read(task, is_needed) else list(map(_blank, task)) for task in group]
        for group, is_wanted in zip(groups, needed, strict=True)
        if is_wanted
    ]
    if pipeline.options.ray is not None:
        done = cluster.process(pipeline, wanted)
    else:
        is_lone = len(jobs) == 1 and not (pipeline.batcher.pool or jobs[0].is_shard)
        done = local.process(pipeline, wanted, 0 if is_lone else pipeline.options.workers)
    with closing(pipeline), closing(done):
        for group, is_wanted in zip(groups, needed, strict=True):
            for task in group:
                outcomes = next(done) if is_wanted else [Outcome(error=job.error) for job in task]
                yield list(zip(task, outcomes, strict=True))


def _is_read(task: Task, is_needed: Callable[[Job], bool]) -> bool:
    return task[0].remote is None or any(map(is_needed, task))


def _blank(job: Job) -> Job:
    return Job(job.id, job.path, error=job.error or "not needed")


def _groups(pipeline: Pipeline, jobs: Sequence[Job]) -> list[Group]:
    if pipeline.batcher.pool:
        return groups_of(jobs, GROUP_TASKS)
    single = groups_of(jobs, 1)
    size = min(len(single) // _GROUPS_ON_RAY, GROUP_TASKS)
    return groups_of(jobs, size) if pipeline.options.ray is not None and size > 1 else single
