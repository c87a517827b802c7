"""A pool of threads that, unlike `ThreadPoolExecutor`, works on after the main thread has ended."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Threads:
    """Up to `count` at once. Each ends when no call is waiting, so none holds up the exit."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._running = 0
        self._is_closed = False
        self._waiting: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._changed = threading.Condition()

    def submit(self, function: Callable[..., _Result], *arguments: object) -> Future[_Result]:
        """Have it called, after those that were submitted before."""
        future: Future[_Result] = Future()
        with self._changed:
            if self._is_closed:
                raise InterruptedError
            if self._running < self._count:
                threading.Thread(target=self._work).start()
                self._running += 1
            self._waiting.append((future, partial(function, *arguments)))
        return future

    def close(self) -> None:
        """Cancel the calls that wait, and see the others out."""
        with self._changed:
            self._is_closed = True
            while self._waiting:
                self._waiting.pop()[0].cancel()
            self._changed.wait_for(lambda: self._running <= 0)

    def _work(self) -> None:
        while True:
            with self._changed:
                if not self._waiting:
                    self._running -= 1
                    self._changed.notify_all()
                    return
                future, call = self._waiting.popleft()
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
            del future, call  # else an error's traceback would keep both, and itself, alive
