"""Runs a pass in chunks, so that memory beyond the results stays flat."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxtraj_kernels import default_threads

from ..flow.tiles import device_memory, largest_tile
from .checkpoint import Columns
from .pool import Pool
from .runner import Chunk, Runner
from .trials import Pass, Trials

# Takes the name of a stage, the work done and the total.
Progress = Callable[[str, int, int], None]

# Roots are merged this many guesses at a time whatever the chunks, so their labels never vary.
_BLOCK = 16384
_NEAREST = 256
_LARGEST_CHUNK = 65536


class Tally(NamedTuple):
    """What is kept of a pass: a little for each guess, the distinct roots, and the near misses."""

    guesses: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    residual: np.ndarray
    reached: np.ndarray  # An index into `pool`, or -1.
    pool: Pool
    nearest: Trials


def default_chunk_size(work: Pass, runner: Runner) -> int:
    """Small enough to show progress, and large enough that stragglers cost little."""
    count, shooter = work.count, work.attempt.shooter
    # Threads wait for the slowest at the end of each chunk, so each needs a long run of its own.
    threads = default_threads() if shooter.backend == "native" and runner.is_plain else 1
    size = int(np.clip(count // 4, 512 * threads, min(4096 * threads, _LARGEST_CHUNK)))
    if shooter.backend == "diffrax" and device_memory() is not None:
        size = largest_tile(shooter.row_bytes)  # An accelerator needs all that it can hold.
    # A resumed run must cut the same chunks, however many workers it has.
    return size if runner.checkpoint else min(size, max(-(-count // runner.width), 16))


def _run_chunk(start: int, stop: int, end: float, work: Pass) -> Columns:
    """`end` is on the calendar clock, the only one that hosts share."""
    return work.run(start, stop, end - time.time() + time.monotonic())._asdict()


def _joined(parts: list[Trials]) -> Trials:
    return Trials(*map(np.concatenate, zip(*parts, strict=True)))


def _rows(trials: Trials, rows: slice | np.ndarray) -> Trials:
    return Trials(*(field[rows] for field in trials))


def _blocks(
    work: Pass, size: int, deadline: float, runner: Runner, progress: Progress
) -> Iterator[Trials]:
    end = deadline - time.monotonic() + time.time()
    spans = ((start, min(start + size, work.count)) for start in range(0, work.count, size))
    chunks = (
        Chunk(f"guesses-{start}-{stop}", functools.partial(_run_chunk, start, stop, end), work)
        for start, stop in spans
    )
    parts: list[Trials] = []
    done = passed_on = 0
    progress("guesses", 0, work.count)
    for columns in runner.map(chunks):
        parts.append(Trials(**columns))
        done += len(parts[-1].status)
        progress("guesses", done, work.count)
        while done - passed_on >= _BLOCK or passed_on < done == work.count:
            waiting = _joined(parts) if len(parts) > 1 else parts[0]
            yield _rows(waiting, slice(_BLOCK))
            parts, passed_on = [_rows(waiting, slice(_BLOCK, None))], passed_on + _BLOCK


def run_pass(
    work: Pass, chunk_size: int, deadline: float, runner: Runner, progress: Progress
) -> Tally:
    pool, done = Pool(work.attempt), 0
    kept: list[np.ndarray] = []
    nearest: list[Trials] = []
    for block in _blocks(work, chunk_size, deadline, runner, progress):
        columns = (block.guesses, block.status, block.iterations, block.residual, pool.add(block))
        kept = kept or [np.empty((work.count, *x.shape[1:]), x.dtype) for x in columns]
        for whole, part in zip(kept, columns, strict=True):
            whole[done : done + len(part)] = part
        done += len(block.status)
        both = _joined([*nearest, block])
        nearest = [_rows(both, np.lexsort((both.residual, both.status != 0))[:_NEAREST])]
    guesses, status, iterations, residual, reached = kept
    return Tally(guesses, status, iterations, residual, reached, pool, nearest[0])
