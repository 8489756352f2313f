"""The one form that every problem reduces to, and the only one that solvers know."""

import abc
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .errors import InputWarning
from .status import Status

MOST_CYCLES = 20_000

# Takes `guess_dimension` numbers uniform in (0, 1), and returns unknowns.
Sampler = Callable[[Array], Array]


class Summary(NamedTuple):
    """What an extremal achieves, in the user's units. NaN marks what does not apply."""

    cost: Array
    duration: Array
    final_mass: Array
    costates: Array  # At the start.
    mass_slope: Array  # d(final mass) / d(duration), from the Hamiltonian.


class Trajectory(NamedTuple):
    """Samples of a flight in the user's units, one row for each time."""

    time: Array
    state: Array  # Position and velocity, for a transfer.
    mass: Array
    costates: Array
    control: Array  # The thrust vector, for a transfer.
    throttle: Array
    switching_function: Array
    hamiltonian: Array


class Hints(NamedTuple):
    """Rough facts that size a search."""

    cycles: Array | float = 1.0  # Oscillations of the solution, which set the steps of a flight.
    smoothing: Array | float = 0.0  # Where to start continuation; 0 if the control is smooth.
    coarse_cycles: Array | float = 0.0  # The fewest that `coarsened` can use; 0 if it cannot help.
    burden: Array | float = 1.0  # The work of a guess, against what its cycles suggest.


class BoundaryValueProblem(eqx.Module):
    """Find `unknowns` such that `residual(unknowns, z(1)) = 0`, where `z(0) = start(unknowns)`.

    Everything is scaled to order one, and the independent variable `s` runs from 0 to 1.
    With `segments = K > 1`, `start` returns and `residual` takes K rows, and row k is flown
    from s = k/K to (k + 1)/K independently of the others. All leaves are float arrays.
    """

    @property
    @abc.abstractmethod
    def smoothing(self) -> Array:
        """One of the leaves; 0 gives the exact control."""

    @property
    @abc.abstractmethod
    def unknown_count(self) -> int: ...

    @abc.abstractmethod
    def start(self, unknowns: Array) -> Array: ...

    @abc.abstractmethod
    def field(self, s: Array, z: Array, on: Array) -> Array:
        """dz/ds. `on[i]` is 1 while `switches[i]` is negative, else 0."""

    @abc.abstractmethod
    def residual(self, unknowns: Array, end: Array) -> Array:
        """May be longer or shorter than `unknowns`."""

    @abc.abstractmethod
    def clock(self, s: Array, z: Array) -> Array:
        """The time since departure, in the user's units. It must grow with s."""

    @abc.abstractmethod
    def summary(self, unknowns: Array, end: Array) -> Summary: ...

    @abc.abstractmethod
    def sample(self, s: Array, z: Array, on: Array) -> Trajectory:
        """One row of the trajectory."""

    @abc.abstractmethod
    def samplers(self) -> Mapping[str, Sampler]:
        """Ways to make guesses, by name, in the order in which a search should try them."""

    @property
    def segments(self) -> int:
        return 1

    @property
    def guess_dimension(self) -> int:
        return self.unknown_count

    @property
    def limit_statuses(self) -> tuple[Status, ...]:
        """What it means when each component of `limits` turns negative."""
        return ()

    def switches(self, s: Array, z: Array) -> Array:
        return jnp.zeros(0)

    def limits(self, s: Array, z: Array) -> Array:
        """A flight is abandoned when one of these turns negative."""
        return jnp.zeros(0)

    def hints(self) -> Hints:
        return Hints()

    def shooter_type(self) -> Any:
        """A subclass of `Shooter` that uses this problem's structure, or None."""
        return None

    def control_form(self) -> Any:
        """A `ControlForm` of the problem's own, or None."""
        return None

    def with_smoothing(self, smoothing: Any) -> Self:
        return eqx.tree_at(lambda problem: problem.smoothing, self, smoothing)

    def neighbour(self, unknowns: Array, uniform: Array) -> Array:
        """A guess that may lead from a root to a nearby one."""
        return unknowns + uniform[0] * (2 * jnp.flip(uniform)[: unknowns.size] - 1)

    def coarsened(self, guess: Array, unknowns: Array, cycles: Array) -> tuple[Self, Array]:
        """A cheaper likeness of the problem, with at most `cycles` cycles and the same layout.

        `guess` chooses the likeness. Also returns the point near `unknowns` that suits both.
        """
        return self, unknowns

    def signature(self, unknowns: Array, end: Array) -> Array:
        """Numbers that differ by over 1e-4 between distinct roots, and not between symmetric ones.

        The first ranks roots: lower is better.
        """
        summary = self.summary(unknowns, end)
        return jnp.arcsinh(1e3 * jnp.stack([summary.cost, summary.duration]))

    def objection(self, unknowns: Array, end: Array) -> Array:
        """The `Status` of a root, which is not SUCCESS if the problem excludes it."""
        return jnp.asarray(Status.SUCCESS.value)

    # The rest serves verification.

    def strict(self) -> Self:
        """The same problem without any slack that `limits` allows during a search."""
        return self

    def invariant(self, s: Array, z: Array, on: Array) -> tuple[Array, Array]:
        """The Hamiltonian, on a scale of one, and the d/ds that it should have."""
        return jnp.zeros(()), jnp.zeros(())

    def turning(self, s: Array, z: Array, on: Array) -> Array:
        """Revolutions flown per unit of s."""
        return jnp.zeros(())

    def law_violation(self, s: Array, z: Array, on: Array) -> Array:
        """How far the switching function is on the wrong side for the control in use."""
        return jnp.max(self.switches(s, z) * (2 * on - 1), initial=0.0)

    def planned_switches(self, unknowns: Array, end: Array) -> Array:
        """The times of switches that the unknowns fix, instead of `switches`."""
        return jnp.zeros(0)

    def miss(self, unknowns: Array, end: Array) -> Array:
        """The distance and speed by which the end misses its target, in the user's units."""
        return jnp.full(2, jnp.nan)


