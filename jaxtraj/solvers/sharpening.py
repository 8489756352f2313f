"""*Sharpening*: the homotopy from roots of a smoothed problem to the exact, bang-bang control.

Newton's method finds a bang-bang throttle u only from very near. So a search first adds to the cost
rate a logarithmic barrier of weight eps, the *smoothing* (Bertrand and Epenoy 2002). For a thrust
T and a switching function S, least fuel then has

    L = T (u - eps ln(u (1 - u))),    u = 1/2 - S / (2 (2 eps + sqrt(S^2 + 4 eps^2)))

As eps goes to 0, u goes to 1 where S < 0 and to 0 where S > 0. `sharpen` follows each root along

    eps(f) = goal + (1 - f) (eps(0) - goal),    as the fraction f goes from 0 to 1

It uses a quadratic predictor, and reduces the *remaining* share 1 - f geometrically. Where that
stalls, it has three remedies, which are this project's own: it shoots with the switch times as
unknowns, it leaps over a *fold* at which the curve of roots turns back, and at last it descends
through fixed levels of smoothing.

Arrays have a row for each root. `parameters` are a problem's numbers as a flat vector, and `cycles`
is about how many revolutions a trajectory makes.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..effort import must_stop
from ..status import Status
from . import presets
from .continuation import (
    ARCLENGTH,
    StepControl,
    along_parabolas,
    arclength,
    start_at,
    straight_path,
    trace,
)
from .newton import NewtonSettings, Roots
from .rows import put, put_good, take
from .shooting import Shooter
from .switch_times import Scheduled, applies_to, through_schedules


class _HomotopySettings(NamedTuple):
    # Steps are shares of the remaining smoothing. Whenever they have grown to the largest share,
    # the next one tries the goal itself.
    steps: StepControl = StepControl(
        first=0.55, least=1e-3, largest=0.92, factors=(2.0, 1.2, 0.4), left=1e-9, ends=True
    )
    # The steps of continuation in each round. The remedies are tried between rounds, so shorter
    # rounds would turn to them sooner.
    rounds: tuple[int, ...] = (12, 14, 14, 14, 20, 20)
    # Within one revolution, this many rounds cost less than shooting on switch times does.
    cheap_rounds: int = 2
    # Switch times are tried again once the smoothing is under this share of that at the last try.
    # With a larger share, the throttle would more often give the schedule that has just failed.
    retry_share: float = 0.3
    # A step under this share of the remaining smoothing suggests a fold.
    fold_step: float = 0.12
    # A leap over a fold cuts the remaining smoothing to this share. A longer leap clears a wider
    # fold, but starts further from its root.
    leap_share: float = 0.25
    step_after_leap: float = 0.2  # A share of what then remains. The new branch has no secant yet.
    # The descent through levels is slow, so it takes at most this many roots of each problem.
    most_patient: int = 8
    # A short trajectory whose remaining share is below this has most levels behind it, and
    # descends from where it stopped.
    deep_share: float = 3e-4
    # The residual norms within which a root goes on from a smoothed level, and from the exact one.
    # Larger ones would spend more solves on roots that are lost.
    near_smoothed: float = 0.03
    near_exact: float = 1e-4
    part_way_share: float = 1e-3  # The least share of the smoothing for `Sharpened.part_way_x`.
    lowest_level: float = 1e-12  # A lower smoothing is lost in the rounding of a flight.
    same_stall: float = 0.02  # Residuals within this share of each other are taken to be the same.
    # `round_folds` aims at this share of the smoothing. On the way it may turn back as far as
    # f = -4, where the smoothing is 4.6 times the first.
    beyond_folds: float = 0.1
    fold_steps: StepControl = ARCLENGTH._replace(most=120, lowest_fraction=-4.0)


_SETTINGS = _HomotopySettings()
# The levels of the descent, as shares of the first smoothing: two for each factor of ten.
PATIENT_SHARES = np.logspace(0, -7, 15)


class Sharpened(NamedTuple):
    """What `sharpen` made of each root."""

    roots: Roots  # At the goal. A row that failed keeps its first unknowns.
    # The roots that were found with their switch times, by row. Some are too sensitive to polish
    # in one segment, and so have not converged in `roots`.
    scheduled: dict[int, Scheduled]
    # The least smoothed root that each row reached short of the goal, and its problem.
    last_x: np.ndarray
    last_parameters: np.ndarray
    # The last root that still had a fair share of the smoothing, and so is easier to verify.
    part_way_x: np.ndarray
    part_way_smoothing: np.ndarray


def ranks_within(owners: np.ndarray) -> np.ndarray:
    """For each row, how many rows before it have the same owner."""
    order = np.argsort(owners, kind="stable")
    return (np.arange(order.size) - np.searchsorted(owners[order], owners[order]))[order.argsort()]


def by_levels(
    shooter: Shooter,
    x: np.ndarray,
    smoothed: np.ndarray,
    exact: np.ndarray,
    shares: Iterable[float],
    settings: NewtonSettings,
    deadline: float = math.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Solves at each of these `shares` of the smoothing in turn, and then with none of it.

    `smoothed` and `exact` hold the parameters of each row of `x` at the shares 1 and 0. A level
    need only come near its root, so this passes where continuation cannot. Returns the indices of
    the rows that ended near an exact root, and their unknowns.
    """
    rows = np.arange(len(x))
    if np.array_equal(exact, smoothed):
        shares = ()
    highest = np.max(shooter.smoothing_of(smoothed), initial=0.0)
    shares = [share for share in shares if share * highest >= _SETTINGS.lowest_level]
    last_residual = np.full(len(x), np.nan)
    for share in (*shares, 0.0):
        roots = shooter.solve(x, (exact + share * (smoothed - exact))[rows], settings, deadline)
        near = roots.residual <= (_SETTINGS.near_smoothed if share else _SETTINGS.near_exact)
        # Where two levels stall alike, the smoothing is not what keeps the residual from zero.
        alike = np.isclose(roots.residual, last_residual, rtol=_SETTINGS.same_stall, atol=0)
        near &= roots.converged | ~alike
        rows, x, last_residual = rows[near], roots.x[near], roots.residual[near]
    return rows, x


