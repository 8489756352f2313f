"""Transcribes an optimal control problem on a mesh into a sparse nonlinear program, and solves it.

The problem is a `ControlForm` (conditions/control_form.py), in scaled variables: dx/ds = f(s, x, u)
for s from 0 to 1, with a running cost L and static parameters p, which the code calls `numbers`.
`Collocation` and the arc finder make one `Transcription` for each mesh.

In segment i, of width h_i, the state is a polynomial x_i(tau) of degree N, for tau from 0 to 1.
The variables are its values at N + 1 nodes, the control u_ij at each of the N collocation points
tau_j, the final state x_f, and p. With the quadrature weights w_j and M segments, the program is

    minimise  final cost(p, x_f) + sum over i, j of h_i w_j L_ij
    defects   w_j (h_i f_ij - x_i'(tau_j)) = 0
    joins     start(p) - x_1(0) = 0,    x_i(1) - x_(i+1)(0) = 0,    x_M(1) - x_f = 0
    miss      miss(p, x_f) = 0
    paths     g_ij >= 0 for each path constraint, and any limits on the control

These are the weighted defects of Pritchett (2016, section 5.3), except that here every collocation
point has its own state and control. With multipliers lambda_ij on the defects, the Lagrangian holds

    sum over i, j of h_i w_j (L + lambda_ij . (f - dx/ds))_ij

which is the quadrature of H - lambda . dx/ds, for the Hamiltonian H = L + lambda . f. So the
multiplier of each defect is the costate at its point, with no further scaling. In the same way the
multipliers of the joins are the costates at the mesh points, including both ends.

Some problems are *steered*: their last controls form a unit vector, the direction of thrust.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from ..backends.base import Backend
from ..backends.caches import code_cache
from ..backends.parameters import Layout
from ..errors import InputError
from ..solvers.rows import concatenated
from ..status import Status
from .compiled_form import CompiledForm
from .forms import form_of
from .history import History, Outcome, realigned
from .ipopt import Optimum, Region, Start
from .polynomials import Piecewise, Scheme, basis, places
from .sparse_program import Copies, Element, SparseProgram

# The limit on states plus controls. The time to compile a point's Hessian grows as their square.
_MOST_VARIABLES = 96
# A least value for path constraints that verification still accepts. It leaves IPOPT an interior
# where a constraint must be zero along a whole arc, as a least mass is during the last coast.
SUNKEN_FLOOR = -2e-8


class _TranscriptionSettings(NamedTuple):
    # Curvature added in a direction, in typical costs. With the throttle shut a direction has no
    # curvature of its own, and would make the Hessian indefinite.
    direction_damping: float = 0.1
    # Curvature added in every variable while the constraints are violated, in typical costs.
    # A larger value makes the steps from a poor guess shorter.
    caution: float = 1.0
    # A guess in a cone has at least this throttle, since the cone's tip has no derivative.
    least_throttle: float = 1e-3
    # Where the rates may jump at a mesh point, a collocation point on the end of its segment is
    # moved back by this much in tau, so that it does not count in the next segment.
    end_offset: float = 1e-5
    # Smaller coefficients of the linear terms are the rounding errors of zeros, and are dropped.
    least_coefficient: float = 1e-13


_SETTINGS = _TranscriptionSettings()


class ControlLimits(NamedTuple):
    """Limits on the control beyond the problem's own, and how the constraints are posed."""

    box: np.ndarray | None = None  # A lower and an upper row, on the control in the user's units.
    norm: float | None = None  # The greatest length of that control.
    # Whether a direction may be shorter than 1 even in the final solve. If the control is a
    # throttle and a direction, their product then replaces the direction as a variable.
    ball: bool = False
    barrier: float = 0.0  # The weight of a cost that keeps the flight off its path constraints.
    stepped: bool = False  # Whether the points of a segment share one control.
    # For each segment, the least value of each path constraint, if that is not zero.
    floors: np.ndarray | float = 0.0
    # If `stepped`, the weights of a cost on the squared change of each state and control.
    proximal: np.ndarray | float = 0.0