class Problem(eqx.Module):
    """A problem in the user's units. Its physical parameters are its pytree leaves."""

    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def reduce(self) -> BoundaryValueProblem:
        """A pure JAX function of the leaves. Call it on one of the `formulations`."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)

    def formulations(self) -> tuple[Self, ...]:
        """Equivalent statements with every automatic choice made, the most promising first."""
        return (self,)

    def formulated_like(self, other: Self) -> Self:
        """This problem with the automatic choices of `other`, so that their unknowns correspond."""
        return self

    def describe(self) -> str:
        """The automatic choices of a formulation, in a few words."""
        return "its own coordinates"

    @property
    def canonical(self) -> bool:
        """Whether numbers are in the problem's own units instead of SI."""
        return True

    def format_time(self, time: float) -> str:
        """A time as people would write it."""
        if self.canonical:
            return f"{time:.8g}"
        unit, size = (
            ("days", 86400)
            if abs(time) >= 259200
            else ("h", 3600)
            if abs(time) >= 7200
            else ("s", 1)
        )
        return f"{time / size:.8g} {unit}"

    def fastest(self) -> "Problem | None":
        """The minimum-time problem whose answer bounds this one's fixed duration, if any."""
        return None

    def fixed_duration(self) -> Array | None:
        return None

    def slips(self) -> Iterator[str]:
        """A sentence for each value that is valid but probably a mistake."""
        return iter(())

    def joined(self, other: Self) -> Self:
        """The same problem, with ephemerides that also serve `other` and all between."""
        return self

    def serving_until(self, epoch: float) -> Self:
        """The same problem, with ephemerides that also serve a departure as late as `epoch`."""
        return self.joined(self.replace(epoch=epoch))

    def starters(self, seed: int, backend: str, deadline: float) -> Iterator[tuple[str, Any]]:
        """Named arrays of guesses that take more than a sampler to make, the cheapest first.

        A search tries them after its first pass. `deadline` is on the clock of `time.monotonic`.
        """
        return iter(())

    def own_solutions(
        self, seed: int, backend: str, smoothing: float, deadline: float
    ) -> Iterator[tuple[str, list[Any]]]:
        """Certified `Solution`s from a method of the problem's own, each lot with a line to log."""
        return iter(())

    def restructured(self, solution: Any) -> Iterator[tuple["Problem", Any]]:
        """Problems with another pattern of arcs that `solution` points to, each with guesses."""
        return iter(())

    def eased(self, amount: Array | float) -> Self | None:
        """A relative that is easier for `amount` above 0 and this one at 0, or None."""
        return None

    def with_longer_burns(self, duty: float) -> tuple[tuple[Self, float], ...]:
        """Relatives in steps towards this problem, each with how many times longer it burns.

        The first burns for about `duty` of its flight. There are none if this one is as gentle.
        """
        return ()


def warn_of_slips(problem: Problem) -> None:
    for slip in problem.slips():
        # From one place, so that a load and then a search show each warning once.
        warnings.warn(slip, InputWarning, stacklevel=1)
