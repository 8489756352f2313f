"""heyoka's batch integrator on a workload."""

import math
from typing import Any

import heyoka as hy
import numpy as np

from workloads import Workload


def tolerance_of(order: int) -> float:
    """heyoka's tolerance only sets its order, so these are all the distinct settings."""
    return math.exp(-2 * (order - 1.01))


def exact_ends(work: Workload) -> np.ndarray:
    """In extended precision, where the processor has it."""
    wide, initial = np.longdouble, work.initial[:, : work.compared]
    integrator = hy.taylor_adaptive(
        work.equations(), initial[0].astype(wide), fp_type=wide, compact_mode=True
    )
    ends = np.empty(initial.shape)
    for row, end in zip(initial, ends, strict=True):
        integrator.state[:], integrator.time = row, wide(0)
        integrator.propagate_until(wide(work.end))
        end[:] = integrator.state
    return ends


class Peer:
    def __init__(
        self, work: Workload, sensitivities: bool, order: int, *, compact: bool, lanes: int
    ) -> None:
        system: Any = work.equations()
        if sensitivities:
            system = hy.var_ode_sys(system, [system[i][0] for i in work.varied])
        self.description = f"order {order}, {lanes} lanes, {'compact' if compact else 'unrolled'}"
        self._size, self._lanes, self._end = work.compared, lanes, work.end
        self._initial = work.initial[:, : self._size]
        self._integrator = hy.taylor_adaptive_batch(
            system,
            np.ascontiguousarray(self._initial[:lanes].T),
            tol=tolerance_of(order),
            compact_mode=compact,
            fast_math=True,
        )
        self._blank = self._integrator.state.copy()
        self.operations = len(self._integrator.decomposition)

    def __call__(self, count: int | None = None) -> np.ndarray:
        """Each member's end state, followed by its sensitivities."""
        integrator, lanes, initial = self._integrator, self._lanes, self._initial[:count]
        state, ends = integrator.state, np.empty((len(initial), len(self._blank)))
        for first in range(0, len(initial), lanes):
            state[:] = self._blank
            state[: self._size] = initial[first : first + lanes].T
            integrator.set_time(0.0)
            integrator.propagate_until(self._end)
            ends[first : first + lanes] = state.T
        return ends
