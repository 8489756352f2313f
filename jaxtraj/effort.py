"""The two limits on a long computation: a user's time budget, and an allowance of work.

A *deadline* is a reading of `time.monotonic`. It is infinite unless the user gave a `time_budget`.

*Work* is counted, not timed, so it is the same on a busy machine as on an idle one. Its unit is one
arithmetic operation of a flight. Flights, IPOPT and relaxed paths report theirs to `spend`, which
charges the `Allowance` that the calling thread has entered. Counts are whole numbers, so their sum
does not depend on the order in which threads add them.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

from .stopwatch import Stopwatch
from .units import Quantity, quantity

# About what one core does in a second. It only sets the scale on which allowances are stated.
CORE_SECOND = 2 * 10**10


class Allowance:
    """An amount of work, and how much of it is spent."""

    def __init__(self, work: float) -> None:
        self.work, self.spent = work, 0

    @property
    def left(self) -> float:
        return max(self.work - self.spent, 0)


_entered: ContextVar[tuple[Allowance, ...]] = ContextVar("allowances", default=())
_excused: ContextVar[Stopwatch | None] = ContextVar("excused", default=None)
_charging = threading.Lock()


@contextlib.contextmanager
def within(allowance: Allowance) -> Iterator[None]:
    """Work in this block is limited by `allowance` alone, but is also charged to the outer ones."""
    outer = tuple(one for one in _entered.get() if one is not allowance)
    token = _entered.set((*outer, allowance))
    try:
        yield
    finally:
        _entered.reset(token)


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """Work in this block is charged, but a lack of work does not stop it."""
    return within(Allowance(math.inf))


def spend(work: int) -> None:
    with _charging:
        for allowance in _entered.get():
            allowance.spent += work


def work_left() -> float:
    entered = _entered.get()
    return entered[-1].left if entered else math.inf


def deadline_of(time_budget: Quantity) -> float:
    if time_budget is None:
        return math.inf
    return time.monotonic() + float(quantity(time_budget, "time", "time_budget", positive=True))


def budget_until(deadline: float) -> float | None:
    """The `time_budget` that ends at `deadline`."""
    return None if deadline == math.inf else max(deadline - time.monotonic(), 1e-9)


def part_way_to(deadline: float, share: float) -> float:
    """The deadline for a step that may take this share of the time that is left."""
    now = time.monotonic()
    return min(now + share * (deadline - now), deadline)


@contextlib.contextmanager
def compiling_excused() -> Iterator[None]:
    """In this block, deadlines move back by the time that it spends compiling."""
    token = _excused.set(Stopwatch())
    try:
        yield
    finally:
        _excused.reset(token)


def out_of_time(deadline: float) -> bool:
    overrun, stopwatch = time.monotonic() - deadline, _excused.get()
    if overrun > 0 and stopwatch is not None:
        overrun -= stopwatch.read().compile
    return overrun > 0


def must_stop(deadline: float) -> bool:
    """Whether the time or the work has run out."""
    return work_left() == 0 or out_of_time(deadline)
