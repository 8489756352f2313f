"""Shooting with the engine's switch times among the unknowns, for bang-bang control.

Where burns are short, the switching function S barely dips below zero, and the slightest change of
costate makes or destroys a burn. With the times given, the residual is smooth and nearly linear.
So the unknowns x are joined by the *edges* s_k at which the engine switches, and each edge adds a
condition (Chuang, Goodson and Ledsinger 1996, section II.2.2):

    R(x, z(1)) = 0             the problem's own conditions
    S(s_k, z(s_k)) = 0         for each edge inside the flight

Here z holds the state and costates, and is integrated, or *flown*, from s = 0 to 1. With f = dz/ds
just before and just after edge k, the derivatives in that edge are

    dS/ds_k = S_s + S_z . f_before          dz(after the edge)/ds_k = f_before - f_after

A root of these equations may still have the wrong sign of S within an arc. So S is sampled after
each solve, and `schedules` edits the *schedule*, the list of burns, until the engine is on just
where S < 0. `sharpening` and the search call this module. The problem must have one segment, and
its first event function must be S. `cycles` is about how many revolutions a flight makes.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import Ensemble, System

from ..backends.base import ChargedFlights, flight_status
from ..backends.caches import compiled_once
from ..conditions.boundary_value import BoundaryValueProblem
from ..effort import must_stop
from ..units import TWO_PI
from . import presets, schedules
from .blocks import ChainRule, FirstOrder, joined
from .newton import Evaluation, NewtonSettings, find_roots
from .rows import chunks
from .shooting import Shooter, judge
from .timeline import flags_at
from .traced_shooting import start_and_tangents


class _SwitchTimeSettings(NamedTuple):
    # The most solves for one root, with an edit of its schedule after each. More would repair
    # worse guesses, and spend longer on hopeless ones.
    rounds: int = 6
    # The samples of a smooth throttle, from which the first schedule is read. Fewer could miss a
    # short burn.
    samples_per_cycle: int = 256
    # That flight gives only a guess, so it is loose. Its root has been flown before, so its steps
    # are hardly limited.
    sampling_tolerance: float = 1e-9
    sampling_steps: int = 10**6
    most_samples: int = 2_000_000  # In one batch of those flights, to bound the memory.
    samples_per_arc: int = 65  # For the check of the sign of S. Fewer could miss a brief violation.
    most_burns: int = 256  # Each burn adds two unknowns, and two arcs to fly in turn.
    # A flight of under a revolution that seems to need more burns than this is chattering about a
    # singular arc, which no schedule solves.
    most_short_burns: int = 4
    most_on_one_thread: int = 64  # A batch of more members is flown on all the threads.


_SETTINGS = _SwitchTimeSettings()


class Scheduled(NamedTuple):
    """A root whose engine is on just where the switching function is negative."""

    x: np.ndarray  # The shooter's unknowns, without the edges.
    burns: np.ndarray  # The schedule: (burns, 2) values of s at which each starts and ends.


class Amended(NamedTuple):
    """What became of some schedules, by row."""

    lawful: dict[int, Scheduled]
    chattering: set[int]  # Those that were solved, and then needed more burns than are allowed.


def _throttle(problem: BoundaryValueProblem, s: Array, z: Array) -> Array:
    return problem.sample(s, z, flags_at(problem, s, z)).throttle


def _switching(problem: BoundaryValueProblem, s: Array, z: Array) -> Array:
    return problem.switches(s, z)[0]


def _at_edge(
    problem: BoundaryValueProblem, s: Array, z: Array
) -> tuple[Array, tuple[Array, Array], list[Array]]:
    """S, its derivatives in s and z, and the rates dz/ds with the engine off and on."""
    others = problem.switches(s, z)[1:] < 0
    rates = [problem.field(s, z, jnp.append(on, others)) for on in (0.0, 1.0)]
    return *jax.value_and_grad(_switching, (1, 2))(problem, s, z), rates


@compiled_once
def _forced_flights(shooter: Shooter) -> ChargedFlights:
    """An integrator that holds the engine on or off, whatever the sign of S.

    One more parameter, the last, is 1 for a burn and 0 for a coast. Any other events, such as the
    edge of a shadow, are located as usual.
    """
    original = shooter.system
    has_others = shooter.switch_count > 1
    system = System(
        lambda s, z, p, on: original.field(s, z, p[:-1], jnp.append(p[-1], on)),
        lambda s, z, p: original.switches(s, z, p[:-1])[1:] if has_others else jnp.zeros(0),
        lambda s, z, p: original.stops(s, z, p[:-1]),
        lambda s, z, p, *flags: original.jump(
            s, z, p[:-1], *(jnp.append(p[-1], on) for on in flags)
        ),
    )
    return ChargedFlights(system, shooter.size, shooter.layout.size + 1, shooter.backend, "carried")


def _at_samples(
    shooter: Shooter,
    function: Callable[[BoundaryValueProblem, Array, Array], Array],
    parameters: np.ndarray,
    s: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Evaluates `function` at the states `z` (members, samples, size) of some flights."""
    rows = np.repeat(parameters, z.shape[1], axis=0), np.broadcast_to(s, z.shape[:2]).ravel()
    return shooter.apply(function, *rows, z.reshape(-1, shooter.size)).reshape(z.shape[:2])


