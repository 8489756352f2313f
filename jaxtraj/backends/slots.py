"""Takes a batch of problems through an `Iteration` on the CPU kernel, with the vector lanes full.

An iteration, such as Newton's method, asks for one integration (a *flight*) after another. Each
thread keeps a fixed number of *slots*, and a slot whose problem has ended takes the next from the
queue. One turn of the loop is three compiled calls over all the slots: their requests, their
flights and their steps. So Python's share is that of three calls in a thousand flights.
`cuda_queue` does the same job on a GPU. A problem's result never depends on the others.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtraj_kernels import Ensemble, Iteration
from jaxtraj_kernels.stepping import RUNNING
from jaxtraj_kernels.threads import together

from ..effort import must_stop


class _SlotSettings(NamedTuple):
    slots: int = 1024  # On each thread. With fewer, Python's share grows; more leave the cache.
    least_per_thread: int = 64  # Fewer problems than this do not repay a loop of their own.


_SETTINGS = _SlotSettings()


class SlotLoop(NamedTuple):
    """An iteration whose functions take NumPy batches, and the integrator of its flights.

    In the methods, `parameters`, `given` and `states` have a row for each problem.
    """

    batched: Iteration
    flights: Callable[..., Ensemble]

    def _advance(
        self,
        parameters: np.ndarray,
        given: np.ndarray,
        queue: np.ndarray,
        deadline: float,
        threads: int,
    ) -> None:
        """Iterates the states in `queue` in place, until all have ended or must stop."""
        count = len(queue)
        members = np.arange(min(count, _SETTINGS.slots))
        taken = members.size
        rows, numbers, slots = parameters[members], given[members], queue[members]
        while members.size and not must_stop(deadline):
            start, flown_rows, seeds, *limits = self.batched.request(rows, numbers, slots)
            options = {"tolerance": limits[0], "max_steps": limits[1], "rough": limits[2] > 0}
            flown = self.flights(
                start, flown_rows, 0.0, [1.0], seeds=seeds, threads=threads, **options
            )
            ends = flown.states[:, 0], flown.tangents[:, 0], flown.status
            slots = np.asarray(self.batched.step(rows, numbers, slots, *ends))

            ended = np.flatnonzero(slots[:, 0] != RUNNING)
            if not ended.size:
                continue
            queue[members[ended]] = slots[ended]
            waiting = np.arange(taken, min(taken + ended.size, count))
            taken += waiting.size
            refilled, empty = ended[: waiting.size], ended[waiting.size :]
            members[refilled], slots[refilled] = waiting, queue[waiting]
            rows[refilled], numbers[refilled] = parameters[waiting], given[waiting]
            if empty.size:
                kept = np.delete(np.arange(members.size), empty)
                members, rows, numbers, slots = (x[kept] for x in (members, rows, numbers, slots))
        queue[members] = slots

    def run(
        self,
        parameters: np.ndarray,
        given: np.ndarray,
        threads: int,
        deadline: float = math.inf,
        states: np.ndarray | None = None,
        one_loop: bool = False,
    ) -> np.ndarray:
        """Returns each problem's result. It starts afresh, or from its row of `states`.

        Each of the `threads` runs a loop of its own, unless there is to be only `one_loop`, whose
        flights they then share.
        """
        loops = (
            1 if one_loop else np.clip(len(parameters) // _SETTINGS.least_per_thread, 1, threads)
        )

        def share(rows: np.ndarray) -> np.ndarray:
            own = parameters[rows], given[rows]
            queue = np.asarray(self.batched.begin(*own)) if states is None else states[rows]
            self._advance(*own, queue, deadline, threads // loops)
            return np.asarray(self.batched.result(*own, queue))

        shares = np.array_split(np.arange(len(parameters)), loops)
        return np.concatenate(together([functools.partial(share, rows) for rows in shares]))
