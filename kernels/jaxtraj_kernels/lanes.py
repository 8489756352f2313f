"""Writes the integrator's outer loop, which feeds problems to lanes, steps them and saves results.

The processor's vector instructions apply one operation to several numbers at once. Each such
position is a *lane*, and integrates one problem (a *member* of the batch). The loop is

    give each lane a member
    while any lane is busy:
        attempt one step in all the lanes together (see `runge_kutta`)
        for each lane that met a switch, reached an output time or ended:
            record that, and if its member has ended, take the next one

Threads share one counter of members, so a lane takes the next member as soon as it is free.

These methods run once, at compile time, and append text in LLVM's assembly language to an
`emit.Function`. A `str` names a value in that code, and `%name` is usually one of `ARGUMENTS`. A
*slot* of its working memory holds a double for each lane. A *column*, or *tangent*, is one solution
of the variational equations.
"""

import itertools
from contextlib import AbstractContextManager, nullcontext

from . import stepping
from .emit import Function
from .runge_kutta import StepEmitter

# The input arrays. Each has a stride, the count of doubles between members, which is 0 if they all
# share one row. `seeds` are the initial tangents.
ROWS = ("initial", "parameters", "start", "times", "seeds", "settings")
# The kernel's arguments in order, each a NumPy array or a 64-bit integer.
ARGUMENTS = {
    "counter": "array",
    # The batch has `count` members, and this call takes those whose Runge-Kutta method is `method`.
    # A member has `team` lanes. Each integrates the state, and `columns` of the `all_columns`.
    **dict.fromkeys(("method", "count", "team", "columns", "all_columns"), "i64"),
    # The count of output times, the slot at which the columns begin, and the switches to record.
    **dict.fromkeys(("outputs", "columns_slot", "most_events"), "i64"),
    # The results.
    **dict.fromkeys(("states", "tangents", "events", "summary"), "array"),
    **{key: kind for name in ROWS for key, kind in ((name, "array"), (f"{name}_stride", "i64"))},
}
# The entries of a member's row in `settings` and in `summary`. `reached` counts output times.
SETTINGS = ("tolerance", "max_steps", "method")
SUMMARY = ("time", "status", "attempts", "reached", "switches")


