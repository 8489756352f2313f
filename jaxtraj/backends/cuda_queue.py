"""Takes a batch of problems through an `Iteration` on a GPU, with NumPy arrays in and out.

A `CudaSolver` runs each problem's whole iteration in one thread. A launch gives every problem the
same allowance of integration steps, so that a few long ones cannot hold up the GPU. Their states
stay on the device, and only two counts come back between launches. Once so few problems are left
that the CPU would be quicker, they are handed to a `CpuSolver`, which computes the same bits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import CudaSolver
from jaxtraj_kernels.stepping import RUNNING

from ..effort import must_stop, spend
from .tiles import in_tiles, tile_size

# Gives the results of some problems from their parameters, their given numbers and their states.
Finisher = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class _QueueSettings(NamedTuple):
    # The steps after which a problem leaves a launch, at the end of its flight. With more, the GPU
    # waits longer for the last problems of a launch. With fewer, there are more launches.
    steps_per_launch: int = 1536
    # The steps between two looks at whether a thread's flight has ended. See `CudaSolver`.
    steps_per_turn: int = 4
    fetched_states: int = 256  # The unfinished states that are copied back at a time.


_SETTINGS = _QueueSettings()
_rows_at = jax.jit(lambda states, rows: states[rows])


class CudaQueue:
    """Launches `solver` on up to `threads` GPU threads.

    Each integration step is charged to the search's allowance of work as `step_work` operations.
    """

    def __init__(self, solver: CudaSolver, threads: int, step_work: int = 0) -> None:
        def launch(sizes: Array, counter: Array, *rows: Array) -> tuple[Array, ...]:
            states, results, attempts = solver(min(threads, len(rows[0])), sizes, counter, *rows)
            is_real = jnp.arange(len(states)) < sizes[0]  # The rest only pad the tile.
            is_live = is_real & (states[:, 0] == RUNNING)
            counts = jnp.stack([is_live.sum(), jnp.where(is_real, attempts, 0.0).sum()])
            return states, results, is_live, counts

        self.launch = jax.jit(launch)
        self._state_size, self._step_work = solver.state_size, step_work

    def _run_tile(
        self,
        parameters: np.ndarray,
        given: np.ndarray,
        tile: int,
        fewest: int,
        finish: Finisher | None,
        deadline: float,
    ) -> np.ndarray:
        count = len(parameters)
        rows = jax.device_put([np.pad(x, ((0, tile - count), (0, 0))) for x in (parameters, given)])
        states, resumed = jnp.zeros((tile, self._state_size)), 0
        while True:
            # With no steps, a launch only gives each problem its first state and its result.
            steps = 0 if must_stop(deadline) else _SETTINGS.steps_per_launch
            sizes = np.array([count, steps, resumed, _SETTINGS.steps_per_turn])
            states, results, is_live, counts = self.launch(sizes, np.zeros(1, int), *rows, states)
            live, attempts = jax.device_get(counts)
            spend(int(attempts) * self._step_work)
            if live < max(fewest, 1) or must_stop(deadline):
                break
            resumed = 1
        results = np.array(jax.device_get(results)[:count])
        if live and finish and not must_stop(deadline):
            left = np.flatnonzero(jax.device_get(is_live))
            saved = in_tiles(lambda some: _rows_at(states, some), [left], _SETTINGS.fetched_states)
            results[left] = finish(parameters[left], given[left], saved)
        return results

    def run(
        self,
        parameters: np.ndarray,
        given: np.ndarray,
        fewest: int = 0,
        finish: Finisher | None = None,
        deadline: float = math.inf,
    ) -> np.ndarray:
        """Returns each problem's result. `finish` takes over when under `fewest` are running."""
        row_bytes = 8 * (parameters.shape[1] + given.shape[1] + 3 * self._state_size)
        tile = tile_size(len(parameters), row_bytes)
        parts = []
        for first in range(0, len(parameters), tile):
            rows = slice(first, first + tile)
            parts.append(
                self._run_tile(parameters[rows], given[rows], tile, fewest, finish, deadline)
            )
        return np.concatenate(parts)
