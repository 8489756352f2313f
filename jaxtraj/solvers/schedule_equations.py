"""The shooting equations with the engine's switch times among the unknowns.

Where burns are short, the switching function S barely dips below zero, and the slightest change of
costate makes or destroys a burn. With the times given, the residual is smooth and nearly linear.
So the unknowns x are joined by the *edges* s_k at which the engine switches, and each edge adds a
condition (Chuang, Goodson and Ledsinger 1996, section II.2.2):

    R(x, z(1)) = 0             the problem's own conditions
    S(s_k, z(s_k)) = 0         for each edge inside the flight

Here z holds the state and costates, and is integrated, or *flown*, from s = 0 to 1. With f = dz/ds
just before and just after edge k, the derivatives in that edge are

    dS/ds_k = S_s + S_z . f_before          dz(after the edge)/ds_k = f_before - f_after

Each leg of a tour has its own *schedule*, or list of burns, whose edges run from 0 to 1 along that
leg. `switch_times.py` solves these equations. The problem's first event function must be S.
`cycles` is about how many revolutions a flight makes.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import Ensemble, System

from ..backends.base import ChargedFlights, flight_status
from ..backends.caches import compiled_once
from ..conditions.boundary_value import BoundaryValueProblem
from ..units import TWO_PI
from . import presets
from .blocks import ChainRule, FirstOrder, joined
from .newton import Evaluation, NewtonSettings
from .shooting import Shooter

Schedules = Sequence[
    np.ndarray
]  # For each leg, the (burns, 2) edges at which each starts and ends.


class _EquationSettings(NamedTuple):
    samples_per_arc: int = 65  # For the check of the sign of S. Fewer could miss a brief violation.
    most_on_one_thread: int = 64  # A batch of more flights is flown on all the threads.


_SETTINGS = _EquationSettings()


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


def at_samples(
    shooter: Shooter,
    function: Callable[[BoundaryValueProblem, Array, Array], Array],
    parameters: np.ndarray,
    s: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Evaluates `function` at the states `z` (members, samples, size) of some flights."""
    rows = np.repeat(parameters, z.shape[1], axis=0), np.broadcast_to(s, z.shape[:2]).ravel()
    return shooter.apply(function, *rows, z.reshape(-1, shooter.size)).reshape(z.shape[:2])


