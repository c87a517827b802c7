"""Keeping one machine's cores and its device busy, in bounded memory, with outcomes in order."""

import os
import sys
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

from torchepd.batch.engine import Decoded, Engine, held
from torchepd.batch.jobs import Chunk, Lot, Outcome
from torchepd.batch.media import Media
from torchepd.batch.workers import Workers

_AHEAD = 512  # chunks; enough that hours of one file at the head leave no other worker idle
_MOST_WORKERS, _MOST_DECODERS = 16, 64

Pooled = list[tuple[Chunk, list[Decoded]]]


def run_locally(
    engine: Engine, lots: Sequence[Lot], workers: int | None, media: Media
) -> Generator[list[Outcome], None, None]:
    """Each chunk's outcomes. `workers` defaults to the cores; 0 works in the calling thread."""
    on_cpu, chunks = not engine.judge.pool, sum(map(len, lots))
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        workers = min(cores, _MOST_WORKERS if on_cpu else _MOST_DECODERS)
    if (count := min(workers, chunks)) == 0:
        for lot in lots:
            yield from engine.run(lot, media)
        return
    # Two, so that one has batches to launch while the other reads its last.
    judging = ThreadPoolExecutor(2)
    try:
        with Workers(engine, count) as pool:
            # Each worker owns a core of the CPU, unless a lone chunk can have them all here.
            schedule = _Schedule(engine, media, pool, judging, on_cpu and chunks > 1)
            yield from schedule.run(lots, 2 * count)
    finally:
        judging.shutdown(cancel_futures=True)


@dataclass
class _OpenLot:
    """A lot's chunks, in order, at each stage of their way."""

    unstarted: deque[Chunk]
    decoding: deque[tuple[Chunk, Future[list[Decoded]]]] = field(default_factory=deque)
    pooled: Pooled = field(default_factory=list)
    pooled_samples: int = 0
    finishing: deque[Future[list[list[Outcome]]]] = field(default_factory=deque)


class _Schedule:
    def __init__(
        self,
        engine: Engine,
        media: Media,
        workers: Workers,
        judging: ThreadPoolExecutor,
        workers_judge: bool,
    ) -> None:
        self._engine = engine
        self._media = media
        self._workers = workers
        self._judging = judging
        self._workers_judge = workers_judge
        self._open: deque[_OpenLot] = deque()
        self._decoding: set[Future[Any]] = set()
        self._finishing: dict[Future[Any], int] = {}  # with the samples that each holds
        self._held = 0  # samples of decoded chunks that are not yet finished
        self._ahead = 0  # chunks started but not yet handed on

    def run(self, lots: Sequence[Lot], at_once: int) -> Iterator[list[Outcome]]:
        unopened = deque(lots)
        ready: deque[list[Outcome]] = deque()
        while unopened or self._open or ready:
            self._take_stock()
            while len(self._decoding) < at_once and self._has_room():
                if not (self._open and self._open[-1].unstarted):
                    if not unopened:
                        break
                    self._open.append(_OpenLot(deque(unopened.popleft())))
                self._start(self._open[-1])
            ready += self._finished()
            if ready:
                self._ahead -= 1
                yield ready.popleft()
            else:
                wait([*self._decoding, *self._finishing], return_when=FIRST_COMPLETED)

    def _has_room(self) -> bool:
        """One pool may fill while another is judged."""
        is_idle = not (self._decoding or self._finishing)
        return self._ahead < _AHEAD and (is_idle or self._held <= 2 * self._engine.judge.pool)

    def _start(self, lot: _OpenLot) -> None:
        chunk = lot.unstarted.popleft()
        carried = self._media.carrying(chunk)
        future = (self._workers.process if self._workers_judge else self._workers.decode)(carried)
        is_read_again = self._engine.cut and not self._workers_judge
        lot.decoding.append((carried if is_read_again else chunk, future))
        self._decoding.add(future)
        self._ahead += 1

    def _take_stock(self) -> None:
        for future in [future for future in self._finishing if future.done()]:
            future.result()  # a failed device or disk ends the run at once
            self._held -= self._finishing.pop(future)
        if decoded := [future for future in self._decoding if future.done()]:
            self._decoding.difference_update(decoded)
            self._held += sum(held(future.result()) for future in decoded)
            for lot in self._open:
                self._pool(lot)

    def _pool(self, lot: _OpenLot) -> None:
        """Pool chunks in their order, exactly as `Engine.run` does."""
        while lot.decoding and lot.decoding[0][1] not in self._decoding:
            chunk, future = lot.decoding.popleft()
            lot.pooled.append((chunk, future.result()))
            lot.pooled_samples += held(future.result())
            if lot.pooled_samples >= self._engine.judge.pool or not (lot.decoding or lot.unstarted):
                lot.finishing.append(self._judging.submit(self._finish, lot.pooled))
                self._finishing[lot.finishing[-1]] = lot.pooled_samples
                lot.pooled, lot.pooled_samples = [], 0

    def _finish(self, pooled: Pooled) -> list[list[Outcome]]:
        finished = self._engine.conclude(pooled)
        if self._workers_judge or not self._engine.cut:
            return [[outcome for _, outcome in pairs] for pairs in finished]
        writing = [self._workers.write(pairs) for pairs in finished]
        return [[written.outcome for written in future.result()] for future in writing]

    def _finished(self) -> Iterator[list[Outcome]]:
        while self._open:
            head = self._open[0]
            while head.finishing and head.finishing[0] not in self._finishing:
                yield from head.finishing.popleft().result()
            if head.unstarted or head.decoding or head.finishing:
                return
            self._open.popleft()
