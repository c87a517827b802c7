"""Keeping one machine's cores and its device busy, in bounded memory, with outcomes in order."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from torchepd.batch.plan.jobs import Group, Outcome, Task
from torchepd.batch.work.pipeline import Pipeline, Pooled, held
from torchepd.batch.work.threads import Threads
from torchepd.batch.work.windows import Decoded
from torchepd.batch.work.workers import Workers
from torchepd.inference.devices import usable_cores

_AHEAD = 512  # tasks; enough that hours of one file at the head leave no other worker idle
_MOST_WORKERS, _MOST_DECODERS = 16, 64


def process(
    pipeline: Pipeline, groups: Sequence[Group], workers: int | None
) -> Generator[list[Outcome], None, None]:
    """Each task's outcomes. `workers` goes by the cores if None; 0 works in the calling thread."""
    on_cpu, tasks = not pipeline.batcher.pool, sum(map(len, groups))
    if workers is None:
        cores = usable_cores()
        # A decoder stands still while this process takes its samples, so spare ones fill the gaps.
        workers = (
            min(cores, _MOST_WORKERS) if on_cpu else min(cores + -(-cores // 4), _MOST_DECODERS)
        )
    if (count := min(workers, tasks)) == 0:
        for group in groups:
            yield from pipeline.process(group)
        return
    # Each worker owns a core of the CPU, unless a lone task can have them all here.
    workers_detect = on_cpu and tasks > 1
    with (
        closing(Threads(2)) as detecting,  # one launches batches while the other reads its last
        closing(Workers(pipeline, count, detect=workers_detect)) as pool,
    ):
        yield from _Schedule(pipeline, pool, detecting, workers_detect).process(groups, 2 * count)


@dataclass
class _OpenGroup:
    """A group's tasks, in order, at each stage of their way."""

    unstarted: deque[Task]
    decoding: deque[tuple[Task, Future[list[Decoded]]]] = field(default_factory=deque)
    pooled: Pooled = field(default_factory=list)
    pooled_samples: int = 0
    finishing: deque[Future[list[list[Outcome]]]] = field(default_factory=deque)


class _Schedule:
    def __init__(
        self,
        pipeline: Pipeline,
        workers: Workers,
        detecting: Threads,
        workers_detect: bool,
    ) -> None:
        self._pipeline = pipeline
        self._workers = workers
        self._detecting = detecting
        self._workers_detect = workers_detect
        self._open: deque[_OpenGroup] = deque()
        self._decoding: set[Future[Any]] = set()
        self._finishing: dict[Future[Any], int] = {}  # with the samples that each holds
        self._held = 0  # samples of decoded tasks that are not yet finished
        self._ahead = 0  # tasks started but not yet handed on

    def process(self, groups: Sequence[Group], at_once: int) -> Iterator[list[Outcome]]:
        unopened = deque(groups)
        ready: deque[list[Outcome]] = deque()
        while unopened or self._open or ready:
            self._take_stock()
            while len(self._decoding) < at_once and self._has_room():
                if not (self._open and self._open[-1].unstarted):
                    if not unopened:
                        break
                    self._open.append(_OpenGroup(deque(unopened.popleft())))
                self._start(self._open[-1])
            ready += self._finished()
            if ready:
                self._ahead -= 1
                yield ready.popleft()
            else:
                wait([*self._decoding, *self._finishing], return_when=FIRST_COMPLETED)

    def _has_room(self) -> bool:
        """One pool may fill while the detector takes another."""
        is_idle = not (self._decoding or self._finishing)
        return self._ahead < _AHEAD and (is_idle or self._held <= 2 * self._pipeline.batcher.pool)

    def _start(self, group: _OpenGroup) -> None:
        task = group.unstarted.popleft()
        fetched = self._pipeline.fetch(task)
        if task[0].is_shard:
            future = self._workers.stream(task[0])
        elif self._workers_detect:
            future = self._workers.process(fetched)
        else:
            future = self._workers.decode(fetched)
        is_read_again = self._pipeline.options.cut and not self._workers_detect
        group.decoding.append((fetched if is_read_again else task, future))
        self._decoding.add(future)
        self._ahead += 1

    def _take_stock(self) -> None:
        for future in [future for future in self._finishing if future.done()]:
            future.result()  # a failed device or disk ends the run at once
            self._held -= self._finishing.pop(future)
        if decoded := [future for future in self._decoding if future.done()]:
            self._decoding.difference_update(decoded)
            self._held += sum(held(future.result()) for future in decoded)
            for group in self._open:
                self._pool(group)

    def _pool(self, group: _OpenGroup) -> None:
        """Pool tasks in their order, exactly as `Pipeline.process` does."""
        while group.decoding and group.decoding[0][1] not in self._decoding:
            task, future = group.decoding.popleft()
            group.pooled.append((task, future.result()))
            group.pooled_samples += held(future.result())
            is_last = not (group.decoding or group.unstarted)
            if is_last or group.pooled_samples >= self._pipeline.batcher.pool:
                group.finishing.append(self._detecting.submit(self._finish, group.pooled))
                self._finishing[group.finishing[-1]] = group.pooled_samples
                group.pooled, group.pooled_samples = [], 0

    def _finish(self, pooled: Pooled) -> list[list[Outcome]]:
        finished = self._pipeline.detect(pooled)
        if self._workers_detect or not self._pipeline.options.cut:
            return [[outcome for _, outcome in pairs] for pairs in finished]
        writing = [self._workers.cut(pairs) for pairs in finished]
        return [[written.outcome for written in future.result()] for future in writing]

    def _finished(self) -> Iterator[list[Outcome]]:
        while self._open:
            head = self._open[0]
            while head.finishing and head.finishing[0] not in self._finishing:
                yield from head.finishing.popleft().result()
            if head.unstarted or head.decoding or head.finishing:
                return
            self._open.popleft()