class LaneEmitter:
    """Writes the loop for a CPU. `cuda_threads` overrides the parts that differ on a GPU."""

    def __init__(self, code: Function, step: StepEmitter) -> None:
        self.code, self.step = code, step
        # The slots for a lane's member, whether it has one, whether that was just loaded, and the
        # counts of its outputs and switches so far.
        self.member, self.busy, self.fresh, self.reached, self.switches = step.slots.take(5)
        (self.first_column,) = step.slots.take(1)
        progress = step.model.progress
        self.t, self.status, self.attempts, self.target, self.end = step.slots_of(
            (progress.t, progress.status, progress.attempts, step.model.target, step.model.end)
        )

    def _get(self, slot: int, lane: str) -> str:
        return self.code.read(self.code.lane(slot, lane))

    def _whole(self, slot: int, lane: str) -> str:
        """Read one lane of a slot as an integer."""
        return self.code.truncated(self._get(slot, lane))

    def _set(self, slot: int, lane: str, value: str) -> None:
        self.code.write(value, self.code.lane(slot, lane))

    def _set_whole(self, slot: int, lane: str, value: str) -> None:
        """Store an integer in one lane of a slot, as a double."""
        self._set(slot, lane, self.code.let(f"sitofp i64 {value} to double"))

    def _is(self, slot: int, lane: str, comparison: str, value: int) -> str:
        """Compare one lane of a slot with `value`, by one of LLVM's floating-point tests.

        A test that begins with "o" fails on a NaN, and one with "u" passes. So "one" and "une" both
        mean "not equal".
        """
        return self.code.binary(f"fcmp {comparison}", "double", self._get(slot, lane), f"{value}.0")

    def _row(self, name: str, member: str) -> str:
        """Return the address of a member's row in one of the arrays `ROWS`."""
        return self.code.row(f"%{name}", member, f"%{name}_stride")

    def _time(self, member: str, index: str) -> str:
        """Read one of a member's output times."""
        return self.code.read(self.code.element(self._row("times", member), index))

    def _fill(self) -> None:
        """Give every lane its first member."""
        with self.code.repeat(self.code.width) as lane:
            self._refill(lane)

    def _method(self, member: str) -> str:
        """Read a member's Runge-Kutta method, as an offset in the table of constants."""
        place = self.code.element(self._row("settings", member), SETTINGS.index("method"))
        return self.code.truncated(self.code.read(place))

    def _refill(self, lane: str) -> None:
        """Give a lane the next member, or leave it idle if there is none.

        All lanes take the same stages, so members of another method are left for another call.
        """
        code = self.code
        self._set(self.busy, lane, "0.0")
        _, back = code.start_loop()
        # An atomic addition, so that no two threads get the same item.
        item = code.let("atomicrmw add ptr %counter, i64 1 monotonic")
        member, rank = (code.binary(op, "i64", item, "%team") for op in ("udiv", "urem"))
        with code.when(code.compare("slt", member, "%count")):
            ours = code.name("ours")
            same = code.compare("eq", self._method(member), "%method")
            code.branch(same, ours, back())
            code.enter(ours)
            # Where the team does not divide the columns, its last lane repeats some.
            first = code.index(0, rank, "%columns")
            latest = code.index("%all_columns", -1, "%columns")
            self._load(member, code.lesser(first, latest), lane)

    def _load(self, member: str, first_column: str, lane: str) -> None:
        """Copy a member's inputs into a lane, with its columns from `first_column` on."""
        code, step, width = self.code, self.step, self.code.width
        self._set_whole(self.member, lane, member)
        self._set_whole(self.first_column, lane, first_column)
        for slot in (self.busy, self.fresh):
            self._set(slot, lane, "1.0")
        for slot in (self.reached, self.switches):
            self._set(slot, lane, "0.0")
        self._set(self.t, lane, code.read(self._row("start", member)))
        self._set(self.target, lane, self._time(member, "0"))
        self._set(self.end, lane, self._time(member, code.index("%outputs", -1)))
        for name, slots in (
            ("initial", step.y),
            ("initial", step.y_new),
            ("parameters", step.parameters),
            ("settings", step.settings),
        ):
            code.copy(self._row(name, member), 1, code.lane(slots.start, lane), width, len(slots))
        with step.each_column() as (column, start):
            seed = code.row(self._row("seeds", member), code.index(first_column, column), step.size)
            code.copy(seed, 1, code.element(start, lane), width, step.size)

    def _prepare_fresh_lanes(self) -> None:
        """Start the members that were just loaded: compute their constant terms and first step."""
        code, step = self.code, self.step
        zero = code.literal(0.0)
        fresh = code.flag(self.fresh)
        with code.when_any(fresh):
            constants = {node: step.known[node] for node in step.model.constants}
            step.assign(step.hoisted, step.hoisted, constants)
            step.assign(step.model.progress, step.model.fresh, step.known, where=fresh)
            code.store_each(itertools.repeat(zero), step.lost, where=fresh)
            code.store(zero, self.fresh)

    def _once_for_the_member(self) -> AbstractContextManager[None]:
        """Surround the writing of results that are the same for all of a member's columns.

        On a CPU every lane of a team writes them, which does no harm.
        """
        return nullcontext()

    def _write_output(self, member: str, lane: str) -> None:
        """Copy a lane's state and columns to its member's next row of results."""
        code, step, size = self.code, self.step, self.step.size
        row = code.index(self._whole(self.reached, lane), member, "%outputs")
        states = code.row("%states", row, size)
        with self._once_for_the_member():
            code.copy(code.lane(step.y.start, lane), code.width, states, 1, size)
        first = code.index(self._whole(self.first_column, lane), row, "%all_columns")
        with step.each_column() as (column, start):
            target = code.row("%tangents", code.index(first, column), size)
            code.copy(code.element(start, lane), code.width, target, 1, size)

    def _record_switch(self, member: str, lane: str) -> None:
        """Count a switch, and record its time if there is room."""
        code = self.code
        count = self._whole(self.switches, lane)
        kept = code.compare("slt", count, "%most_events")
        with code.when(kept), self._once_for_the_member():
            place = code.element("%events", code.index(count, member, "%most_events"))
            code.write(self._get(self.t, lane), place)
        self._set_whole(self.switches, lane, code.index(count, 1))

    def _serve(self, lane: str, switched: str) -> None:
        """Attend to one lane after a step. `switched` has a bit for each lane that met a switch."""
        code = self.code
        member = self._whole(self.member, lane)
        flags = code.binary("lshr", "i64", switched, lane)
        with code.when(code.let(f"trunc i64 {flags} to i1")):
            self._record_switch(member, lane)
        with code.when(self._is(self.step.arrived, lane, "one", 0)):
            self._write_output(member, lane)
            reached = code.index(self._whole(self.reached, lane), 1)
            self._set_whole(self.reached, lane, reached)
            with code.when(code.compare("slt", reached, "%outputs")):
                self._set(self.target, lane, self._time(member, reached))
            with code.when(code.compare("eq", reached, "%outputs")):
                self._set(self.status, lane, f"{stepping.FINISHED}.0")
        with code.when(self._is(self.status, lane, "une", stepping.RUNNING)):
            with code.when(self._is(self.status, lane, "une", stepping.FINISHED)):
                self._write_output(member, lane)  # The last state, in the first row not reached.
            slots = (self.t, self.status, self.attempts, self.reached, self.switches)
            with self._once_for_the_member():
                for i, slot in enumerate(slots):
                    place = code.element("%summary", code.index(i, member, len(SUMMARY)))
                    code.write(self._get(slot, lane), place)
            self._refill(lane)

    def _attempt(self) -> None:
        self.step.attempt()

    def emit(self) -> None:
        """Write the whole loop."""
        code, step = self.code, self.step
        code.do(f"%columns_start = getelementptr {code.vector}, ptr %work, i64 %columns_slot")
        step.place_rates()
        self._fill()
        _, back = code.start_loop()
        with code.when_any(code.flag(self.busy)):
            self._prepare_fresh_lanes()
            self._attempt()
            switched = step.switched()
            # A lane is due for attention if its member has ended, reached an output or switched.
            ended = code.math("sub", code.load(self.status), code.literal(stepping.RUNNING))
            due = code.truth(
                code.math("add", code.intrinsic("fabs", ended), code.load(step.arrived))
            )
            due = code.binary("or", code.mask, due, switched)
            due = code.binary("and", code.mask, due, code.flag(self.busy))
            flags = code.bits(switched)
            with code.each_lane(due) as lane:
                self._serve(lane, flags)
            code.go_round(back())
