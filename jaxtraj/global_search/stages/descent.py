"""Moves a mission's dates and link parameters downhill in the cost, by the proximal point method.

The necessary conditions include dJ/dq = 0 for each date q, and for each parameter q of a *link* (a
waypoint or an end), where J is the optimal cost at fixed q. Newton's method alone meets them at a
maximum or a saddle as readily as at a minimum. So each step here adds a proximal term to the cost,
with a weight k, anchored at the last values q0 (Parikh and Boyd 2014):

    minimise  J(q) + k |q - q0|^2 / 2.

That changes only the rows of the shooting residual that hold the slopes. They become

    (dJ/dq + k (q - q0)) / (1 + k) = 0,

where the divisor keeps them of order one for any k. Each step is thus a nearby root of nearly the
same conditions, at q = q0 - (dJ/dq) / k. The weight falls after a success and rises after a
failure. A huge weight holds q at q0, and leaves legs that can be solved one by one.

The stages for bounded dates and for tours use this module. All values are scaled. A row of
`parameters` holds the numbers of one problem, and a *member* is a problem's index in the batch.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...conditions.leg import Leg
from ...conditions.mission import Mission, Name
from ...effort import must_stop
from ...problems.bounds import Bounds
from ...problems.relative import ExcessSpeed
from ...solvers import presets
from ...solvers.newton import Evaluation, NewtonSettings, Roots, find_roots
from ..appraisal import appraise
from ..batch import ProblemBatch


class _DescentSettings(NamedTuple):
    rigid_weight: float = 1e12  # A proximal weight that holds q where it is.
    # The first weight is chosen so that the q with the steepest slope moves about this far.
    first_move: float = 0.08
    # The factors on the weight after a success. A smaller one lengthens the steps sooner. A
    # sensitive root moves only by short steps, and so has the second.
    easing: float = 0.4
    sensitive_easing: float = 0.65
    stiffening: float = 3.0  # The factor after a failure. A larger one shortens the retry more.
    stuck_weight: float = 1e4  # A root whose weight reaches this barely moves, and is given up.
    settled_slope: float = 2e-3  # From a slope this small, Newton's method needs no proximal term.
    # A step succeeds even if the cost rises by this share. The cost that is reported leaves out the
    # barrier that smooths the throttle, so it is not quite the one that is minimised.
    cost_slack: float = 3e-3
    most_steps: int = 30  # The usual limit on the steps of one descent, failed ones included.
    # Two roots count as one if their dates are this close, and their costs within this share.
    same_dates: float = 1e-2
    same_cost: float = 1e-2


_SETTINGS = _DescentSettings()


class DescentRoots(NamedTuple):
    """Roots that are descending. Each field has a row for each root."""

    x: np.ndarray  # The unknowns.
    parameters: np.ndarray
    members: np.ndarray
    cost: np.ndarray  # Infinite where there is no root.
    weight: np.ndarray  # The proximal weight for the next step, or 0 once the root has settled.

    @property
    def moving(self) -> np.ndarray:
        """A mask of the roots that have neither settled nor become stuck."""
        return (self.weight > 0) & (self.weight < _SETTINGS.stuck_weight)

    def take(self, rows: np.ndarray) -> "DescentRoots":
        return DescentRoots(*(field[rows] for field in self))

    def joined(self, *others: "DescentRoots") -> "DescentRoots":
        return DescentRoots(*map(np.concatenate, zip(self, *others, strict=True)))


def _slopes(mission: Mission[Leg], rows: dict[Name, np.ndarray]) -> Iterator[tuple[int, int, int]]:
    """Yields (row, column, sign) for each q, where q = x[column] and dJ/dq = sign * residual[row].

    The dates come first, then the waypoints' parameters, then a tour's bounded excess velocities at
    its ends. `rows` gives the rows of each named group of conditions.
    """
    assert mission.calendar is not None
    columns = mission.named(np.arange(mission.own_count))
    last = len(mission.links) - 1
    dates = slice(sum(mission.calendar.free))
    groups = [(rows["dates", 0][dates], columns["dates", 0][dates], 1)]
    if mission.visits:
        groups += [(rows["numbers", link], columns["numbers", link], 1) for link in range(1, last)]
        # An end's excess velocity is its last three parameters. The arrival has one more row after
        # theirs, which is the condition on the mass.
        for end, end_rows, link, sign in (
            (mission.departure, rows["departure", 0], 0, 1),
            (mission.arrival, rows["arrival", last][:-1], last, -1),
        ):
            if isinstance(end, ExcessSpeed) and isinstance(end.speed, Bounds):
                groups.append((end_rows[-3:], columns["numbers", link][-3:], sign))
    for group_rows, group_columns, sign in groups:
        yield from zip(group_rows, group_columns, itertools.repeat(sign))


class ProximalDescent:
    """The descent for one batch of missions. A caller runs `held`, then `downhill`, then `best`.

    Set `exact` for roots that are too sensitive for flights at a loose tolerance.
    """

    def __init__(self, batch: ProblemBatch, deadline: float, *, exact: bool = False) -> None:
        self.batch = batch
        self.deadline = deadline
        uncut = batch.cut(1).shooter  # The same problem, without multiple shooting.
        # A mission in which each number is replaced by its own column in a row of parameters.
        self.places = uncut.layout.build(np.arange(uncut.layout.size))
        slopes = np.array(list(_slopes(self.places, uncut.rows)), int).reshape(-1, 3)
        self._rows, self._columns, self._signs = slopes.T
        self._date_columns = self._columns[: sum(self.places.calendar.free)]
        self.settings = presets.descent_step(batch.cycles, exact=exact)
        self._start_settings = presets.descent_start(batch.cycles, exact=exact)
        self._easing = _SETTINGS.sensitive_easing if exact else _SETTINGS.easing

    def anchored(self, roots: DescentRoots, weight: np.ndarray | float) -> np.ndarray:
        """Returns rows for `solve`: each root's parameters, then its q as q0, then the weight k."""
        weight = np.broadcast_to(weight, len(roots.x))
        return np.column_stack([roots.parameters, roots.x[:, self._columns], weight])

    def solve(
        self, guesses: np.ndarray, anchored: np.ndarray, settings: NewtonSettings, deadline: float
    ) -> Roots:
        """Solves the conditions with the proximal term.

        The signature is that of `Shooter.solve`, so that continuation can drive this class too.
        """
        shooter = self.batch.shooter
        rows, columns = self._rows, self._columns
        parameters, anchors, weight = np.split(anchored, [shooter.layout.size, -1], axis=1)

        def with_proximal_term(plain: Evaluation, x: np.ndarray, members: np.ndarray) -> Evaluation:
            residual, jacobian = np.array(plain.residual), np.array(plain.jacobian)
            share = 1 / (1 + weight[members])  # So 1 - share is k / (1 + k).
            residual[:, rows] *= share * self._signs
            residual[:, rows] += (1 - share) * (x[:, columns] - anchors[members])
            jacobian[:, rows] *= (share * self._signs)[..., None]
            jacobian[:, rows, columns] += 1 - share
            return Evaluation(residual, jacobian, plain.status)

        evaluate = shooter.evaluator(parameters, len(guesses), settings, altered=with_proximal_term)
        with np.errstate(invalid="ignore"):
            return find_roots(evaluate, guesses, shooter.residual_count, settings, deadline)

    def _step(
        self, roots: DescentRoots, weight: np.ndarray | float, settings: NewtonSettings
    ) -> DescentRoots:
        """Takes one proximal step from `roots`, and returns the new unknowns and costs."""
        solved = self.solve(roots.x, self.anchored(roots, weight), settings, self.deadline)
        cost = appraise(self.batch.shooter, solved, roots.parameters, settings).cost
        return roots._replace(x=solved.x, cost=cost)

    def held(
        self, members: np.ndarray, guesses: np.ndarray, parameters: np.ndarray | None = None
    ) -> DescentRoots:
        """Solves with q held as guessed. Returns the roots found, each with its first weight.

        `parameters` are by default those of each guess's member of the batch.
        """
        parameters = self.batch.rows[members] if parameters is None else parameters
        roots = DescentRoots(guesses, parameters, members, *np.zeros((2, len(guesses))))
        roots = self._step(roots, _SETTINGS.rigid_weight, self._start_settings)
        roots = roots.take(np.isfinite(roots.cost))
        residual = self.batch.shooter.evaluate(roots.x, roots.parameters, self.settings).residual
        steepest = np.abs(residual[:, self._rows]).max(axis=1, initial=0.0)
        return roots._replace(weight=steepest / _SETTINGS.first_move)

    def downhill(self, roots: DescentRoots, steps: int = _SETTINGS.most_steps) -> DescentRoots:
        """Returns the roots after up to `steps` proximal steps. A failed step is not kept."""
        roots = roots.take(np.arange(len(roots.x)))  # A copy, which is then changed in place.
        for _ in range(steps):
            live = np.flatnonzero(roots.moving)
            if not live.size or must_stop(self.deadline):
                break
            old = roots.take(live)
            new = self._step(old, old.weight, self.settings)
            better = new.cost < old.cost + _SETTINGS.cost_slack * np.abs(old.cost)
            # At the new root, |dJ/dq| = k |q - q0|.
            slope = old.weight * np.abs(new.x - old.x)[:, self._columns].max(axis=1, initial=0)
            roots.x[live[better]] = new.x[better]
            roots.cost[live[better]] = new.cost[better]
            easing = np.where(slope > _SETTINGS.settled_slope, self._easing, 0.0)
            roots.weight[live] *= np.where(better, easing, _SETTINGS.stiffening)
        return roots

    def best(self, roots: DescentRoots, count: float, apart: float = 0.0) -> DescentRoots:
        """Returns the `count` cheapest distinct roots of each member. The count is rounded up.

        A root is left out if it repeats a better one, in its dates and its cost. If `apart` is
        given, it is left out whenever its dates are within `apart` of a better one's.
        """
        calendar = self.places.calendar
        free = list(calendar.free)
        bounds = (roots.parameters[:, columns[free]] for columns in (calendar.low, calendar.high))
        dates = np.clip(roots.x[:, self._date_columns], *bounds)
        radius = max(apart, _SETTINGS.same_dates)
        kept = []
        for member in np.unique(roots.members):
            left = np.flatnonzero((roots.members == member) & np.isfinite(roots.cost))
            left = left[np.argsort(roots.cost[left], kind="stable")]
            for _ in range(math.ceil(count)):
                if not left.size:
                    break
                cheapest = left[0]
                kept.append(cheapest)
                repeats = np.all(np.abs(dates[left] - dates[cheapest]) <= radius, axis=1)
                if not (apart and dates.size):
                    cost = roots.cost[cheapest]
                    repeats &= roots.cost[left] <= cost + _SETTINGS.same_cost * np.abs(cost)
                left = left[~repeats]
        return roots.take(np.array(kept, int))