class ScheduleBatch:
    """The equations of a batch of roots, its *members*, each with its own schedules.

    The schedules are padded to one length with empty burns at the end of the leg. Arcs with even
    numbers are coasts, and those with odd numbers are burns. A *point* of Newton's method holds the
    shooter's unknowns, and then each edge's shift from its first value, in multiples of `unit`.
    All the legs of all the members are flown together, and so arrays have a row for each *leg*.
    """

    def __init__(
        self,
        shooter: Shooter,
        parameters: np.ndarray,
        burns: Sequence[Schedules],
        cycles: float,
        settings: NewtonSettings | None = None,
    ) -> None:
        self.shooter = shooter
        self.parameters = parameters
        self.settings = settings or presets.switch_times(cycles)
        self.unit = 1 / (1 + TWO_PI * cycles)  # The range of s for about one radian of orbit.
        self._leg_unit = self.unit * shooter.segments  # The same, as a share of a leg.
        of_legs = [schedule for member in burns for schedule in member]
        # Each length costs a compilation, so only powers of two are used.
        most = 2 ** math.ceil(math.log2(max(*map(len, of_legs), 2)))
        padded = [np.pad(b.ravel(), (0, 2 * (most - len(b))), constant_values=1) for b in of_legs]
        self.edges = np.reshape(padded, (len(burns), shooter.segments, -1))
        self.free = (self.edges > 0) & (self.edges < 1)  # An edge at 0 or 1 is not a switch.
        self.edge_count = self.edges[0].size

    def edges_in(self, points: np.ndarray, members: np.ndarray | slice) -> np.ndarray:
        """The edges, (members, legs, edges), that these points stand for."""
        shifts = points[:, self.shooter.unknown_count :].reshape(-1, *self.edges.shape[1:])
        return self.edges[members] + self.free[members] * self._leg_unit * shifts

    def _by_leg(self, members: np.ndarray | slice) -> np.ndarray:
        """The parameters of these members, with a row for each leg."""
        return np.repeat(self.parameters[members], self.shooter.segments, axis=0)

    def _in_s(self, shares: np.ndarray) -> np.ndarray:
        """Turns `shares` of their lengths, with a row for each leg, into values of s."""
        legs = self.shooter.segments
        return (np.arange(len(shares))[:, None] % legs + shares) / legs

    def _fly(
        self,
        z: np.ndarray,
        parameters: np.ndarray,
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
            np.column_stack([parameters, np.full(len(z), arc % 2)]),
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
        """Yields places along each leg and the states there, at these `shares` of each arc in turn.

        The last share must be 1, since the next arc starts there. No flight goes beyond the share
        `until` of its leg.
        """
        parameters = self._by_leg(slice(None))
        z = self.shooter.starts(x, self.parameters).reshape(len(parameters), -1)
        bounds = np.minimum(_arc_bounds(edges.reshape(len(z), -1)), until)
        for arc, (first, last) in enumerate(itertools.pairwise(bounds.T)):
            places = np.outer(first, 1 - shares) + np.outer(last, shares)
            start = self._in_s(first[:, None])[:, 0]
            states = self._fly(z, parameters, arc, start, self._in_s(places), 0).states
            z = states[:, -1]
            yield places, states

    def _difference_burn_conditions(
        self, rows: np.ndarray, edges: np.ndarray, both_free: np.ndarray
    ) -> None:
        """Replaces the condition at the end of each burn by a divided difference, in place.

        As a burn shrinks, S(start) = 0 and S(end) = 0 become one equation, and the Jacobian becomes
        singular. This form has the same roots, and tends to dS/ds = 0 instead:

            (S(end) - S(start)) / length = 0

        `rows` is (legs, edges, 1 + size + edges): each value, and then its gradient. Only burns
        whose edges are `both_free` are changed.
        """
        burn = np.arange(both_free.shape[1])
        start_column = self.shooter.size + 1 + 2 * burn
        length = np.where(both_free, (edges[:, 1::2] - edges[:, ::2]) / self._leg_unit, 1.0)
        quotient = (rows[:, 1::2] - rows[:, ::2]) / length[..., None]
        # The length depends on the two edges too, which adds a term by the quotient rule.
        length_term = quotient[..., 0] / length
        quotient[:, burn, start_column] += length_term
        quotient[:, burn, start_column + 1] -= length_term
        rows[:, 1::2] = np.where(both_free[..., None], quotient, rows[:, 1::2])

    def _along_legs(
        self, starts: np.ndarray, members: np.ndarray, edges: np.ndarray
    ) -> tuple[FirstOrder, np.ndarray]:
        """Returns each leg's last z and then a condition for each edge, and the flights' statuses.

        The Jacobian is in the leg's first z, which is a row of `starts`, and in its edges' shifts.
        The arcs are flown in turn, and the chain rule carries it across each arc and each edge. An
        edge that is not free has a row and a column of zeros.
        """
        shooter, size = self.shooter, self.shooter.size
        parameters, free = self._by_leg(members), self.free[members].reshape(edges.shape)
        bounds = self._in_s(_arc_bounds(edges))
        identity = np.tile(np.eye(size), (len(starts), 1, 1))
        given = FirstOrder.of_unknowns(np.hstack([starts, edges]))
        status = np.zeros(len(starts), int)
        edge_conditions = []
        # Beyond the last edge that any leg has, every arc is empty.
        last_arc = min(int(np.sum(self.edges[members] < 1, axis=2).max()) + 1, edges.shape[1])
        z = given[:size]
        for arc in range(last_arc + 1):
            first, last = bounds[:, arc], bounds[:, arc + 1]
            flown = self._fly(z.value, parameters, arc, first, last[:, None], size)
            z = z.through(flown.states[:, 0], flown.tangents[:, 0].mT)
            status = np.where(status, status, flight_status(flown.status, shooter.limit_statuses))
            if arc == last_arc:
                break
            # S and the next arc's start are both functions of z and of this arc's last edge.
            value, (by_s, by_z), rates = shooter.apply(_at_edge, parameters, last, z.value)
            before, after = rates[arc % 2], rates[1 - arc % 2]
            is_free = free[:, arc, None]
            inputs = joined(z, given[size + arc :][:1])
            gradient = np.column_stack([by_z, self.unit * (by_s + np.sum(by_z * before, axis=1))])
            edge_conditions.append(
                inputs.through(is_free * value[:, None], (is_free * gradient)[:, None])
            )
            # A later edge gives z more of the old rate, and less of the new one.
            by_edge = self.unit * is_free * (before - after)
            z = inputs.through(z.value, np.dstack([identity, by_edge]))
        both = joined(z, *edge_conditions)
        rows = np.dstack([both.value, both.jacobian])  # Each value, then its gradient.
        rows = np.pad(rows, ((0, 0), (0, edges.shape[1] - last_arc), (0, 0)))
        self._difference_burn_conditions(rows[:, size:], edges, free[:, ::2] & free[:, 1::2])
        return FirstOrder(rows[..., 0], rows[..., 1:]), status

    @np.errstate(all="ignore")
    def evaluate(self, points: np.ndarray, members: np.ndarray) -> Evaluation:
        """The problem's conditions and then one for each edge, with their Jacobian."""
        shooter, problem = self.shooter, self.shooter.links.numbered
        legs, width = self.edges.shape[1:]
        unknowns = shooter.links.unknowns(points)
        x, shifts = unknowns[: shooter.unknown_count], unknowns[shooter.unknown_count :]
        chain = ChainRule(shooter.links, self.parameters[members], unknowns)
        starts = problem.leg_starts(x, chain)
        first = np.stack([start.value for start in starts], axis=1).reshape(-1, shooter.size)
        edges = self.edges_in(points, members).reshape(-1, width)
        flown, status = self._along_legs(first, members, edges)
        ends, edge_conditions = [], []
        for leg, start in enumerate(starts):
            inputs = joined(start, shifts[leg * width : (leg + 1) * width])
            both = inputs.through(flown.value[leg::legs], flown.jacobian[leg::legs])
            ends.append(both[: shooter.size])
            edge_conditions.append(both[shooter.size :])
        end_conditions = problem.leg_conditions(x, starts, ends, chain).values()
        residual = chain.in_full(*end_conditions, *edge_conditions)
        return residual.evaluation(status.reshape(-1, legs).max(axis=1))

    def switching_histories(self, x: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Samples every arc, and stacks the places and S, each (members, legs, arcs, samples)."""
        shooter, parameters = self.shooter, self._by_leg(slice(None))
        arcs = [
            (places, at_samples(shooter, _switching, parameters, self._in_s(places), states))
            for places, states in self.arcs(x, edges, np.linspace(0, 1, _SETTINGS.samples_per_arc))
        ]
        return np.stack(arcs, axis=2).reshape(2, *edges.shape[:2], len(arcs), -1)


def _arc_bounds(edges: np.ndarray) -> np.ndarray:
    """The edges with 0 before them and 1 after, so that arc k lies between columns k and k + 1."""
    return np.pad(edges, ((0, 0), (1, 1)), constant_values=(0, 1))
