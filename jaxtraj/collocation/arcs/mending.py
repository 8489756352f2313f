"""Proposes the next sequence of arcs, when verification has refused the root on one.

Shooting on a wrong sequence, an `ArcPlan`, often converges all the same. The way in which its root
fails then says what to change. These rules are this project's own:

    an arc has a negative length          remove it; a boundary arc leaves a touch point
    a costate jumps the wrong way         remove that touch point
    a control breaks its law or a bound   add an arc there, with the right mode
    a constraint is broken                add a boundary arc there, or a touch point

A *mode* is the law of a scalar control: LOW, HIGH, INTERIOR or SINGULAR. A *leg* is a segment of
multiple shooting, and each arc has one or more. The arc finder (finder.py) is the caller.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backends.base import Backend
from ...backends.parameters import flatten
from ...conditions.arcs.conditions import ArcConditions
from ...conditions.arcs.pattern import HIGH, LOW, ArcPattern, pattern_of
from ...solvers.family import reduced
from ...solvers.shooting import shooter_for
from ...solvers.solution import Solution
from ...solvers.verification import LIMIT, PATH_SLACK
from ...status import Status
from ..leg_flights import fly_through
from .reading import ArcPlan, stretches


class _MendingSettings(NamedTuple):
    samples: int = 48  # Faults are sought at so many points of each leg. Fewer miss briefer ones.
    # A breach belongs to a touch point that lies within so many of its own lengths of its middle.
    touch_reach: int = 2
    # A new touch point joins a junction that is this near in s, and so differs only by rounding.
    same_place: float = 1e-9


_SETTINGS = _MendingSettings()


def _faults(problem: ArcConditions, z: Array) -> tuple[Array, Array, Array]:
    """Returns s, the mode that each scalar control should have, and the constraints, at z.

    The mode is NaN where the control's present one is right.
    """
    leg, laws = problem.leg(z), problem.laws
    modes = leg.regime.modes
    scalars = leg.node.control[: laws.scalars]
    # LOW is -1 and HIGH is 1, so on a bound the minimum principle asks for mode * dH/du <= 0.
    wrong_bound = leg.regime.at_bound & (modes * laws.switching(leg.node)[: laws.scalars] > LIMIT)
    # A linear control then belongs on the other bound, and any other is INTERIOR, which is 0.
    wanted = jnp.where(wrong_bound, -modes * np.array(laws.form.linear), modes)
    for mode, bound in zip((LOW, HIGH), laws.bounds, strict=True):
        wanted = jnp.where(laws.bounded * mode * (scalars - bound) > LIMIT, mode, wanted)
    return leg.node.s, jnp.where(wanted == modes, jnp.nan, wanted), laws.level(leg.node, 0)


def _with_missing(
    plan: ArcPlan, refused: Solution, problem: ArcConditions, backend: Backend
) -> ArcPlan:
    """Adds an arc wherever a control has the wrong mode, and a contact at each broken constraint.

    The contact is a touch point if the constraint's order is over 2, or is 2 with no touch point
    nearby yet. Otherwise it is a boundary arc. The arrays of `plan` may be changed in place.
    """
    shooter, parameters = shooter_for(problem, backend), flatten(problem)
    fractions = (np.arange(_SETTINGS.samples) + 0.5) / _SETTINGS.samples
    z = fly_through(shooter, parameters, refused.unknowns[None], fractions, 1.0)
    s, wanted, margins = shooter.pointwise(_faults, parameters, np.concatenate(z))
    cuts = np.concatenate([[0.0], (s[1:] + s[:-1]) / 2, [1.0]])
    for index, modes in enumerate(wanted.T):
        for first, last in stretches(np.isfinite(modes)):
            plan, inside = plan.cut(cuts[first], cuts[last])
            plan.modes[inside, index] = modes[first]
    for index, (order, margin) in enumerate(zip(problem.laws.orders, margins.T, strict=True)):
        touched = plan.edges[plan.touches[:, index]]
        for first, last in stretches(margin < -PATH_SLACK):
            ends = cuts[[first, last]]
            nearby = touched[np.abs(touched - ends.mean()) < _SETTINGS.touch_reach * np.ptp(ends)]
            if order > 2 or (order == 2 and not nearby.size):
                plan = plan.touching(s[first + margin[first:last].argmin()], index, 0.0)
                continue
            # The breach becomes a boundary arc, which takes in any touch point beside it.
            plan.touches[np.isin(plan.edges, nearby), index] = False
            plan, inside = plan.cut(*np.sort(np.append(ends, nearby))[[0, -1]])
            plan.active[inside, index] = True
    return plan.merged()


def solved_edges(solution: Solution) -> np.ndarray:
    """Returns the s at which each arc of a solution starts, and at which the last one ends."""
    firsts = ArcPattern.parse(pattern_of(solution.problem)).firsts
    return np.hstack([0.0, solution.end[firsts[1:] - 1, 0], 1.0])


def mended(plan: ArcPlan, refused: Solution, backend: Backend) -> Iterator[ArcPlan]:
    """Yields the plan that the module's rules give for the `refused` root, if any rule applies."""
    firsts = ArcPattern.parse(pattern_of(refused.problem)).firsts
    problem = cast(ArcConditions, reduced(refused.problem)[0])
    legs = [problem.leg(z) for z in refused.end[firsts]]  # The first leg of each arc.
    orders = problem.laws.orders
    if refused.status == Status.NEGATIVE_ARC and len(legs) > 1:
        arc = int(np.argmin([leg.length for leg in legs]))
        shorter = plan.without(arc)
        # A boundary arc of a state constraint leaves a touch point, unless a neighbour is on it.
        beside = plan.active[max(arc - 1, 0) : arc + 2].sum(axis=0)
        for index in np.flatnonzero(plan.active[arc] & (beside == 1) & (orders > 0)):
            shorter = shorter.touching(
                plan.edges[arc : arc + 2].mean(), int(index), _SETTINGS.same_place
            )
        yield shorter
    elif refused.status == Status.NEGATIVE_MULTIPLIER:
        jumps = [*(leg.jump for leg in legs), problem.head(refused.unknowns)[2]]
        yield plan._replace(touches=plan.touches & (np.array(jumps) > 0)).merged()
    elif refused.status in (Status.SWITCHING_LAW, Status.PATH_CONSTRAINT):
        solved = ArcPlan(solved_edges(refused), *(rows.copy() for rows in plan[1:]))
        yield _with_missing(solved, refused, problem, backend)