def sharpen(
    shooter: Shooter,
    roots: np.ndarray,
    parameters: np.ndarray,
    cycles: float,
    *,
    goal: float = 0.0,
    owners: np.ndarray | None = None,
    prune: bool = False,
    deadline: float = math.inf,
) -> Sharpened:
    """Takes loose `roots`, at the smoothing in `parameters`, to polished roots at `goal`.

    Each round lowers the smoothing by continuation, which tries the goal whenever its steps are
    easy. A root that has not arrived is tried with its switch times as unknowns, and then leaps
    over any fold. A problem that ends with no root at all gets the descent through levels.

    `owners` holds the index of each row's problem; by default all rows belong to one. With `prune`,
    a slow root is given up once it cannot beat a finished root of the same problem.
    """
    count = len(roots)
    first = np.broadcast_to(parameters, (count, shooter.layout.size))
    final = shooter.with_smoothing(first, goal)
    if not np.any(shooter.smoothing_of(first) > goal):
        polish = presets.polish(cycles, shooter.segments)
        exact = shooter.solve(roots, final, polish, deadline)
        return Sharpened(exact, {}, roots, first, roots, shooter.smoothing_of(first))
    leap = presets.leap(cycles)
    settle = presets.settle(cycles, shooter.segments)
    result = Roots.unsolved(roots, Status.NOT_SHARPENED)
    owners = np.zeros(count, int) if owners is None else owners
    last_x, last_parameters = roots.copy(), first.copy()
    part_way_x, part_way_smoothing = roots.copy(), shooter.smoothing_of(first).copy()
    scheduled: dict[int, Scheduled] = {}
    curve = start_at(roots, _SETTINGS.steps.first)

    def finish(rows: np.ndarray, guesses: np.ndarray) -> None:
        """Polishes these guesses at the goal, and records those that converge."""
        exact = shooter.solve(guesses, final[rows], settle, deadline)
        put_good(result, rows, exact, exact.converged)

    def follow(live: np.ndarray, steps: int) -> None:
        """Takes up to so many steps of continuation, and finishes the rows that arrive."""
        path = straight_path(first[live], final[live])
        part = take(curve, live)
        correct = along_parabolas(shooter, path, presets.sharpening(cycles), deadline, roots[live])
        for moved in trace(part, correct, _SETTINGS.steps._replace(most=steps), deadline):
            rows = moved[part.point[moved, -1] < 1]
            last_x[live[rows]] = part.point[rows, :-1]
            last_parameters[live[rows]] = path(rows, part.point[rows, -1])
            fair = live[rows[1 - part.point[rows, -1] >= _SETTINGS.part_way_share]]
            part_way_x[fair] = last_x[fair]
            part_way_smoothing[fair] = shooter.smoothing_of(last_parameters[fair])
        put(curve, live, part)
        arrived = part.point[:, -1] == 1
        finish(live[arrived], part.point[arrived, :-1])

    def costs(x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(shooter.assess(x, parameters, leap).summary.cost)

    def outranked(rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that cannot beat the best finished root of their problem.

        At worst, what a root has yet to gain falls as the square root of the smoothing. With
        q = sqrt(eps / eps(0)), its cost can then fall by |first_cost - cost| q / (1 - q) more.
        """
        rivals = np.flatnonzero(result.converged & np.isin(owners, owners[rows]))
        if not (prune and rivals.size):
            return rows[:0]
        best = np.full(owners.max() + 1, np.inf)
        np.fmin.at(best, owners[rivals], costs(result.x[rivals], final[rivals]))
        first_cost = costs(roots[rows], first[rows])
        cost = costs(last_x[rows], last_parameters[rows])
        smoothing = shooter.smoothing_of(last_parameters[rows])
        # A row with no rival, or whose flight failed, gives NaN here and so is not outranked.
        with np.errstate(invalid="ignore"):
            q = np.sqrt(smoothing / shooter.smoothing_of(first[rows]))
            return rows[(cost - best[owners[rows]]) * (1 - q) > np.abs(first_cost - cost) * q]

    def try_switch_times(rows: np.ndarray) -> None:
        """Goes straight to the exact control, from the burns that each smooth throttle shows."""
        solved = through_schedules(
            shooter, last_x[rows], last_parameters[rows], final[rows], cycles, deadline
        )
        rows = rows[list(solved)]
        scheduled.update(zip(rows.tolist(), solved.values(), strict=True))
        finish(rows, np.reshape([root.x for root in solved.values()], (-1, roots.shape[1])))

    def leap_folds(rows: np.ndarray, remaining: np.ndarray) -> None:
        """Past a fold the branch is gone, but a damped solve often finds a neighbouring one."""
        fraction = 1 - _SETTINGS.leap_share * remaining
        beyond = straight_path(first, final)(rows, fraction)
        leapt = shooter.solve(last_x[rows], beyond, leap, deadline)
        rows, fraction = rows[leapt.converged], fraction[leapt.converged]
        step = _SETTINGS.step_after_leap * (1 - fraction)
        put(curve, rows, start_at(leapt.x[leapt.converged], step))
        curve.point[rows, -1] = fraction

    def descend(rows: np.ndarray, x: np.ndarray, smoothed: np.ndarray, shares: np.ndarray) -> None:
        """Takes these rows of `x` through fixed levels of smoothing, and finishes them."""
        if rows.size:
            patient = presets.patient(cycles)
            near, x = by_levels(
                shooter, x[rows], smoothed[rows], final[rows], shares, patient, deadline
            )
            finish(rows[near], x)

    live = np.arange(count)
    last_try = np.full(count, np.inf)  # The remaining share at the last try with switch times.
    for number, steps in enumerate(_SETTINGS.rounds):
        if not live.size or must_stop(deadline):
            break
        follow(live, steps)
        live = live[~result.converged[live]]
        result.status[outranked(live)] = Status.OUTRANKED
        live = live[result.status[live] == Status.NOT_SHARPENED]
        remaining = 1 - curve.point[:, -1]

        due = live[remaining[live] < _SETTINGS.retry_share * last_try[live]]
        cheap = cycles <= 1 and number < _SETTINGS.cheap_rounds
        if due.size and goal == 0 and not cheap and applies_to(shooter, cycles):
            last_try[due] = remaining[due]
            try_switch_times(due)
        live = np.setdiff1d(live[remaining[live] > (_SETTINGS.steps.left or 0)], list(scheduled))

        at_folds = live[curve.step[live] < _SETTINGS.fold_step * remaining[live]]
        leap_folds(at_folds, remaining[at_folds])
        live = live[curve.step[live] >= _SETTINGS.steps.least * (1 - curve.point[live, -1])]

    # A nearly singular arc defeats all of that. The descent is slow, so it is the last resort.
    solved_owners = owners[[*np.flatnonzero(result.converged), *scheduled]]
    lost = np.flatnonzero(~np.isin(owners, solved_owners))
    lost = lost[ranks_within(owners[lost]) < _SETTINGS.most_patient]
    deep = (1 - curve.point[lost, -1] < _SETTINGS.deep_share) & (cycles <= 1)
    descend(lost[~deep], roots, first, PATIENT_SHARES)
    descend(lost[deep], last_x, last_parameters, PATIENT_SHARES[2:5:2])  # Only 0.1 and 0.01.
    return Sharpened(result, scheduled, last_x, last_parameters, part_way_x, part_way_smoothing)


def round_folds(
    shooter: Shooter, x: np.ndarray, parameters: np.ndarray, cycles: float, deadline: float
) -> tuple[np.ndarray, np.ndarray]:
    """Follows the roots `x` round folds towards a lower smoothing, by pseudo-arclength steps.

    Returns the unknowns and the parameters at which each row stopped, whether or not it arrived.
    """
    lower = shooter.with_smoothing(
        parameters, _SETTINGS.beyond_folds * shooter.smoothing_of(parameters)
    )
    path = straight_path(parameters, lower)
    track = arclength(shooter, x, path, presets.corrector(cycles), _SETTINGS.fold_steps, deadline)
    return track.x, path(np.arange(len(x)), track.fraction)
