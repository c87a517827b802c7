"""Workers on this machine: forked processes, each driven by a thread. A crash costs one file.

`ProcessPoolExecutor` would fail every task when one process dies, and could not stream a long
recording's windows back.
"""

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing import Pipe
from queue import SimpleQueue
from typing import Any, NoReturn, TypeVar

import torch

from torchepd.batch.plan.jobs import Group, Job, Outcome, Task
from torchepd.batch.plan.options import Options
from torchepd.batch.work import transfers
from torchepd.batch.work.batching import Batcher
from torchepd.batch.work.pipeline import Pipeline, ShardProgress
from torchepd.batch.work.threads import Threads
from torchepd.batch.work.windows import Decoded, Window

CAN_FORK = sys.platform == "linux"  # elsewhere, system libraries do not survive it
Item = TypeVar("Item")
_DIED = "its worker died: the decoder crashed, or memory ran out"
_forking = threading.Lock()  # else a fork could inherit another's pipe, and hide that one's death


class _DiedError(Exception):
    """A worker's process has ended."""


class _Process(Pipeline):
    """Hands its steps to a fork, which inherits torch and the model and ends with this process.

    Args:
        detects: whether the fork runs the detector too.
    """

    def __init__(self, batcher: Batcher, options: Options, detects: bool) -> None:
        super().__init__(batcher, options)
        self._detects = detects
        self._slots = transfers.shared_slots()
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
        self._held.enter_context(batcher.transfers.pinned(self._slots))

    def decode(self, task: Task) -> Iterator[Window | Decoded]:
        self._send(("decode", task))
        keep = self.batcher.transfers.receive
        return transfers.received_windows(self._slots, keep, self._send, self._receive)

    def process(self, group: Group) -> list[list[Outcome]]:
        return self._call("process", group) if self._detects else super().process(group)

    def cut(self, finished: Sequence[tuple[Job, Outcome]]) -> list[Outcome]:
        return self._call("cut", finished) if self.options.cut else super().cut(finished)

    def open_shard(self, shard: Job, skipped: int) -> None:
        self._call("open_shard", shard, skipped)

    def next_members(self, size: int) -> list[Job]:
        return self._call("next_members", size)

    def interrupt(self) -> None:
        with suppress(ProcessLookupError):
            os.kill(self._pid, signal.SIGKILL)

    def close(self) -> None:
        self.interrupt()
        with self._held, suppress(ChildProcessError):
            os.waitpid(self._pid, 0)

    def _call(self, step: str, *arguments: object) -> Any:
        self._send((step, *arguments))
        return self._receive()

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
            own = Pipeline(self.batcher, self.options)
            while True:
                if (message := pipe.recv()) is transfers.FREED:  # of the task before
                    continue
                step, *items = message
                try:
                    if step == "decode":
                        transfers.send_windows(
                            own.decode(*items), self._slots, pipe.send, pipe.recv
                        )
                    else:
                        pipe.send(getattr(own, step)(*items))
                except Exception as error:
                    pipe.send(error)
        finally:
            os._exit(1)


class Workers:
    """Takes the pipeline's steps, each on whichever of `count` workers is idle."""

    def __init__(self, pipeline: Pipeline, count: int, *, detect: bool) -> None:
        kind = partial(_Process, detects=detect) if CAN_FORK else Pipeline
        self._new = partial(kind, pipeline.batcher, pipeline.options)
        self._all: list[Pipeline] = []
        self._idle: SimpleQueue[int] = SimpleQueue()
        self._threads = Threads(count)
        self._changing = threading.Lock()
        self._closed = False
        try:
            for index in range(count):
                self._all.append(self._new())
                self._idle.put(index)
        except BaseException:
            self.close()
            raise

    def decode(self, jobs: Task) -> Future[list[Decoded]]:
        """Decode there, for this process's detector."""
        return self._submit(lambda w, own: w.collect(w.decode(own)), jobs, jobs)

    def process(self, jobs: Task) -> Future[list[Decoded]]:
        """Take every step there, which leaves no windows for the detector."""
        return self._submit(lambda w, own: list(map(Decoded, w.process([own])[0])), jobs, jobs)

    def stream(self, shard: Job) -> Future[list[Decoded]]:
        """Take a shard through every step. After a death, the next worker reads it again."""
        return self._threads.submit(lambda: [Decoded(self._streamed(shard))])

    def cut(self, finished: Sequence[tuple[Job, Outcome]]) -> Future[list[Decoded]]:
        """Write the audio there."""
        jobs = [job for job, _ in finished]
        return self._submit(lambda w, own: list(map(Decoded, w.cut(own))), finished, jobs)

    def close(self) -> None:
        """Drop the work that is left, and end the workers."""
        with self._changing:
            self._closed = True
            for worker in self._all:
                if isinstance(worker, _Process):  # a thread cannot be stopped
                    worker.interrupt()
        self._threads.close()
        while self._all:
            self._all.pop().close()

    def _submit(
        self,
        step: Callable[[Pipeline, Sequence[Item]], list[Decoded]],
        items: Sequence[Item],
        jobs: Task,
    ) -> Future[list[Decoded]]:
        def surviving(first: int, stop: int, tries: int = 1) -> list[Decoded]:
            """Halve the jobs until the one that kills its worker stands alone."""
            for _ in range(tries):
                with suppress(_DiedError):
                    return self._on_idle(lambda worker: step(worker, items[first:stop]))
            if stop - first == 1:
                return [Decoded(Outcome(error=f"{jobs[first].path}: {_DIED}"))]
            middle = (first + stop) // 2
            return surviving(first, middle) + surviving(middle, stop)

        return self._threads.submit(surviving, 0, len(items), 2)  # a death may be no file's fault

    def _streamed(self, shard: Job) -> Outcome:
        progress = ShardProgress()
        while True:
            with suppress(_DiedError):
                return self._on_idle(lambda worker: worker.stream(shard, progress))
            at_hand, progress.at_hand = progress.at_hand, ()
            if at_hand and len(progress.done) >= progress.singly:
                progress.singly = len(progress.done) + len(at_hand)
                continue
            blamed = at_hand[0] if at_hand else shard
            progress.done.append((blamed, Outcome(error=f"{blamed.path}: {_DIED}")))
            if not at_hand:
                return Outcome(members=progress.done)

    def _on_idle(self, work: Callable[[Pipeline], Item]) -> Item:
        index = self._idle.get()
        try:
            return work(self._all[index])
        except Exception:
            with self._changing:  # even a live one may have been left in mid-sentence
                if self._closed:
                    raise InterruptedError from None
                if CAN_FORK:
                    old, self._all[index] = self._all[index], self._new()
                    old.close()
            raise
        finally:
            self._idle.put(index)
