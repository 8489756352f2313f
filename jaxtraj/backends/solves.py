"""Takes a batch of problems through an `Iteration`, such as Newton's method, in compiled code.

A GPU takes the problems while there are enough of them to fill it, and the CPU kernel takes the
rest. Both compute the same bits, so a problem's result does not depend on its batch.
"""

from typing import NamedTuple

import numpy as np

from jaxtraj_kernels import CpuSolver, Iteration, System, UnsupportedPrimitiveError

from ..effort import must_stop, spend
from .base import ChargedFlights, RowFunction
from .caches import compiled_once
from .cuda_queue import CudaQueue
from .parameters import Layout
from .trace_cache import trace_cached


class BatchIteration(NamedTuple):
    """An iteration for the problems of one layout, and the flights that it asks for."""

    iteration: Iteration  # Its functions take a problem in place of its parameters.
    layout: Layout
    given_count: int
    system: System
    flights: ChargedFlights
    columns: int  # The tangents of a flight.

    def run(
        self, parameters: np.ndarray, given: np.ndarray, deadline: float, in_step: bool = False
    ) -> np.ndarray | None:
        """Returns each problem's result, or None if the kernels cannot compile the iteration.

        If the time or the allowance of work runs out, some are the results of running states.
        With `in_step`, every problem has had the same number of flights whenever the limits are
        checked, so the result does not depend on the threads. Only the CPU can do that.
        """
        backend, solver, kernel = self.flights.backend, _cpu_solver(self), self.flights.cpu_kernel
        if solver is None or kernel is None:
            return None
        step_work = self.flights.step_work(self.columns)

        def goes_on(attempts: int) -> bool:
            spend(attempts * step_work)
            return not must_stop(deadline)

        def on_cpu(rows: np.ndarray, given: np.ndarray, states: np.ndarray | None) -> np.ndarray:
            return solver(kernel, rows, given, states, backend.threads(), goes_on, in_step)

        fewest = max(backend.fewest_rows(), 1)
        if in_step or len(parameters) < fewest or (queue := device_queue(self)) is None:
            return on_cpu(parameters, given, None)
        return queue.run(parameters, given, fewest, on_cpu, deadline)


def _with_flat_problem(iteration: Iteration, layout: Layout) -> Iteration:
    def flat(function: RowFunction) -> RowFunction:
        return lambda parameters, *rows: function(layout.build(parameters), *rows)

    return Iteration._make(map(flat, iteration))


@compiled_once
def _cpu_solver(solves: BatchIteration) -> CpuSolver | None:
    if (kernel := solves.flights.cpu_kernel) is None:
        return None
    iteration, methods = _with_flat_problem(solves.iteration, solves.layout), kernel.methods
    counts = solves.layout.size, solves.given_count
    try:
        return trace_cached(lambda: CpuSolver(iteration, counts, methods))
    except UnsupportedPrimitiveError:
        return None


@compiled_once
def device_queue(solves: BatchIteration) -> CudaQueue | None:
    iteration, flights = _with_flat_problem(solves.iteration, solves.layout), solves.flights
    counts = solves.layout.size, solves.given_count
    return flights.backend.queue(
        solves.system, iteration, counts, flights.step_work(solves.columns)
    )
