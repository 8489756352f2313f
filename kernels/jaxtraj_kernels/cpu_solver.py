"""A whole iterative solve in compiled code on the CPU, with the vector lanes kept full.

Each thread keeps a fixed number of *slots*, and a slot whose problem has ended takes the next from
a queue that the threads share. One turn of the loop is three calls over all the slots: their
requests, their flights and their steps (see `Iteration`). That loop is compiled too, so the threads
do not wait for Python's interpreter lock. A problem's result never depends on the others.
"""

import contextvars
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from . import lanes, stepping
from .emit import Function, Index
from .graph import Graph
from .integrator import Integrator
from .iteration import Iteration
from .machine import Routine
from .mapping import Map
from .methods import MethodChoice
from .threads import raise_if_cancelled, shared


class _SlotSettings(NamedTuple):
    # The slots of a thread. With fewer, lanes idle more often at the end of a turn. More leave the
    # processor's cache.
    slots: int = 1024
    least_per_thread: int = 16  # Fewer problems than this do not repay a thread of their own.
    # The integration steps after which a thread returns to Python, to see whether it must stop.
    # It looks after one turn, again after `look_growth` steps, and from then on at this interval.
    steps_between_looks: int = 20_000
    look_growth: int = 150


_SETTINGS = _SlotSettings()
_FIELDS = ("parameters", "given", "states")  # What a problem has, in the queue and in a slot.
_ARGUMENTS = {
    # Each call's `Routine.prepared` numbers. The flights have a row for each pass of the
    # integrator.
    **dict.fromkeys(("request", "flights", "step"), "array"),
    # The shared count of problems taken, the integrator's own count, and this thread's counts of
    # live slots and of attempted steps.
    **dict.fromkeys(("taken", "flight_counter", "live", "attempts"), "array"),
    # The problem in each slot, the summary of its flight, and `Integrator.team` for few slots.
    **dict.fromkeys(("members", "summary", "teams"), "array"),
    **{f"{place}_{field}": "array" for place in ("queue", "slot") for field in _FIELDS},
    **{f"{field}_size": "i64" for field in _FIELDS},
    **dict.fromkeys(("count", "capacity", "width", "most_attempts"), "i64"),
}
_PASSES = 3  # One for each Runge-Kutta method, since all lanes must take the same stages.


class _LoopEmitter:
    """Writes the loop of one thread, which is the same for every iteration."""

    def __init__(self) -> None:
        self.code = Function(Graph(), 1, _ARGUMENTS)

    def _get(self, array: str, index: Index = 0) -> str:
        return self.code.let(f"load i64, ptr {self.code.element(array, index)}")

    def _put(self, value: Index, array: str, index: Index = 0) -> None:
        self.code.do(f"store i64 {value}, ptr {self.code.element(array, index)}")

    def _copy(self, fields: Iterable[str], source: str, row: str, target: str, to: str) -> None:
        """Copy `fields` from a `row` of the queue or the slots, `to` a row of the `target`."""
        code = self.code
        for field in fields:
            size = f"%{field}_size"
            old, new = (
                code.row(f"%{source}_{field}", row, size),
                code.row(f"%{target}_{field}", to, size),
            )
            code.copy(old, 1, new, 1, size)

    def _call(self, prepared: str, names: Iterable[str], **changed: str) -> None:
        """Call a routine, whose arguments have these `names`, with some of them `changed`."""
        values = [
            changed.get(name) or self._get(prepared, place)
            for place, name in enumerate(["work", "table", *names], start=1)
        ]
        function = self.code.cast("inttoptr", "i64", self._get(prepared), "ptr")
        self.code.do(f"call void {function}({', '.join(f'i64 {value}' for value in values)})")

    def _fill(self) -> None:
        """Give each empty slot the next problem, while there are any."""
        code = self.code
        _, back = code.start_loop()
        live = self._get("%live")
        with code.when(code.compare("slt", live, "%capacity")):
            member = code.let("atomicrmw add ptr %taken, i64 1 monotonic")
            with code.when(code.compare("slt", member, "%count")):
                self._copy(_FIELDS, "queue", member, "slot", live)
                self._put(member, "%members", live)
                self._put(code.index(live, 1), "%live")
                code.go_round(back())

    def _turn(self, live: str) -> None:
        """Write the requests, the flights and the steps of the `live` slots."""
        code = self.code
        self._call("%request", Map.arguments(3, 4), count=live)
        team = code.row("%teams", code.lesser(live, "%width"), 2)
        layout = {"count": live, "team": self._get(team), "columns": self._get(team, 1)}
        with code.repeat(_PASSES) as index:
            self._put(0, "%flight_counter")
            # A prepared call holds the function, its working memory, its table and its arguments.
            prepared = code.row("%flights", index, len(lanes.ARGUMENTS) + 3)
            self._call(prepared, lanes.ARGUMENTS, **layout)
        self._call("%step", Map.arguments(6, 1), count=live)

    def _retire(self, live: str) -> None:
        """Return each ended problem to the queue, and move the last live one into its slot."""
        code = self.code
        with code.repeat(live) as from_last:
            slot = code.index(code.index(live, -1), from_last, -1)
            place = code.index(lanes.SUMMARY.index("attempts"), slot, len(lanes.SUMMARY))
            attempts = code.truncated(code.read(code.element("%summary", place)))
            self._put(code.index(self._get("%attempts"), attempts), "%attempts")
            status = code.read(code.row("%slot_states", slot, "%states_size"))
            with code.when(code.binary("fcmp une", "double", status, f"{stepping.RUNNING}.0")):
                self._copy(["states"], "slot", slot, "queue", self._get("%members", slot))
                last = code.index(self._get("%live"), -1)
                self._copy(_FIELDS, "slot", last, "slot", slot)
                self._put(self._get("%members", last), "%members", slot)
                self._put(last, "%live")

    def emit(self) -> str:
        """Return the loop, which ends when no problem is left, or after `most_attempts` steps."""
        code = self.code
        self._put(0, "%attempts")
        _, back = code.start_loop()
        self._fill()
        live = self._get("%live")
        has_time = code.compare("slt", self._get("%attempts"), "%most_attempts")
        with code.when(code.compare("ne", live, 0)), code.when(has_time):
            self._turn(live)
            self._retire(live)
            code.go_round(back())
        return code.finish()