@code_cache
def _elements(
    layout: Layout, sizes: tuple[int, int, int], limited: bool, cone: bool, backend: Backend
) -> tuple[Element, Element]:
    """Compiles the nonlinear terms of one collocation point, and those of the two ends.

    `layout` is the problem's structure without its values, which come as `parameters`. `sizes`
    counts the states, controls and static parameters. `limited` adds rows for `ControlLimits`.

    A throttle u times a direction d is a saddle, on which IPOPT creeps. In a `cone` the variables
    are u and the thrust T = u d instead. The rates are linear in those, and |d| <= 1 becomes the
    convex constraint

        1 + u (|d|^2 - 1) = 1 - u + |T|^2 / u <= 1
    """
    states, controls, numbers = sizes

    def at_point(
        variables: Array, parameters: Array, units: Array, s: Array, barrier: Array, pull: Array
    ) -> Array:
        """Returns the rates, the running cost and the path functions, in that order.

        `pull` holds the weights of the proximal cost, and the state and control to which it pulls.
        """
        form = form_of(layout.build(parameters))
        state, control = jnp.split(variables, [states])
        control = control * units
        proximal = pull[0] @ (jnp.append(state, control) - pull[1]) ** 2
        if cone:
            control = jnp.append(control[0], control[1:] / control[0])
        rates, running = form.rates(s, state, control)
        path = [jnp.sum(control[-form.directions :] ** 2)] if form.directions else []
        if cone:
            path = [1 + control[0] * (path[0] - 1)]
        if form.orders:
            path += list(form.path(s, state, control))
            running += barrier * form.path_barrier(s, state, control)
        if limited:
            user_control = form.shown(state, control)
            path += [*user_control, user_control @ user_control]
        return jnp.append(rates, jnp.stack([running + proximal, *path]))

    def at_ends(variables: Array, parameters: Array) -> Array:
        """Returns the first state, the final cost, the miss, and the constraints at both ends."""
        form = form_of(layout.build(parameters))
        final_state, static = jnp.split(variables, [states])
        cost, miss = form.finish(static, final_state)
        if form.orders:
            # A margin that the end conditions fix would make the program's constraints dependent.
            margins, movable = form.end_margins(static, final_state)
            miss = jnp.append(miss, jnp.where(movable, margins, 1.0))
        return jnp.concatenate([form.start(static), cost[None], miss])

    size = states + controls
    point_shapes = [(size,), (layout.size,), (controls,), (), (), (2, size)]
    return (
        Element(at_point, point_shapes, backend),
        Element(at_ends, [(states + numbers,), (layout.size,)], backend),
    )


