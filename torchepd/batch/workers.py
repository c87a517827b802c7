"""Workers on this machine: forked processes, each driven by a thread. A crash costs one file."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from queue import SimpleQueue
from typing import Any, NoReturn, Self, TypeVar

import torch

from torchepd.batch import slabs
from torchepd.batch.engine import Decoded, Engine
from torchepd.batch.jobs import Chunk, Job, Outcome
from torchepd.batch.rows import Row

CAN_FORK = sys.platform == "linux"  # elsewhere, system libraries do not survive it
Item = TypeVar("Item")
_forking = threading.Lock()  # else a fork could inherit another's pipe, and hide that one's death


class _DiedError(Exception):
    """A worker's process has ended."""


class _Worker:
    """Does its work in the thread that asks for it."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.media = engine.media()

    def decode(self, jobs: Chunk) -> Iterator[Row | Outcome]:
        return self.media.decode(jobs)

    def process(self, jobs: Chunk) -> list[Outcome]:
        return next(self.engine.run([jobs], self.media))

    def write(self, finished: Sequence[tuple[Job, Outcome]]) -> list[Outcome]:
        return self.media.write(finished)

    def interrupt(self) -> None:
        """From any thread: end the work at hand, if that can be done."""

    def close(self) -> None:
        self.media.close()


class _Process(_Worker):
    """Hands its work to a fork, which inherits torch and the model and ends with this process."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        self._slabs = slabs.allocate()
        with _forking, ExitStack() as held:
            self._pipe, far_end = Pipe()
            held.callback(self._pipe.close)
            lifeline, near_end = os.pipe()
            held.callback(os.close, near_end)
            try:
                self._pid = os.fork()
                if self._pid == 0:
                    held.close()
                    self._serve(far_end, lifeline)
            finally:
                far_end.close()
                os.close(lifeline)
            self._held = held.pop_all()
        self._held.enter_context(engine.judge.transfers.pinned(self._slabs))

    def decode(self, jobs: Chunk) -> Iterator[Row | Outcome]:
        self._send(("decode", jobs))
        keep = self.engine.judge.transfers.receive
        return slabs.received_rows(self._slabs, keep, self._send, self._receive)

    def process(self, jobs: Chunk) -> list[Outcome]:
        self._send(("process", jobs))
        return self._receive()

    def write(self, finished: Sequence[tuple[Job, Outcome]]) -> list[Outcome]:
        self._send(("write", finished))
        return self._receive()

    def interrupt(self) -> None:
        with suppress(ProcessLookupError):
            os.kill(self._pid, signal.SIGKILL)

    def close(self) -> None:
        self.interrupt()
        with self._held, suppress(ChildProcessError):
            os.waitpid(self._pid, 0)

    def _send(self, message: object) -> None:
        try:
            self._pipe.send(message)
        except OSError:
            raise _DiedError from None

    def _receive(self) -> Any:
        try:
            message = self._pipe.recv()
        except (EOFError, OSError):
            raise _DiedError from None
        if isinstance(message, Exception):
            raise message
        return message

    def _serve(self, pipe: Any, lifeline: int) -> NoReturn:
        def end_with_parent() -> None:
            os.read(lifeline, 1)
            os._exit(0)

        try:
            gc.freeze()  # the parent's garbage may hold a device's tensors, not ours to free
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            torch.set_num_threads(1)
            threading.Thread(target=end_with_parent, daemon=True).start()
            while True:
                if (message := pipe.recv()) is slabs.FREED:  # of the chunk before
                    continue
                task, items = message
                try:
                    if task == "decode":
                        slabs.send_rows(self.media.decode(items), self._slabs, pipe.send, pipe.recv)
                    else:
                        pipe.send(getattr(_Worker, task)(self, items))
                except Exception as error:
                    pipe.send(error)
        finally:
            os._exit(1)


class Workers:
    """Runs the engine's steps, each on whichever of `count` workers is idle."""

    def __init__(self, engine: Engine, count: int) -> None:
        self._engine = engine
        self._all: list[_Worker] = []
        self._idle: SimpleQueue[int] = SimpleQueue()
        self._threads = ThreadPoolExecutor(count)
        self._changing = threading.Lock()
        self._closed = False
        try:
            for index in range(count):
                self._all.append(_Process(engine) if CAN_FORK else _Worker(engine))
                self._idle.put(index)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def decode(self, jobs: Chunk) -> Future[list[Decoded]]:
        """Decode there, for this process to judge."""
        return self._submit(lambda w, own: self._engine.collect(w.decode(own)), jobs, jobs)

    def process(self, jobs: Chunk) -> Future[list[Decoded]]:
        """Take every step there, which leaves no rows to judge."""
        return self._submit(lambda w, own: list(map(Decoded, w.process(own))), jobs, jobs)

    def write(self, finished: Sequence[tuple[Job, Outcome]]) -> Future[list[Decoded]]:
        """Write the cuts there."""
        jobs = [job for job, _ in finished]
        return self._submit(lambda w, own: list(map(Decoded, w.write(own))), finished, jobs)

    def close(self) -> None:
        """Drop the work that is left, and end the workers."""
        with self._changing:
            self._closed = True
            for worker in self._all:
                worker.interrupt()
        self._threads.shutdown(cancel_futures=True)
        while self._all:
            self._all.pop().close()

    def _submit(
        self,
        step: Callable[[_Worker, Sequence[Item]], list[Decoded]],
        items: Sequence[Item],
        jobs: Chunk,
    ) -> Future[list[Decoded]]:
        def surviving(first: int, stop: int, tries: int = 1) -> list[Decoded]:
            """Halve the jobs until the one that kills its worker stands alone."""
            for _ in range(tries):
                with suppress(_DiedError):
                    return self._on_idle(lambda worker: step(worker, items[first:stop]))
            if stop - first == 1:
                cause = "its worker died: the decoder crashed, or memory ran out"
                return [Decoded(Outcome(error=f"{jobs[first].path}: {cause}"))]
            middle = (first + stop) // 2
            return surviving(first, middle) + surviving(middle, stop)

        return self._threads.submit(surviving, 0, len(items), 2)  # a death may be no file's fault

    def _on_idle(self, work: Callable[[_Worker], list[Decoded]]) -> list[Decoded]:
        index = self._idle.get()
        try:
            return work(self._all[index])
        except Exception:
            with self._changing:  # even a live one may have been left in mid-sentence
                if self._closed:
                    raise InterruptedError from None
                if CAN_FORK:
                    old, self._all[index] = self._all[index], _Process(self._engine)
                    old.close()
            raise
        finally:
            self._idle.put(index)