@functools.cache
def _loop() -> Routine:
    return Routine(_LoopEmitter().emit(), _ARGUMENTS, np.zeros(1))


class _Slots:
    """One thread's slots. `queue` has the arrays `_FIELDS`, and `taken` counts its rows so far."""

    def __init__(
        self,
        solver: "CpuSolver",
        integrator: Integrator,
        queue: list[np.ndarray],
        taken: np.ndarray,
        capacity: int,
    ) -> None:
        slots = [np.empty((capacity, x.shape[1])) for x in queue]
        flight = [np.empty((capacity, *shape)) for shape in solver.request.output_shapes]
        self._members, self._states, self._queue = np.empty(capacity, int), slots[-1], queue[-1]
        counter, self.live, self._attempts = np.zeros((3, 1), int)
        ends, tangents, summary, passes = integrator.prepared(counter, *flight)
        status = summary[:, lanes.SUMMARY.index("status")]
        request = solver.request.prepared(slots, flight)
        step = solver.step.prepared([*slots, ends, tangents, status], slots[-1:])
        self._kept = request, passes, step
        teams = [integrator.team(n, tangents.shape[1]) for n in range(integrator.width + 1)]
        self._arguments = (
            *(request.numbers, np.stack([one.numbers for one in passes]), step.numbers),
            *(taken, counter, self.live, self._attempts),
            *(self._members, summary, np.array(teams)),
            *(*queue, *slots),
            *(x.shape[1] for x in queue),
            *(len(queue[0]), capacity, integrator.width),
        )
        self.run(0)  # That fills the slots.

    def run(self, most_attempts: int) -> int:
        """Take whole turns until `most_attempts` integration steps are made. Return the count."""
        _loop()(0, 1, [*self._arguments, most_attempts])
        return int(self._attempts[0])

    def save(self) -> None:
        """Return the states that are still running to the queue."""
        self._queue[self._members[: self.live[0]]] = self._states[: self.live[0]]


def _freely(threads: list[_Slots], goes_on: Callable[[int], bool]) -> None:
    """Let each thread run until the queue is empty, or until it is told to stop."""
    context, waiting = contextvars.copy_context(), iter(threads)

    def work() -> None:
        for slots in waiting:
            may_run, steps = goes_on(0), 1
            while slots.live[0] and may_run:
                may_run = goes_on(slots.run(steps))
                steps = min(_SETTINGS.look_growth * steps, _SETTINGS.steps_between_looks)

    shared(lambda: context.copy().run(work), len(threads))


def _in_step(threads: list[_Slots], goes_on: Callable[[int], bool]) -> None:
    """Give every problem one flight at a time, so that where they stop depends on no thread."""

    def turn(busy: list[_Slots]) -> int:
        attempts: list[int] = []
        waiting = iter(busy)
        shared(lambda: attempts.extend([slots.run(1) for slots in waiting]), len(busy))
        return sum(attempts)

    may_run = goes_on(0)
    while may_run and (busy := [slots for slots in threads if slots.live[0]]):
        may_run = goes_on(turn(busy))


class CpuSolver:
    """Compiles an `iteration`, whose flights an integrator with these `methods` will make.

    `counts` are the lengths of a problem's parameters and of its given numbers.
    """

    def __init__(
        self, iteration: Iteration, counts: tuple[int, int], methods: MethodChoice
    ) -> None:
        begin, request, step, result = iteration.for_kernel(methods)
        shapes: list[tuple[int, ...]] = [(count,) for count in counts]
        self.begin = Map(begin, shapes)
        shapes = [*shapes, *self.begin.output_shapes]
        self.request, self.result = Map(request, shapes), Map(result, shapes)
        initial, _, seeds, _ = self.request.output_shapes
        self.step = Map(step, [*shapes, initial, seeds, ()])

    def __call__(
        self,
        integrator: Integrator,
        parameters: np.ndarray,
        given: np.ndarray,
        states: np.ndarray | None = None,
        threads: int = 1,
        goes_on: Callable[[int], bool] = lambda attempts: True,
        in_step: bool = False,
    ) -> np.ndarray:
        """Return the result of each problem, which starts afresh or from its row of `states`.

        `goes_on` is called from time to time, with the steps attempted since its last call. If it
        returns False, the results are of the states so far. If the problems are to stay `in_step`,
        it is called after each has had one more flight.
        """
        raise_if_cancelled()
        queue = [np.ascontiguousarray(x, float) for x in (parameters, given)]
        queue.append(self.begin(*queue) if states is None else np.array(states, float, order="C"))
        threads = max(min(threads, len(parameters) // _SETTINGS.least_per_thread), 1)
        share = max(math.ceil(len(parameters) / threads), 1)
        capacity, taken = share if in_step else min(share, _SETTINGS.slots), np.zeros(1, int)
        all_slots = [_Slots(self, integrator, queue, taken, capacity) for _ in range(threads)]
        (_in_step if in_step else _freely)(all_slots, goes_on)
        for slots in all_slots:
            slots.save()
        return np.asarray(self.result(*queue))