def _numbered(*shapes: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Returns arrays of these shapes that hold consecutive indices, and the count of indices."""
    arrays, total = [], 0
    for shape in shapes:
        arrays.append(total + np.arange(math.prod(shape)).reshape(shape))
        total += math.prod(shape)
    return arrays, total


class Transcription:
    """The nonlinear program of one problem on one mesh, which can be solved from many guesses.

    `_states`, `_controls`, `_final_state` and `_numbers` are arrays of indices into the variables.
    `_defects`, `_joins`, `_miss` and `_paths` are arrays of indices into the constraints.
    """

    def __init__(
        self,
        compiled: CompiledForm,
        scheme: Scheme,
        mesh: np.ndarray,
        limits: ControlLimits,
    ) -> None:
        self._compiled = compiled
        self._scheme = scheme
        self._mesh = mesh
        self._limits = limits
        self._steered = compiled.form.directions > 0
        # The counts of states, controls and static parameters.
        n, m, k = sizes = tuple(rows.shape[1] for rows in compiled.bounds)
        if n + m > _MOST_VARIABLES:
            advice = f"has {n + m} states and controls, and collocation takes {_MOST_VARIABLES}"
            raise InputError("problem", f"{advice}; use fewer, or fewer burns")
        limited = limits.box is not None or limits.norm is not None
        self._cone = limits.ball and compiled.has_cone
        shooter = compiled.shooter
        self._at_point, ends = _elements(
            shooter.layout, sizes, limited, self._cone, shooter.backend
        )
        count = mesh.size - 1
        degree = scheme.points.size
        (self._states, controls, self._final_state, self._numbers), self._size = _numbered(
            (count, degree + 1, n), (count, 1 if limits.stepped else degree, m), (n,), (k,)
        )
        self._controls = np.broadcast_to(controls, (count, degree, m))
        kept, self._path_units, self._path_bounds = self._bounded_paths(limits)
        (self._defects, self._joins, self._miss, self._paths), self._cost_row = _numbered(
            (count, degree, n), (count + 1, n), (ends.size - n - 1,), (count, degree, kept.sum())
        )
        self._points = self._point_copies(kept)
        rows = np.concatenate([self._joins[0], [self._cost_row], self._miss])[None]
        at_ends = Copies(
            ends,
            columns=np.append(self._final_state, self._numbers)[None],
            rows=rows,
            weights=np.ones(rows.shape),
            data=(compiled.parameters,),
            damping=0.0,
            caution=_SETTINGS.caution * compiled.typical_cost,
        )
        self._program = SparseProgram(self._linear_part(), [self._points, at_ends])

    def _bounded_paths(self, limits: ControlLimits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns which path functions have a bound, the unit of each, and the scaled bounds.

        The path functions of a point are the squared length of the direction, the problem's path
        constraints, and then each component of the user's control and its squared length.
        """
        pairs = [(-np.inf, 1.0)] if self._steered else []
        pairs += [(0.0, np.inf)] * len(self._compiled.orders)
        # The two other outputs are the running cost and the squared length of the user's control.
        shown = self._at_point.size - self._final_state.size - 2 - len(pairs)
        if shown > 0:
            box = np.array([(-np.inf, np.inf)]) if limits.box is None else limits.box.T
            if len(box) not in (1, shown):
                raise InputError("control_bounds", f"has {len(box)} components; give 1 or {shown}")
            pairs += [*np.broadcast_to(box, (shown, 2)), (-np.inf, (limits.norm or np.inf) ** 2)]
        bounds = np.reshape(pairs, (-1, 2)).T
        finite = np.isfinite(bounds)
        largest = np.abs(bounds).max(axis=0, where=finite, initial=0.0)
        units = np.where(largest > 0, largest, 1.0)
        kept = finite.any(axis=0)
        return kept, units, (bounds / units)[:, kept]

    def _point_copies(self, kept: np.ndarray) -> Copies:
        """Returns the terms h w f, h w L and the `kept` path functions, at every point."""
        compiled = self._compiled
        quadrature = np.outer(np.diff(self._mesh), self._scheme.weights).reshape(-1, 1)
        count = len(quadrature)
        n = self._final_state.size
        # A path function without bounds goes into the cost with no weight.
        rows = np.full((count, self._at_point.size), self._cost_row)
        rows[:, :n] = self._defects.reshape(count, n)
        rows[:, n + 1 + np.flatnonzero(kept)] = self._paths.reshape(count, -1)
        path_weights = np.tile(kept / self._path_units, (count, 1))
        weights = np.hstack([np.tile(quadrature, n + 1), path_weights])
        columns = np.concatenate([self._states[:, :-1], self._controls], axis=2).reshape(count, -1)
        last_tau = 1 - _SETTINGS.end_offset if compiled.form.pieces > 1 else 1.0
        s = places(self._mesh, np.minimum(self._scheme.points, last_tau)).ravel()
        damping = np.zeros(columns.shape)
        if np.isfinite(compiled.bounds.control).any() and not self._cone:
            damping[:, n:][:, compiled.direction] = (
                _SETTINGS.direction_damping * compiled.typical_cost * quadrature
            )
        barrier = np.asarray(self._limits.barrier, float)
        pulls = np.zeros((count, 2, columns.shape[1]))  # `_run` fills in the guess.
        pulls[:, 0] = self._limits.proximal
        data = (compiled.parameters, compiled.control_units, s, barrier, pulls)
        caution = _SETTINGS.caution * compiled.typical_cost * quadrature
        return Copies(self._at_point, columns, rows, weights, data, damping, caution)

    def _linear_part(self) -> "scipy.sparse.coo_array":
        """Returns the matrix of the terms that are linear: -w x' in the defects, and the joins."""
        scheme = self._scheme
        slopes = scheme.weights[:, None] * basis(scheme.support, scheme.points, 1)
        at_start, at_end = basis(scheme.support, np.array([0.0, 1.0]))
        terms = [  # Each is rows, columns and coefficients, which broadcast together.
            (self._defects[:, :, None], self._states[:, None], -slopes[:, :, None]),
            (self._joins[:-1, None], self._states, -at_start[:, None]),
            (self._joins[1:, None], self._states, at_end[:, None]),
            (self._joins[-1], self._final_state, -1.0),
        ]
        flat = [[array.ravel() for array in np.broadcast_arrays(*term)] for term in terms]
        rows, columns, values = concatenated(flat)
        kept = np.abs(values) > _SETTINGS.least_coefficient
        shape = (self._cost_row, self._size)
        return scipy.sparse.coo_array((values[kept], (rows[kept], columns[kept])), shape=shape)

    def _variables(
        self, states: np.ndarray, controls: np.ndarray, final_state: np.ndarray, numbers: np.ndarray
    ) -> np.ndarray:
        """Packs the parts into one vector, with each control divided by its typical size."""
        x = np.empty(self._size)
        x[self._states] = states
        x[self._controls] = controls / self._compiled.control_units
        x[self._final_state] = final_state
        x[self._numbers] = numbers
        return x

    def solve(
        self,
        guess: History,
        warm: bool,
        iterations: int,
        deadline: float,
        good_enough: tuple[Status, ...] = (Status.SUCCESS,),
    ) -> Outcome:
        """Optimises from `guess`, which may be on any mesh, with `iterations` for each IPOPT run.

        A `warm` guess is near the optimum, and so are its costates. If a warm start ends with a
        status that is not `good_enough`, a cold one follows. `deadline` is a `time.monotonic`.
        """
        # From a cold start a direction may lie anywhere in the unit ball, where it can reverse
        # without a detour. On the sphere convergence is much faster, once the way is known.
        rough = not warm and self._steered and not self._limits.ball
        first = self._run(guess, iterations, deadline, warm=warm, final=not rough)
        if rough and first.status == Status.SUCCESS:
            second = self._run(first.history, iterations, deadline, warm=True, final=True)
        elif warm and first.status not in good_enough:
            second = self.solve(guess, False, iterations, deadline)
        else:
            return first
        return second._replace(iterations=first.iterations + second.iterations)

    def _run(
        self, guess: History, iterations: int, deadline: float, *, warm: bool, final: bool
    ) -> Outcome:
        """Runs IPOPT from the guess. Unless the run is `final`, its tolerances are loose."""
        controls = realigned(self._compiled, guess, places(self._mesh, self._scheme.points))
        if self._limits.stepped:
            controls[:] = self._compiled.admissible(controls.mean(axis=1, keepdims=True))
        if self._cone:
            controls[..., 0] = np.maximum(controls[..., 0], _SETTINGS.least_throttle)
            controls[..., 1:] *= controls[..., :1]
        states = guess.states(places(self._mesh, self._scheme.support))
        if self._limits.stepped:
            self._points.data[-1][:, 1] = np.concatenate(np.dstack([states[:, :-1], controls]))
        start = Start(
            self._variables(states, controls, guess.last_state, guess.numbers),
            warm,
            final,
            self._limits.stepped,
        )
        region = self._region(guess, warm)
        return self._outcome(self._program.minimize(start, region, iterations, deadline))

    @property
    def _constraint_rows(self) -> np.ndarray:
        """The rows of the problem's path constraints, by segment and point."""
        first = int(self._steered)  # The length of the direction comes before the constraints.
        return self._paths[:, :, first : first + len(self._compiled.orders)]

    @property
    def _end_margin_rows(self) -> np.ndarray:
        """The rows that hold the path constraints at the start, and then those at the end."""
        return self._miss[self._miss.size - 2 * len(self._compiled.orders) :]

    def _region(self, guess: History, warm: bool) -> Region:
        """Returns the bounds on the variables and the constraints, and the scale of the cost."""
        state, control, numbers = self._compiled.bounds
        variable_bounds = np.stack(list(map(self._variables, state, control, state, numbers)))
        constraint_bounds = np.zeros((2, self._cost_row))
        constraint_bounds[:, self._paths] = self._path_bounds[:, None, None]
        constraint_bounds[1, self._end_margin_rows] = np.inf
        if self._steered and warm and not self._limits.ball:
            constraint_bounds[0, self._paths[:, :, 0]] = 1.0  # The direction is on the sphere.
        if self._steered and self._limits.stepped:  # The other points repeat the first one's row.
            constraint_bounds[:, self._paths[:, 1:, 0].ravel()] = [[-np.inf], [np.inf]]
        constraint_bounds[0, self._constraint_rows.swapaxes(0, 1)] = self._limits.floors
        constrained = len(self._compiled.orders) > 0
        cost = self._compiled.typical_cost
        if constrained and warm:  # IPOPT's multipliers start at 1, and grow slowly on a boundary.
            cost = max(cost, np.abs(guess.costates.values).max())
        # With this scale each point's cost weighs about one, as its bounds do, whatever the mesh.
        cost_scale = len(self._points.rows) / cost
        return Region(variable_bounds, constraint_bounds, cost_scale, crowded=constrained)

    def _outcome(self, optimum: Optimum) -> Outcome:
        """Unpacks IPOPT's answer, and reads the costates from its multipliers."""
        scheme, mesh = self._scheme, self._mesh
        x, multipliers = optimum.x, optimum.multipliers
        controls = x[self._controls] * self._compiled.control_units
        if self._cone:
            controls[..., 1:] /= controls[..., :1]
        history = History(
            numbers=x[self._numbers],
            states=Piecewise(mesh, scheme.support, x[self._states]),
            controls=Piecewise(mesh, scheme.points, self._compiled.unwrapped(controls)),
            costates=Piecewise(mesh, scheme.points, multipliers[self._defects]),
        )
        values = self._at_point.value_and_jacobian(x[self._points.columns], *self._points.data)[0]
        n = self._final_state.size  # The running cost follows the n rates.
        with np.errstate(all="ignore"):
            running_cost = float(self._points.weights[:, n] @ values[:, n])
        count = len(self._compiled.orders)
        at_ends = self._end_margin_rows
        path_rows = np.vstack([at_ends[:count], *self._constraint_rows, at_ends[count:]])
        return Outcome(
            history,
            running_cost,
            end_costates=multipliers[self._joins[[0, -1]]],
            iterations=optimum.iterations,
            status=optimum.status,
            multipliers=-multipliers[path_rows],  # IPOPT's are negative on a lower bound.
            clipped_off=optimum.bound_multipliers[self._numbers] * self._compiled.form.clips,
        )
