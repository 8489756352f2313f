"""Makes the guess for shooting on a sequence of arcs, from a collocated solution.

The arc finder has read an `ArcPlan` from the solution's `Evidence`. `in_legs` cuts those arcs into
*legs*, the segments of multiple shooting. `guess_for` then fills in the unknowns of
`ArcConditions`: the state, costate, control and multipliers with which each leg starts, the
costate's jump there, and the leg's length in s.

The two methods adjoin a state constraint g >= 0 of order q differently. Collocation adjoins g
itself, with a multiplier eta. Shooting adjoins the q-th derivative, in which the control appears:

    collocation:  H = L + lambda_direct . f - eta g
    shooting:     H = L + lambda . f - mu g^(q)

Integration by parts converts one to the other. With integrals to the end of the contact,

    remaining(s) = integral from s of eta(r) dr
    q = 1:  mu = remaining                          lambda = lambda_direct + mu grad g
    q = 2:  mu = integral from s of (r - s) eta dr  lambda = lambda_direct + mu grad g'
                                                                           + remaining grad g

At a touch point, and on entering a second-order arc, lambda jumps along grad g by the whole
integral of eta over the contact. A constraint of order 0 holds the control, and has mu = eta.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...conditions.arcs.conditions import ArcConditions, packed
from ...conditions.arcs.pattern import HIGH, INTERIOR, LOW, SINGULAR, ArcPattern
from ...solvers import presets
from ...solvers.newton import Evaluation, find_roots
from ...solvers.shooting import Shooter, with_jacobian
from .reading import ArcPlan, Evidence


class _GuessSettings(NamedTuple):
    # Collocation blurs a junction, so some values are read a little way into the arc: a linear
    # control so many local segments in, and an order-0 multiplier so many of the narrowest.
    control_offset: float = 2.5
    multiplier_offset: int = 2
    # A scaled control or multiplier that its law would move further keeps its collocated value,
    # since so distant a root may be another branch of the law.
    largest_correction: float = 1.0


_SETTINGS = _GuessSettings()


def in_legs(plan: ArcPlan, evidence: Evidence, count: int) -> tuple[ArcPattern, np.ndarray]:
    """Cuts the plan's arcs into `count` legs, and returns their pattern and the s of their edges.

    Each arc gets at least one leg, and each leg covers about as many segments of the mesh.
    """
    orders = evidence.orders
    mesh_indices = np.arange(evidence.mesh.size)
    arc_edges = np.interp(plan.edges, evidence.mesh, mesh_indices)  # Counted in segments.
    lengths = np.diff(arc_edges)
    legs_per_arc = np.ones(len(plan.modes), int)
    for _ in range(count - legs_per_arc.size):
        legs_per_arc[np.argmax(lengths / legs_per_arc)] += 1
    firsts = np.append(0, legs_per_arc.cumsum())
    arc_of_leg = np.repeat(np.arange(legs_per_arc.size), legs_per_arc)
    # The costate jumps at each touch point, and on entering a boundary arc of the second order.
    jumps = np.zeros((count + 1, orders.size), bool)
    jumps[firsts] = plan.touches
    jumps[firsts[1:-1]] |= plan.active[1:] & ~plan.active[:-1] & (orders == 2)
    # A pattern has one more row, for the arrival.
    modes = np.pad(plan.modes[arc_of_leg], ((0, 1), (0, 0)))
    active = np.pad(plan.active[arc_of_leg], ((0, 1), (0, 0)))
    leg_edges = np.interp(np.arange(count + 1), firsts, arc_edges)
    return ArcPattern(modes, active, jumps), np.interp(leg_edges, mesh_indices, evidence.mesh)


def _interpolated(s: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolates linearly at `s` each column of `values`, whose rows lie at `known`."""
    return np.reshape([np.interp(s, known, column) for column in values.T], (-1, s.size)).T


def _adjoined(evidence: Evidence, pattern: ArcPattern, edges: np.ndarray) -> list[np.ndarray]:
    """Converts collocation's multipliers by the module's equations, at the edge of each leg.

    Returns three arrays of shape (edges, constraints): mu, the costate's jump, and the factor of
    grad g that lambda_direct lacks besides its term in mu. Collocation's multipliers include their
    quadrature weights, so each integral of eta is a plain sum.
    """
    s = evidence.s
    was_active = np.pad(pattern.active, ((1, 0), (0, 0)))[:-1]
    contact_starts = pattern.jumps | (pattern.active & ~was_active)
    multipliers, jumps, lacking = np.zeros((3, *contact_starts.shape))
    for index, order in enumerate(evidence.orders):
        active = pattern.active[:, index]
        direct = evidence.multipliers[:, index]
        if not order:
            offset = _SETTINGS.multiplier_offset * np.diff(evidence.mesh).min()
            eta = np.interp(
                np.minimum(edges + offset, 1.0), s[1:-1], direct[1:-1] / evidence.weights
            )
            multipliers[:, index] = active * eta
            continue
        firsts = np.flatnonzero(contact_starts[:, index])
        lasts = [first + np.argmin(active[first:]) for first in firsts]
        # Each of collocation's multipliers belongs to the nearest contact.
        owners = np.searchsorted((edges[lasts[:-1]] + edges[firsts[1:]]) / 2, s)
        for contact, first in enumerate(firsts):
            weights = direct * (owners == contact)
            after = slice(first, None)
            remaining = np.interp(edges[after], s, weights[::-1].cumsum()[::-1] - weights / 2)
            if lasts[contact] == len(active) - 1 and active[-2]:
                # The arc lasts to the arrival. If the end conditions fix g there, the constant of
                # integration is arbitrary, and this one keeps the multiplier clear of 0.
                constant = evidence.compiled.typical_cost * ~evidence.movable[1, index]
                remaining += constant
                weights[-1] += constant
            twice_integrated = np.maximum(s - edges[after, None], 0.0) @ weights
            mu = remaining if order == 1 else twice_integrated
            multipliers[after, index] = active[after] * mu
            # Along a first-order arc, mu grad g is that term already.
            lacking[after, index] = remaining * ~(active[after] & (order == 1))
            # There mu also holds the jump, except for any multiplier at the departure itself.
            jumps[first, index] = weights[0] if active[first] and order == 1 else weights.sum()
    return [multipliers, jumps * pattern.jumps, lacking]


