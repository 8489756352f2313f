"""An adaptive eighth-order integrator for ensembles, compiled from a JAX field."""

import time
from typing import Any, Literal, NamedTuple

import numpy as np

from . import stepping
from .emit import Function
from .lanes import ARGUMENTS, SUMMARY, LaneEmitter
from .machine import Routine, host_width, record_compilation, rows
from .model import Model
from .runge_kutta import StepEmitter
from .system import System
from .tableau import Tableau, dop853
from .threads import default_threads, together


class Ensemble(NamedTuple):
    """Results, one row a member. Outputs that a member did not reach are NaN."""

    states: Any  # (members, times, size)
    tangents: Any  # (members, times, columns, size)
    last_time: Any
    last_state: Any
    status: Any  # A code from `stepping`.
    attempts: Any
    switch_count: Any
    switch_times: Any  # (members, most_switches), padded with NaN


class Integrator:
    """Integrates `system`, whose parameters are one flat vector given at run time.

    With `tangents="carried"` the state alone sets the steps; with `"controlled"` the error of
    the tangents counts too. A member's result does not depend on the rest of the batch.
    """

    def __init__(
        self,
        system: System,
        size: int,
        parameter_count: int,
        *,
        tangents: Literal["none", "carried", "controlled"] = "none",
        width: int | None = None,
        tableau: Tableau | None = None,
    ) -> None:
        started = time.time()
        self._size, self._parameter_count = size, parameter_count
        self._has_tangents, self._width = tangents != "none", width or host_width()
        model = Model(system, size, parameter_count, self._has_tangents)
        code = Function(model.graph, self._width, ARGUMENTS)
        step = StepEmitter(code, model, tableau or dop853(), tangents == "controlled")
        LaneEmitter(code, step).emit(self._has_tangents)
        self._slots = step.slots.size
        self.source = code.finish()
        self._routine = Routine(self.source, ARGUMENTS, model.graph.table)
        record_compilation(started)

    def __call__(
        self,
        initial: Any,
        parameters: Any,
        start: np.ndarray | float,
        times: Any,
        *,
        seeds: np.ndarray | None = None,
        tolerance: np.ndarray | float = 1e-10,
        max_steps: int = 100_000,
        most_switches: int = 0,
        threads: int | None = None,
    ) -> Ensemble:
        """Fly each row of `initial` from `start` through `times`.

        `seeds` are the initial tangents, (columns, size). Every argument but `initial` has a
        leading batch axis or is shared. The error of a step is held to `tolerance * (1 + |y|)`.
        """
        if (seeds is not None) != self._has_tangents:
            raise ValueError("seeds must be given if, and only if, the integrator has tangents")
        count, size, outputs = len(initial), self._size, np.shape(times)[-1]
        if outputs == 0:
            raise ValueError("times is empty; give at least the end time")
        seeds = np.zeros((0, size)) if seeds is None else seeds
        columns = np.shape(seeds)[-2]
        states = np.empty((count, outputs, size))
        tangents = np.empty((count, outputs, columns, size))
        events = np.full((count, most_switches), np.nan)
        summary = np.empty((count, len(SUMMARY)))
        counter = np.zeros(1, np.int64)
        arguments: dict[str, np.ndarray | int] = {
            "counter": counter,
            "count": count,
            "outputs": outputs,
            "columns": columns,
            "columns_slot": self._slots,
            "most_events": most_switches,
            "states": states,
            "tangents": tangents,
            "events": events,
            "summary": summary,
        }
        for name, values, shape in (
            ("initial", initial, (size,)),
            ("parameters", parameters, (self._parameter_count,)),
            ("start", start, ()),
            ("times", times, (outputs,)),
            ("seeds", seeds, (columns, size)),
            ("settings", np.stack(np.broadcast_arrays(tolerance, max_steps), axis=-1), (2,)),
        ):
            arguments[name], arguments[f"{name}_stride"] = rows(values, count, shape, name)

        def work() -> None:
            self._routine(self._slots + 2 * columns * size, self._width, arguments)

        together([work] * max(1, min(threads or default_threads(), -(-count // self._width))))

        status, attempts, reached, switch_count = summary[:, 1:].astype(np.int64).T
        last_state = states[np.arange(count), np.minimum(reached, outputs - 1)]
        if np.any(status != stepping.FINISHED):
            missed = np.arange(outputs) >= reached[:, None]
            states[missed], tangents[missed] = np.nan, np.nan
        return Ensemble(
            states, tangents, summary[:, 0], last_state, status, attempts, switch_count, events
        )
