"""Clocks and tables that the benchmarks share."""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any


def best_times(jobs: Sequence[Callable[[], Any]], rounds: int = 5) -> list[float]:
    """The least seconds of each job. They take turns, so a slow spell of the machine hits all."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for index, job in enumerate(jobs):
            best[index] = min(best[index], timed(job)[1])
    return best


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return job(), time.perf_counter() - started


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """jaxtraj's native kernel limited to `count` threads."""
    before = os.environ.get("JAXTRAJ_THREADS", "")
    os.environ["JAXTRAJ_THREADS"] = str(count)
    try:
        yield
    finally:
        os.environ["JAXTRAJ_THREADS"] = before


def hardware() -> str:
    from importlib.metadata import version

    from jaxtraj_kernels import default_threads, host_width

    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    packages = ", ".join(f"{package} {version(package)}" for package in ("jax", "diffrax"))
    return f"{name}; {default_threads()} core(s), {host_width()} lanes; {packages}"


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(title: str, *cells: str) -> None:
    print(f"\n## {title}\n")
    print_row(*cells)
    print("|---" * len(cells) + "|", flush=True)