class _ScheduleBatch:
    """The equations of a batch of roots, its *members*, each with its own schedule.

    The schedules are padded to one length with empty burns at s = 1. Arcs with even numbers are
    coasts, and those with odd numbers are burns. A *point* of Newton's method holds the shooter's
    unknowns, and then each edge's shift from its first value, in multiples of `unit`.
    """

    def __init__(
        self,
        shooter: Shooter,
        parameters: np.ndarray,
        burns: list[np.ndarray],
        cycles: float,
        settings: NewtonSettings | None = None,
    ) -> None:
        self.shooter = shooter
        self.parameters = parameters
        self.settings = settings or presets.switch_times(cycles)
        self.unit = 1 / (1 + TWO_PI * cycles)  # The range of s for about one radian of orbit.
        most = max(map(len, burns))
        # Each length costs a compilation, so only powers of two are used.
        most = 2 ** math.ceil(math.log2(max(most, 2)))
        padded = [np.pad(b.ravel(), (0, 2 * (most - len(b))), constant_values=1) for b in burns]
        self.edges = np.array(padded)
        self.free = (self.edges > 0) & (self.edges < 1)  # An edge at 0 or 1 is not a switch.

    def edges_in(self, points: np.ndarray, members: np.ndarray | slice) -> np.ndarray:
        """The values of s at the edges, (members, edges), that these points stand for."""
        moved = self.unit * points[:, self.shooter.unknown_count :]
        return self.edges[members] + self.free[members] * moved

    def _fly(
        self,
        z: np.ndarray,
        members: np.ndarray | slice,
        arc: int,
        first: np.ndarray,
        s: np.ndarray,
        columns: int,
    ) -> Ensemble:
        """Flies the arc with the number `arc`, from the states `z` at `first` to the samples `s`.

        `columns` is the number of columns of the state transition matrix to integrate.
        """
        return _forced_flights(self.shooter)(
            z,
            np.column_stack([self.parameters[members], np.full(len(z), arc % 2)]),
            first,
            s,
            seeds=np.eye(columns, self.shooter.size),
            tolerance=self.settings.tolerance,
            max_steps=int(self.settings.max_steps) + s.shape[1],
            threads=None if len(z) > _SETTINGS.most_on_one_thread else 1,
        )

    def arcs(
        self,
        x: np.ndarray,
        edges: np.ndarray,
        shares: np.ndarray,
        until: np.ndarray | float = np.inf,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields s and the states for each arc in turn, at these `shares` of the arc's length.

        The last share must be 1, since the next arc starts there. No flight goes beyond `until`.
        """
        z = self.shooter.apply(start_and_tangents, self.parameters, x)[0]
        bounds = _arc_bounds(edges)
        for arc, (first, last) in enumerate(itertools.pairwise(np.minimum(bounds, until).T)):
            s = np.outer(first, 1 - shares) + np.outer(last, shares)
            states = self._fly(z, slice(None), arc, first, s, 0).states
            z = states[:, -1]
            yield s, states

    def _difference_burn_conditions(
        self, rows: np.ndarray, edges: np.ndarray, both_free: np.ndarray
    ) -> None:
        """Replaces the condition at the end of each burn by a divided difference, in place.

        As a burn shrinks, S(start) = 0 and S(end) = 0 become one equation, and the Jacobian becomes
        singular. This form has the same roots, and tends to dS/ds = 0 instead:

            (S(end) - S(start)) / length = 0

        `rows` is (members, edges, 1 + unknowns): each value, and then its gradient. Only burns
        whose edges are `both_free` are changed.
        """
        burn = np.arange(both_free.shape[1])
        start_column = self.shooter.unknown_count + 1 + 2 * burn
        length = np.where(both_free, (edges[:, 1::2] - edges[:, ::2]) / self.unit, 1.0)
        quotient = (rows[:, 1::2] - rows[:, ::2]) / length[..., None]
        # The length depends on the two edges too, which adds a term by the quotient rule.
        length_term = quotient[..., 0] / length
        quotient[:, burn, start_column] += length_term
        quotient[:, burn, start_column + 1] -= length_term
        rows[:, 1::2] = np.where(both_free[..., None], quotient, rows[:, 1::2])

    @np.errstate(all="ignore")
    def evaluate(self, points: np.ndarray, members: np.ndarray) -> Evaluation:
        """The problem's conditions and then one for each edge, with their Jacobian.

        The arcs are flown in turn, and the chain rule carries dz/d(points) across each arc and
        each edge. An edge that is not free has a row and a column of zeros.
        """
        shooter = self.shooter
        parameters, free = self.parameters[members], self.free[members]
        edges = self.edges_in(points, members)
        bounds = _arc_bounds(edges)
        identity = np.tile(np.eye(shooter.size), (len(points), 1, 1))
        problem = shooter.links.numbered
        unknowns = FirstOrder.of_unknowns(points)
        x = unknowns[: shooter.unknown_count]
        chain = ChainRule(shooter.links, parameters, unknowns)
        starts = problem.leg_starts(x, chain)
        status = np.zeros(len(points), int)
        edge_conditions = []
        # Beyond the last edge that any member has, every arc is empty.
        last_arc = min(int(np.sum(self.edges[members] < 1, axis=1).max()) + 1, edges.shape[1])
        z = starts[0]
        for arc in range(last_arc + 1):
            first, last = bounds[:, arc], bounds[:, arc + 1, None]
            flown = self._fly(z.value, members, arc, first, last, shooter.size)
            z = z.through(flown.states[:, 0], flown.tangents[:, 0].mT)
            status = np.where(status, status, flight_status(flown.status, shooter.limit_statuses))
            if arc == last_arc:
                break
            # S and the next arc's start are both functions of z and of this arc's last edge.
            value, (by_s, by_z), rates = shooter.apply(_at_edge, parameters, edges[:, arc], z.value)
            before, after = rates[arc % 2], rates[1 - arc % 2]
            is_free = free[:, arc, None]
            inputs = joined(z, unknowns[shooter.unknown_count + arc :][:1])
            gradient = np.column_stack([by_z, self.unit * (by_s + np.sum(by_z * before, axis=1))])
            edge_conditions.append(
                inputs.through(is_free * value[:, None], (is_free * gradient)[:, None])
            )
            # A later edge gives z more of the old rate, and less of the new one.
            by_edge = self.unit * is_free * (before - after)
            z = inputs.through(z.value, np.dstack([identity, by_edge]))
        end_conditions = problem.leg_conditions(x, starts, [z], chain).values()
        residual = chain.join(*end_conditions, *edge_conditions)
        rows = np.dstack([residual.value, residual.jacobian])  # Each value, then its gradient.
        rows = np.pad(rows, ((0, 0), (0, edges.shape[1] - last_arc), (0, 0)))
        both_free = free[:, ::2] & free[:, 1::2]
        self._difference_burn_conditions(rows[:, shooter.residual_count :], edges, both_free)
        return Evaluation(rows[..., 0], rows[..., 1:], status)

    def switching_histories(self, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Samples every arc, and returns s and S stacked, each (members, arcs, samples)."""
        arcs = [
            (s, _at_samples(self.shooter, _switching, self.parameters, s, states))
            for s, states in self.arcs(x, edges, np.linspace(0, 1, _SETTINGS.samples_per_arc))
        ]
        return np.stack(arcs, axis=2)


def _arc_bounds(edges: np.ndarray) -> np.ndarray:
    """The edges with 0 before them and 1 after, so that arc k lies between columns k and k + 1."""
    return np.pad(edges, ((0, 0), (1, 1)), constant_values=(0, 1))


def _throttles(
    shooter: Shooter, x: np.ndarray, parameters: np.ndarray, cycles: float
) -> Iterator[np.ndarray]:
    """Yields the throttle of each root in `x`, at these `parameters`, sampled evenly in s."""
    s = np.linspace(0, 1, _SETTINGS.samples_per_cycle * math.ceil(cycles + 0.5))
    starts = shooter.apply(start_and_tangents, parameters, x)[0]
    for rows in chunks(len(x), _SETTINGS.most_samples // s.size + 1):
        flown = shooter.flights(
            starts[rows],
            parameters[rows],
            0.0,
            s,
            seeds=starts[:0],
            tolerance=_SETTINGS.sampling_tolerance,
            max_steps=_SETTINGS.sampling_steps,
        )
        yield from _at_samples(shooter, _throttle, parameters[rows], s, flown.states)


def applies_to(shooter: Shooter, cycles: float) -> bool:
    """Whether the problem has one segment, has a switch, and allows two burns in each cycle."""
    return shooter.segments == 1 and shooter.switch_count > 0 and 2 * cycles <= _SETTINGS.most_burns


def through_schedules(
    shooter: Shooter,
    roots: np.ndarray,
    smoothed: np.ndarray,
    exact: np.ndarray,
    cycles: float,
    deadline: float = math.inf,
    reading: schedules.Reading = schedules.USUAL,
) -> dict[int, Scheduled]:
    """Goes from smoothed roots straight to bang-bang ones, by guessing their schedules.

    `roots` solve the problems whose rows of parameters are `smoothed`. The result holds roots for
    the rows `exact`. Its keys are the indices of the rows that succeeded.
    """
    throttles = _throttles(shooter, roots, smoothed, cycles)
    burns = dict(enumerate(schedules.from_throttle(throttle, reading) for throttle in throttles))
    return _solve_and_amend(shooter, roots, burns, exact, cycles, deadline).lawful


def through_every_reading(
    shooter: Shooter,
    roots: np.ndarray,
    smoothed: np.ndarray,
    exact: np.ndarray,
    cycles: float,
    deadline: float,
) -> Amended:
    """As `through_schedules`, for short flights whose `roots` have almost no smoothing left.

    All the readings of each throttle are solved in one batch. Both parts of the result name rows of
    `roots`.
    """
    owners: list[int] = []
    burns: list[np.ndarray] = []
    for row, throttle in enumerate(_throttles(shooter, roots, smoothed, cycles)):
        read = (schedules.from_throttle(throttle, reading) for reading in schedules.ALL_READINGS)
        distinct = {schedule.tobytes(): schedule for schedule in read}
        owners += [row] * len(distinct)
        burns += distinct.values()
    tries = roots[owners], dict(enumerate(burns)), exact[owners]
    lawful, chattering = _solve_and_amend(shooter, *tries, cycles, deadline, np.array(owners))
    # Where several readings of one root succeeded, the first is kept.
    by_owner = {owners[row]: root for row, root in reversed(lawful.items())}
    return Amended(by_owner, {owners[row] for row in chattering})


def with_shorter_burns(
    shooter: Shooter,
    roots: np.ndarray,
    levels: np.ndarray,
    lengths: np.ndarray,
    cycles: float,
    deadline: float,
) -> list[Scheduled]:
    """Carries bang-bang roots through a sequence of problems, such as ever stronger engines.

    `levels` has a row of parameters for each problem, and `roots` solve the first. `lengths` holds
    the relative length that the burns are expected to have at each level, by which each schedule
    is scaled to guess the next. Returns the roots that reach the last level.
    """
    first = np.tile(levels[0], (len(roots), 1))
    first_burns = map(schedules.from_throttle, _throttles(shooter, roots, first, cycles))
    lawful = list(map(Scheduled, roots, first_burns))
    for parameters, factor in zip(levels[1:], lengths[1:] / lengths[:-1], strict=True):
        x = np.reshape([root.x for root in lawful], (-1, shooter.unknown_count))
        burns = dict(enumerate(schedules.scaled(root.burns, factor) for root in lawful))
        exact = np.tile(parameters, (len(x), 1))
        lawful = list(_solve_and_amend(shooter, x, burns, exact, cycles, deadline).lawful.values())
    return lawful


def _solve_and_amend(
    shooter: Shooter,
    roots: np.ndarray,
    burns: dict[int, np.ndarray],
    exact: np.ndarray,
    cycles: float,
    deadline: float,
    owners: np.ndarray | None = None,
) -> Amended:
    """Solves for each schedule in `burns`, and edits it until it obeys the switching law.

    The keys of `burns`, and of the result, are rows of `roots` and of the parameters `exact`. A
    member is dropped if its solve fails and leaves no burn or coast to remove.

    `owners` is given by `through_every_reading` alone. Members with the same owner then stop at the
    first success. Their burns may be so faint that the solves must be exact to rounding, and a
    solve that fails for lack of such a burn is amended too.
    """
    is_faint = owners is not None
    owners = np.arange(len(roots)) if owners is None else owners
    most_burns = _SETTINGS.most_short_burns if is_faint else _SETTINGS.most_burns
    settings = (presets.faint_switch_times if is_faint else presets.switch_times)(cycles)
    x = roots.copy()
    unknown_count = shooter.unknown_count
    lawful: dict[int, Scheduled] = {}
    chattering: set[int] = set()
    for _ in range(_SETTINGS.rounds):
        finished = set(owners[list(lawful)])
        live = [m for m, each in burns.items() if 0 < len(each) <= most_burns]
        live = [m for m in live if owners[m] not in finished]
        if not live or must_stop(deadline):
            break
        batch = _ScheduleBatch(shooter, exact[live], [burns[m] for m in live], cycles, settings)
        solved = find_roots(
            batch.evaluate,
            np.column_stack([x[live], np.zeros_like(batch.edges)]),
            shooter.residual_count + batch.edges.shape[1],
            batch.settings,
            deadline,
        )
        x[live] = solved.x[:, :unknown_count]
        edges = batch.edges_in(solved.x, slice(None))
        s, switching = batch.switching_histories(x[live], edges)
        tried = burns
        burns = {}  # The schedules for the next round.
        for row, member in enumerate(live):
            count = len(tried[member])
            schedule = edges[row, : 2 * count].reshape(-1, 2)
            arcs = slice(2 * count + 1)
            tidy = schedules.tidied(schedule)
            if not np.array_equal(tidy, schedule):
                burns[member] = tidy
            elif solved.converged[row] or is_faint:
                mended = schedules.amended(schedule, s[row, arcs], switching[row, arcs])
                if mended is not None:
                    burns[member] = mended
                    if solved.converged[row] and len(mended) > most_burns:
                        chattering.add(member)
                elif solved.converged[row]:
                    lawful[member] = Scheduled(x[member], schedule)
    return Amended(lawful, chattering)


def _states_at(
    shooter: Shooter, root: Scheduled, parameters: np.ndarray, cycles: float, s: np.ndarray
) -> np.ndarray:
    """The states (len(s), size) of one root at these values of s, flown on its schedule."""
    batch = _ScheduleBatch(shooter, np.tile(parameters, (s.size, 1)), [root.burns] * s.size, cycles)
    *_, (_, last) = batch.arcs(np.tile(root.x, (s.size, 1)), batch.edges, np.ones(1), s[:, None])
    return last[:, 0]


def cost_of(shooter: Shooter, root: Scheduled, parameters: np.ndarray, cycles: float) -> float:
    """The cost of one root, flown on its schedule."""
    end = _states_at(shooter, root, parameters, cycles, np.ones(1))
    return float(shooter.apply(judge, parameters, root.x[None], end)[0].cost[0])


def segment_starts(
    shooter: Shooter, root: Scheduled, parameters: np.ndarray, cycles: float, count: int
) -> np.ndarray:
    """The unknowns of the same root for multiple shooting in `count` equal segments."""
    return np.append(
        root.x, _states_at(shooter, root, parameters, cycles, np.arange(1, count) / count)
    )
