"""Checks the CUDA kernel on the user's GPU against the CPU kernel, and times both there.

XLA's way of launching the CUDA kernel is not a stable interface, and GPUs and their drivers differ.
So before the CUDA back end is used, the integrations and the solves in `trial_flights` must give
the CPU kernel's results. Each process repeats that check, since a driver can change.

The timings are taken on the user's host at first use, and kept on disk. They decide whether the
back end "auto" means the GPU, which batches are too small for it, and which *thread layout* a
launch takes: a thread for each member of the batch, or a thread for each column (tangent vector) of
each member.
"""

import functools
import json
import math
import platform
import threading
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxtraj_kernels import (
    CpuSolver,
    CudaKernel,
    CudaSolver,
    Ensemble,
    Integrator,
    cache,
    default_threads,
)
from jaxtraj_kernels.cuda import LARGEST_FRAME, Rows

from .cuda_queue import CudaQueue
from .tiles import current_device, device_memory
from .trial_flights import (
    MOST_SWITCHES,
    PARAMETERS,
    SIZE,
    SOLVE,
    SOLVED_SYSTEM,
    SYSTEM,
    trial_rows,
    trial_solves,
)

# The largest relative difference from the CPU kernel that passes the check. Rounding leaves far
# less, and so does one step more or fewer.
AGREEMENT = 1e-8
# The threads that the 65,536 registers of a streaming multiprocessor (SM) can hold, if each uses
# as many registers as a thread may.
_THREADS_PER_SM = 256
# The driver reserves a frame for this many threads on each SM, outside JAX's pool of memory. By
# default that pool takes three quarters of the GPU, so the rest is a third of its size.
_MOST_THREADS_PER_SM = 2048
_SPARE_MEMORY = 0.3


class _CheckSettings(NamedTuple):
    # The trial flights that are compared. More would cover more cases, and delay each process.
    checked_members: int = 24
    # The sizes of batch, as shares of a full GPU, at which both thread layouts are timed.
    loads: tuple[float, ...] = (1 / 32, 1 / 4, 2)
    # The flights for each thread when the CPU is timed. Fewer would overweight a call's overhead.
    cpu_members_per_thread: int = 256
    # The runs of each timing, of which the fastest counts. The first includes compilation.
    rounds: int = 3
    # The threads of a whole solve on each SM. More only compete for its shared memory and caches.
    solver_threads_per_sm: int = 160


_SETTINGS = _CheckSettings()


class LaunchTiming(NamedTuple):
    """The seconds that a launch of `members` flights took in each of the two thread layouts."""

    members: int
    by_member: float
    by_column: float


class Report(NamedTuple):
    """The outcome of the check on one kind of GPU, with the timings if the kernel passed."""

    fault: str | None  # Why the kernel must not be used, or None if it passed.
    difference: float = math.nan  # The largest relative difference from the CPU kernel's results.
    timings: tuple[LaunchTiming, ...] = ()
    cpu_rate: float = math.nan  # Flights a second in the CPU kernel.
    # Whole solves a second on the GPU and in the CPU kernel, and the threads that the CPU used.
    solve_rate: float = math.nan
    cpu_solve_rate: float = math.nan
    cpu_threads: int = 1

    def break_even(self, threads: int) -> int:
        """Returns the size of batch below which a CPU with this many threads beats the GPU.

        That is the count of flights that the CPU makes in the time of the smallest timed launch.
        """
        seconds = self.timings[0].by_member
        return math.ceil(seconds * self.cpu_rate * threads / self.cpu_threads)

    @property
    def rate(self) -> float:
        """The GPU's flights a second, at the best of the timed batch sizes and thread layouts."""
        return max((timing.members / min(timing[1:]) for timing in self.timings), default=math.nan)


