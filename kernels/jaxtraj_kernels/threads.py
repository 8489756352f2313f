"""Runs work on several processor cores, with Python threads.

Compiled kernels release Python's global interpreter lock, so threads that call them do run in
parallel. `together` runs different jobs side by side, and `shared` runs one job, such as a batch of
integrations, on several threads. A *worker* is a thread to which a parallel search has given its
own part of the problems and a share of the cores.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

_Result = TypeVar("_Result")


class _ThreadSettings(NamedTuple):
    # The size of the pool. Threads start only when needed, so a high limit costs nothing.
    most_helpers: int = 1024


_SETTINGS = _ThreadSettings()


class _Worker(threading.local):
    """The settings that `become_worker` gave the current thread. Other threads see None."""

    threads: int | None = None
    cancelled: threading.Event | None = None


_worker = _Worker()


def become_worker(threads: int, cancelled: threading.Event) -> None:
    """Give the current thread its share of the cores.

    Once `cancelled` is set, this thread's next parallel job raises `CancelledError`.
    """
    _worker.threads, _worker.cancelled = threads, cancelled


@contextlib.contextmanager
def on_this_thread() -> Iterator[None]:
    """Make `default_threads` return 1 in this block, so that its work starts no other thread."""
    usual, _worker.threads = _worker.threads, 1
    try:
        yield
    finally:
        _worker.threads = usual


def default_threads() -> int:
    """Return a worker's share of threads, or else JAXTRAJ_THREADS, or else the usable cores."""
    if _worker.threads is not None:
        return _worker.threads
    chosen = os.environ.get("JAXTRAJ_THREADS")
    if chosen:
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"JAXTRAJ_THREADS is {chosen!r}; set it to a whole number above 0")
        return int(chosen)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def raise_if_cancelled() -> None:
    if _worker.cancelled is not None and _worker.cancelled.is_set():
        raise CancelledError


def together(jobs: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """Run the jobs at the same time, and return their results in order.

    The first runs on the calling thread, and all see that thread's context variables.
    """
    raise_if_cancelled()
    if len(jobs) == 1:
        return [jobs[0]()]
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(contextvars.copy_context().run, job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the pool of threads for a process id. Threads do not survive a fork."""
    return ThreadPoolExecutor(_SETTINGS.most_helpers, "jaxtraj")


def shared(work: Callable[[], None], threads: int) -> None:
    """Call `work` on `threads` threads at once, one of which is the caller's.

    `work` must take its tasks from a common supply, and return when none is left. The other threads
    are kept between calls, because starting one takes longer than a small batch does.
    """
    others = [_helpers(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        # A call that has not begun would find nothing left to do, so it is cancelled.
        started = [other for other in others if not other.cancel()]
        for other in started:
            other.result()
