"""The thread that computes, so that the executor's thread stays free to listen and answer."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Result = TypeVar("Result")


class Worker(Generic[Result]):
    """Runs one job at a time. At most one more waits, the newest: there is never a backlog."""

    def __init__(self, on_result: Callable[[], None]) -> None:
        """`on_result` is called on the worker's thread whenever there is something to `take`."""
        self._on_result = on_result
        self._changed = threading.Condition()
        self._waiting: Callable[[], Result] | None = None
        self._wanted = False  # Whether anyone still wants the running job's result.
        self._is_closed = False
        self._results: deque[Result | Exception] = deque()
        threading.Thread(target=self._work, name="fracgm-worker", daemon=True).start()

    def submit(self, job: Callable[[], Result]) -> bool:
        """Make `job` the next to run. Return whether that dropped one that was waiting."""
        with self._changed:
            dropped, self._waiting = self._waiting is not None, job
            self._changed.notify()
        return dropped

    def take(self) -> list[Result | Exception]:
        """Return what the finished jobs returned or raised, oldest first."""
        with self._changed:
            return [self._results.popleft() for _ in range(len(self._results))]

    def forget(self) -> None:
        """Make sure that no job submitted so far gives a result or calls `on_result`."""
        with self._changed:
            self._waiting, self._wanted = None, False
            self._results.clear()

    def close(self) -> None:
        """Forget all jobs, and let the thread end after the one in hand."""
        with self._changed:
            self.forget()
            self._is_closed = True
            self._changed.notify()

    def _work(self) -> None:
        while job := self._next_job():
            result: Result | Exception
            try:
                result = job()
            except Exception as error:
                result = error
            with self._changed:
                if self._wanted:
                    self._results.append(result)
                    self._on_result()

    def _next_job(self) -> Callable[[], Result] | None:
        with self._changed:
            while self._waiting is None and not self._is_closed:
                self._changed.wait()
            job, self._waiting, self._wanted = self._waiting, None, True
        return job