def nvidia_gpus() -> list[jax.Device]:
    """Returns the NVIDIA GPUs that JAX can use in this process, if there are any."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def full_load(gpu: jax.Device) -> int:
    """Returns the number of threads that fills the GPU, rounded up to a power of two."""
    return 1 << (gpu.core_count * _THREADS_PER_SM - 1).bit_length()


def solver_threads(gpu: jax.Device) -> int:
    return int(gpu.core_count * _SETTINGS.solver_threads_per_sm)


def largest_frame() -> int:
    """Returns the most bytes of working memory that a thread may have on the current GPU."""
    threads = current_device().core_count * _MOST_THREADS_PER_SM
    return min(int(_SPARE_MEMORY * (device_memory() or 0) / threads), LARGEST_FRAME)


@functools.cache
def _solvers(threads: int) -> tuple[CudaQueue, Callable[..., np.ndarray]]:
    """Compiles the trial solve for the GPU, which launches `threads` threads, and for the CPU."""
    solver = CudaSolver(SOLVED_SYSTEM, SOLVE, (PARAMETERS, SIZE + 1))
    flights = Integrator(SOLVED_SYSTEM, SIZE, PARAMETERS, tangents="carried")
    on_the_cpu = CpuSolver(SOLVE, (PARAMETERS, SIZE + 1), flights.methods)
    return CudaQueue(solver, threads), functools.partial(on_the_cpu, flights)


def _solved_on_the_gpu(gpu: jax.Device, problems: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return _solvers(solver_threads(gpu))[0].run(*problems)


def _solved_on_the_cpu(gpu: jax.Device, problems: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return _solvers(solver_threads(gpu))[1](*problems, threads=default_threads())


@functools.cache
def _kernels() -> tuple[CudaKernel, Integrator]:
    """Compiles the trial system for the GPU and for the CPU."""
    sizes = (SYSTEM, SIZE, PARAMETERS)
    return CudaKernel(*sizes, tangents="carried"), Integrator(*sizes, tangents="carried")


def _on_the_cpu(rows: Rows) -> Ensemble:
    tolerance, max_steps, _ = rows.settings[0]
    return _kernels()[1](
        rows.initial,
        rows.parameters,
        rows.start[0],
        rows.times[0],
        seeds=rows.seeds[0],
        tolerance=tolerance,
        max_steps=max_steps,
        most_switches=MOST_SWITCHES,
    )


@functools.partial(jax.jit, static_argnums=1)
def _on_the_gpu(rows: Rows, by_column: bool) -> Ensemble:
    return _kernels()[0](rows, MOST_SWITCHES, by_column).ensemble


def _difference(flown: Sequence[np.ndarray], expected: Sequence[np.ndarray]) -> float:
    """Returns the largest difference in any field, relative to 1 + the field's largest magnitude.

    A NaN in only one of the two results makes the difference infinite.
    """
    worst = 0.0
    for field, reference in zip(flown, expected, strict=True):
        if not np.array_equal(np.isnan(field), np.isnan(reference)):
            return math.inf
        worst = max(
            worst, np.nanmax(np.abs(field - reference)) / (1 + np.nanmax(np.abs(reference)))
        )
    return float(worst)


def _seconds(job: Callable[..., object], *arguments: object) -> float:
    """Returns the shortest time of a few runs of `job(*arguments)`, since the first compiles."""
    timer = timeit.Timer(lambda: jax.block_until_ready(job(*arguments)))
    return min(timer.repeat(_SETTINGS.rounds, number=1))


def _measure(gpu: jax.Device) -> tuple[list[LaunchTiming], float, float, float]:
    """Times the GPU at each load, and returns those timings and the rates that `Report` holds."""
    timings = []
    for load in _SETTINGS.loads:
        rows = jax.device_put(trial_rows(math.ceil(load * full_load(gpu))))
        seconds = [_seconds(_on_the_gpu, rows, by_column) for by_column in (False, True)]
        timings.append(LaunchTiming(rows.members, *seconds))
    rows = trial_rows(_SETTINGS.cpu_members_per_thread * default_threads())
    cpu_rate = rows.members / _seconds(_on_the_cpu, rows)
    count = timings[-1].members // 2
    solve_rate = count / _seconds(_solved_on_the_gpu, gpu, trial_solves(count))
    cpu_solve_rate = rows.members / _seconds(_solved_on_the_cpu, gpu, trial_solves(rows.members))
    return timings, cpu_rate, solve_rate, cpu_solve_rate


def _timed(gpu: jax.Device, difference: float, afresh: bool) -> Report:
    """Reports a GPU that has passed, with timings from the disk unless they are wanted `afresh`."""
    # The key names the host, since hosts may share a cache and differ in their processors.
    machine = (platform.node(), default_threads(), gpu.device_kind, gpu.core_count)
    key = repr(("timings", machine, gpu.client.platform_version, _kernels()[0].ptx(0)))
    stored = None if afresh else cache.read(key)
    if stored is None:
        stored = json.dumps(_measure(gpu)).encode()
        cache.write(key, stored)
    timings, cpu_rate, solve_rate, cpu_solve_rate = json.loads(stored)
    launches = tuple(LaunchTiming(*timing) for timing in timings)
    return Report(
        None, difference, launches, cpu_rate, solve_rate, cpu_solve_rate, default_threads()
    )


def _examine(gpu: jax.Device, afresh: bool) -> Report:
    """Checks flights in both thread layouts and whole solves, and times them if they pass.

    A failure is returned as the report's `fault`, and is not raised.
    """
    rows = trial_rows(_SETTINGS.checked_members)
    try:
        with jax.default_device(gpu):
            expected, problems = _on_the_cpu(rows), trial_solves(rows.members)
            differences = []
            for by_column in (False, True):
                flown = jax.device_get(_on_the_gpu(rows, by_column))
                # The counts of steps are not compared, since rounding may change them.
                differences.append(
                    _difference(flown._replace(attempts=expected.attempts), expected)
                )
            solved = _solved_on_the_gpu(gpu, problems)
            differences.append(_difference([solved], [_solved_on_the_cpu(gpu, problems)]))
            difference = float(np.max(differences))
            if not difference <= AGREEMENT:  # NaN fails too.
                fault = f"on {gpu.device_kind} it differs from the CPU kernel by {difference:.1e}"
                return Report(fault, difference)
            return _timed(gpu, difference, afresh)
    except Exception as error:  # XLA's PTX call is not a stable interface, so any error may come.
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return Report(f"on {gpu.device_kind} it could not be launched: {cause:.300}")


_reports: dict[str, Report] = {}
_LOCK = threading.Lock()


def report(gpu: jax.Device, *, afresh: bool = False) -> Report:
    """Returns the check of this kind of GPU, which a process makes once unless `afresh` is true."""
    with _LOCK:
        if afresh or gpu.device_kind not in _reports:
            # The caller may be under `jit`. A new thread is not, so its flights really run.
            with ThreadPoolExecutor(1) as thread:
                _reports[gpu.device_kind] = thread.submit(_examine, gpu, afresh).result()
        return _reports[gpu.device_kind]


def by_column(members: int) -> bool:
    """Returns whether a launch of `members` flights should give each column its own thread.

    The answer is the layout that was faster on the current GPU, at the timed batch size that is
    nearest to `members` by ratio.
    """
    timings = report(current_device()).timings
    nearest = min(timings, key=lambda timing: abs(math.log(max(members, 1) / timing.members)))
    return nearest.by_column < nearest.by_member
