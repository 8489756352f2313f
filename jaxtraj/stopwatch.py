"""Tells time spent compiling, by the kernel or by XLA, from time spent solving."""

import time
from typing import NamedTuple

import jax

from jaxtraj_kernels import compile_spans


class Seconds(NamedTuple):
    compile: float
    solve: float


def _record(event: str, start_time: float, end_time: float, **kwargs: object) -> None:
    if event.startswith("/jax/core/compile/") and end_time - start_time > 1e-3:
        compile_spans.append((start_time, end_time))


jax.monitoring.register_event_time_span_listener(_record)


class Stopwatch:
    def __init__(self) -> None:
        self._started = time.time()

    def read(self) -> Seconds:
        compiling, covered = 0.0, self._started
        for start, end in sorted(compile_spans.copy()):  # Spans nest and overlap.
            compiling += max(end - max(start, covered), 0.0)
            covered = max(covered, end)
        return Seconds(compiling, max(time.time() - self._started - compiling, 0.0))