def _completed(problem: ArcConditions, z: Array, lacking: Array) -> Array:
    """Converts the costate in a leg's first z to lambda, and sets the direction to suit it."""
    leg, laws = problem.leg(z), problem.laws
    costate = leg.node.costate + laws.lifted(leg.node, lacking, leg.node.multiplier)[1]
    node = leg.node._replace(costate=costate)
    if laws.form.directions:
        direction = laws.best_direction(node, leg.regime)
        node = node._replace(control=jnp.append(node.control[: laws.scalars], direction))
    return packed(leg._replace(node=node))


def _equations(problem: ArcConditions, algebraic: Array, z: Array) -> Array:
    """Returns the residual of a leg's laws, for the controls and multipliers in `algebraic`."""
    leg = problem.leg(z)
    control, multiplier = jnp.split(algebraic, [leg.node.control.size])
    node = leg.node._replace(control=control, multiplier=multiplier)
    return problem.laws.equations(node, leg.regime)


def _consistent(shooter: Shooter, parameters: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Returns each leg's unknowns, with its controls and multipliers corrected to obey its laws.

    Those variables are integrated as states, so a flight would keep any error in them.
    """
    problem = shooter.layout.build(parameters)
    modes, active, _ = np.split(
        problem.regimes[:-1], np.cumsum([problem.laws.scalars, problem.laws.orders.size]), axis=1
    )
    if not (INTERIOR in modes or active.any() or problem.laws.form.directions):
        return z[:, : problem.width]  # Each control is on a bound or singular, so none can move.
    first = 1 + 2 * problem.sizes[0]  # They follow s, the state and the costate.
    count = problem.laws.units.size + problem.laws.orders.size
    algebraic = slice(first, first + count)

    def evaluate(x: np.ndarray, legs: np.ndarray) -> Evaluation:
        return Evaluation(*shooter.pointwise(with_jacobian(_equations), parameters, x, z[legs]))

    roots = find_roots(evaluate, z[:, algebraic], count, presets.ARC_CONTROLS)
    # A singular law magnifies the errors of the costate, so the collocated control is the better.
    singular = np.any(problem.regimes[:-1] == SINGULAR, axis=1)
    near = np.abs(roots.x - z[:, algebraic]).max(axis=1) < _SETTINGS.largest_correction
    accepted = roots.converged & ~singular & near
    z[accepted, algebraic] = roots.x[accepted]
    return z[:, : problem.width]


def _first_controls(evidence: Evidence, pattern: ArcPattern, edges: np.ndarray) -> np.ndarray:
    """Returns the control with which each leg starts. One whose mode is a bound is put on it."""
    mesh = evidence.mesh
    s = edges[:-1]
    # A linear control is blurred at a junction, so it is taken from a little way into the arc.
    junctions = pattern.firsts[1:]
    widths = np.diff(mesh)[np.searchsorted(mesh, s[junctions]).clip(0, mesh.size - 2)]
    inside = s.copy()
    inside[junctions] += np.minimum(
        _SETTINGS.control_offset * widths, np.diff(edges)[junctions] / 2
    )
    middles = (mesh[1:] + mesh[:-1]) / 2
    controls = _interpolated(s, middles, evidence.controls)
    later = _interpolated(inside, middles, evidence.controls)
    count = evidence.linear.size  # The scalar controls come before any direction.
    np.copyto(controls[:, :count], later[:, :count], where=evidence.linear)
    for mode, bound in zip((LOW, HIGH), evidence.compiled.bounds.control, strict=True):
        np.copyto(controls[:, :count], bound[:count], where=pattern.modes[:-1] == mode)
    return controls


def guess_for(
    shooter: Shooter,
    parameters: np.ndarray,
    evidence: Evidence,
    pattern: ArcPattern,
    edges: np.ndarray,
) -> np.ndarray:
    """Returns the unknowns of the shooter's `ArcConditions`, for the legs that `in_legs` gave.

    They are the static parameters, the costate before the start, the costate's jump at the
    arrival, and then the unknowns of each leg.
    """
    history = evidence.outcome.history
    s = edges[:-1]
    multipliers, jumps, lacking = _adjoined(evidence, pattern, edges)
    costates = _interpolated(s, evidence.s[1:-1], np.concatenate(history.costates.values))
    controls = _first_controls(evidence, pattern, edges) / evidence.compiled.control_units
    # A row of z is a leg's node, its jump, its length, its cost so far, and its row of the pattern.
    node = [s, history.states(s), costates, controls, multipliers[:-1]]
    z = np.column_stack([*node, jumps[:-1], np.diff(edges), 0 * s, np.hstack(pattern[:3])[:-1]])
    z = shooter.pointwise(_completed, parameters, z, lacking[:-1])
    legs = _consistent(shooter, parameters, z)
    numbers = evidence.outcome.unclipped_numbers
    return np.concatenate([numbers, costates[0], jumps[-1], legs.ravel()])
