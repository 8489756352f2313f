"""Writes the code that one GPU thread runs: it integrates one problem (a *member* of a batch).

A GPU runs a copy of the same code in each of many threads. This module adapts the CPU's loop in
`lanes` to that: a thread is a single lane, which takes the member that its own number gives it, and
then ends. `cuda` calls it once, at compile time. The code is text in LLVM's assembly language,
where `%name` is a variable.

A *column* is one solution of the variational equations. A thread integrates either all of its
member's columns, or one column and its own copy of the state. The two arrangements are one kernel,
which is told how many columns a thread carries, so they give the same result to the bit.
"""

from contextlib import AbstractContextManager

from . import stepping
from .lanes import ROWS, LaneEmitter
from .ptx import KernelFunction
from .runge_kutta import StepEmitter

# The integers in the argument `sizes`. A member has `team` threads, each with `columns` columns.
# The others mean what they do in `lanes.ARGUMENTS`.
SIZES = ("count", "team", "columns", "outputs", "most_events", *(f"{row}_stride" for row in ROWS))
INPUTS = ("sizes", *ROWS)
OUTPUTS = ("states", "tangents", "events", "delays", "summary")


class ThreadEmitter(LaneEmitter):
    """Writes a thread's whole program. `frames[n]` is the doubles it needs for n columns."""

    code: KernelFunction

    def __init__(self, code: KernelFunction, step: StepEmitter) -> None:
        super().__init__(code, step)
        step.record_delay = self._record_delay
        # The doubles in a thread's workspace, for each count of columns. The columns come last.
        counts = range(step.size + 1 if step.model.has_tangents else 1)
        self.frames = [step.slots.size + columns * step.column_size for columns in counts]

    def _fill(self) -> None:
        """Load the thread's one member."""
        code = self.code
        code.do(f"%method = add i64 0, {self._method('%member')}")
        with code.repeat(self.step.rates.start) as slot:  # As on a CPU, the flags start as zeros.
            code.store(code.literal(0.0), slot)
        for flag in (self.step.accepted, self.step.arrived):
            code.store(code.literal(0.0), flag)
        self._load("%member", "%first_column", "0")

    def _refill(self, lane: str) -> None:
        """Take no further member. The GPU starts another block of threads when this one ends."""
        self._set(self.busy, lane, "0.0")

    def _once_for_the_member(self) -> AbstractContextManager[None]:
        """Let only the thread with the first column write what a member's threads all share."""
        return self.code.when(self.code.compare("eq", "%first_column", 0))

    def _attempt(self) -> None:
        """Attempt a step, unless the member is allowed none, as the padding of a batch is."""
        max_steps = self.step.place[self.step.model.max_steps]
        with self.code.when(self._is(max_steps, "0", "ult", 1)):
            self._set(self.status, "0", f"{stepping.STEP_LIMIT}.0")
        with self.code.when(self._is(max_steps, "0", "oge", 1)):
            super()._attempt()

    def _record_delay(self, column: str, delay: str) -> None:
        """Store `delay`, the derivative of the current switch's time in one column."""
        code = self.code
        count = self._whole(self.switches, "0")
        with code.when(code.compare("slt", count, "%most_events")):
            row = code.index(code.index("%first_column", column), "%member", "%all_columns")
            code.store(delay, code.index(count, row, "%most_events"), "%delays")

    def emit(self) -> None:
        """Write the start of the kernel, which finds the thread's member, and then the loop."""
        code = self.code
        code.begin_thread(self.frames[-1], SIZES)
        code.do(f"%columns_slot = add i64 0, {self.frames[0]}")
        thread = code.thread_index()
        code.do(f"%member = udiv i64 {thread}, %team")
        code.do(f"%first_column = mul i64 {code.let(f'urem i64 {thread}, %team')}, %columns")
        code.do("%all_columns = mul i64 %team, %columns")
        # The last block may have more threads than there is work for.
        with code.when(code.compare("slt", "%member", "%count")):
            super().emit()
