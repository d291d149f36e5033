"""Where tasks run: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context

from fracgm_ros.compute.threads import thread_count
from fracgm_ros.errors import InputError, MissingDependencyError
from fracgm_ros.evaluation.fleet import Task, TaskResult, run_task
from fracgm_ros.io.files import one_line

Finished = Iterator[tuple[Task, TaskResult]]

# Seconds to wait for a scheduler, and between two looks at whether to stop.
CONNECT_PATIENCE, POLL_PERIOD = 10.0, 0.2


def serially(tasks: Sequence[Task], is_stopped: Callable[[], bool]) -> Finished:
    """Yield each task's outcome. One that is interrupted has none."""
    for task in tasks:
        outcome = run_task(task, lambda *_: not is_stopped())
        if is_stopped():
            return
        yield task, outcome


def in_processes(tasks: Sequence[Task], jobs: int, is_stopped: Callable[[], bool]) -> Finished:
    """Yield outcomes as they come. A process that dies, as for lack of memory, fails its task."""
    waiting, threads = list(reversed(tasks)), max(1, thread_count(0) // jobs)
    # A pool for each process, so that one death breaks no other task. A forked child would hang
    # in libraries whose threads it lacks.
    idle = [_pool() for _ in range(min(jobs, len(tasks)))]
    running: dict[Future[TaskResult], tuple[Task, ProcessPoolExecutor]] = {}
    try:
        while running or (waiting and not is_stopped()):
            while waiting and idle and not is_stopped():
                task, pool = waiting.pop(), idle.pop()
                running[pool.submit(run_task, task, threads=threads)] = task, pool
            for future in wait(running, POLL_PERIOD, FIRST_COMPLETED).done:
                task, pool = running.pop(future)
                try:
                    outcome = future.result()
                except BrokenProcessPool:
                    outcome, pool = TaskResult(failure="its process died"), _pool()
                idle.append(pool)
                yield task, outcome
    finally:
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(wait=not running, cancel_futures=True)


def on_dask(tasks: Sequence[Task], address: str, is_stopped: Callable[[], bool]) -> Finished:
    """Yield outcomes as they come. Dask gives a lost worker's tasks to the others."""
    try:
        import distributed
    except ImportError as error:
        raise MissingDependencyError(
            "--scheduler needs Dask: pip install 'dask[distributed]'"
        ) from error
    try:
        client = distributed.Client(address, timeout=CONNECT_PATIENCE)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {one_line(error)}") from error
    with client:
        running = {client.submit(run_task, task, pure=False): task for task in tasks}
        while running and not is_stopped():
            try:
                done = distributed.wait(list(running), POLL_PERIOD, "FIRST_COMPLETED").done
            except distributed.TimeoutError:
                continue
            except Exception:  # The scheduler is gone; each future says so.
                done = list(running)
            for future in done:
                try:
                    outcome = future.result()
                except Exception as error:  # Such as a task that has killed several workers.
                    outcome = TaskResult(failure=f"the cluster could not run it: {one_line(error)}")
                yield running.pop(future), outcome


def _pool() -> ProcessPoolExecutor:
    """Ctrl-C is the coordinator's to handle."""
    return ProcessPoolExecutor(
        1, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
