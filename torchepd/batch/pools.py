"""Running an engine over chunks on one machine's cores, with the outcomes in order."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

import torch

from torchepd.batch.engine import Engine
from torchepd.batch.jobs import Job, Outcome

Chunks = Sequence[Sequence[Job]]
Work = Callable[[Sequence[Job]], list[Outcome]]
_AHEAD = 512  # chunks; enough that hours of one file at the head leave no other worker idle
_MOST_WORKERS = 16
_engine: Work  # of a worker process


def run_locally(
    engine: Engine, chunks: Chunks, workers: int | None = None
) -> Generator[list[Outcome], None, None]:
    """Each chunk's outcomes. `workers` defaults to the cores; 0 works in the calling thread."""
    if workers is None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        workers = min(cores, _MOST_WORKERS)
    workers = min(workers, len(chunks))
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if workers == 0 or len(chunks) == 1:
        yield from map(engine, chunks)
    elif can_fork and engine.device.type == "cpu":
        yield from _in_processes(engine, chunks, workers)
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            yield from _in_order(pool, engine, chunks)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _in_order(pool: Executor, work: Work, chunks: Chunks) -> Iterator[list[Outcome]]:
    running: deque[Future[list[Outcome]]] = deque()
    for chunk in chunks:
        running.append(pool.submit(work, chunk))
        if len(running) >= _AHEAD:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _in_processes(engine: Work, chunks: Chunks, workers: int) -> Iterator[list[Outcome]]:
    done = 0
    while done < len(chunks):
        try:
            with _forked(engine, workers) as pool:
                for outcomes in _in_order(pool, _work, chunks[done:]):
                    done += 1
                    yield outcomes
        except BrokenProcessPool:
            yield _isolated(engine, chunks[done])
            done += 1


def _isolated(engine: Work, jobs: Sequence[Job]) -> list[Outcome]:
    """Try again after a worker died, halving the jobs until the one to blame stands alone."""
    try:
        with _forked(engine, 1) as pool:
            return pool.submit(_work, jobs).result()
    except BrokenProcessPool:
        if len(jobs) == 1:
            cause = "its worker died: the decoder crashed, or memory ran out"
            return [Outcome(error=f"{jobs[0].path}: {cause}")]
    middle = len(jobs) // 2
    return _isolated(engine, jobs[:middle]) + _isolated(engine, jobs[middle:])


@contextmanager
def _forked(engine: Work, workers: int) -> Iterator[Executor]:
    """Workers that inherit torch and the model, and end with this process however it ends."""
    lifeline, held_end = os.pipe()
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (engine, lifeline, held_end))
    try:
        yield pool
    finally:
        os.write(held_end, bytes(workers))  # closing alone fails if another fork holds a copy
        os.close(held_end)
        pool.shutdown()
        os.close(lifeline)


def _start_worker(engine: Work, lifeline: int, held_end: int) -> None:
    def end_with_parent() -> None:
        os.read(lifeline, 1)
        os._exit(0)

    global _engine
    _engine = engine
    os.close(held_end)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(jobs: Sequence[Job]) -> list[Outcome]:
    return _engine(jobs)
