"""Single and multiple shooting on a pattern of burns, with the kernels of a `Chain`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..errors import InputError
from ..flow.backends import rowwise
from ..flow.parameters import Layout
from ..solvers import efforts
from ..solvers.base import Solver
from ..solvers.least_squares import Effort, Evaluation, Roots
from ..solvers.shooting import Shooter, rows_of, start_of
from ..status import Status
from .arcs import NODE, Arcs, Role
from .chain import EXACT, Chain, chain_for
from .matching import matched_plans
from .single_burns import is_patchable

if TYPE_CHECKING:
    from .conditions import BurnConditions

MANY_BURNS = 7  # From here on single shooting is too ill-conditioned for a rough guess.
_SLIVER = 1e-5
_ROUNDING = 1e-9
_NEWTON_STEPS, _SETTLED = 12, 1e-11
_LOOSE_TARGET, _NEAR = 1e-6, 1e-4


def are_admissible(spans: Any, roles: np.ndarray) -> Any:
    """Whether no arc is negative. An inner arc of no length is a root of a smaller pattern."""
    burning, at_end = roles >= Role.BURN, np.isin(roles, [Role.LEADING_COAST, Role.TRAILING_COAST])
    burnt = abs(spans * burning).sum(axis=-1, keepdims=True)
    least = _SLIVER * (burnt * (burning & (roles < Role.STAGE)) + (roles == Role.COAST))
    return (spans > least - _ROUNDING * at_end).all(axis=-1)


def _is_periodic(arcs: Arcs) -> Array:
    return arcs.periodic * arcs.by_longitude


def without_idle_turns(chain: Chain, parameters: np.ndarray, plans: np.ndarray) -> np.ndarray:
    """Where whole revolutions of coasting are free, the shortest of the equivalent plans."""
    periodic = chain.apply(_is_periodic, parameters) > 0
    spans = plans[:, chain.head_count :]
    idle = periodic[:, None] & (chain.roles(plans) < Role.BURN)
    turns = np.where(idle, np.floor((np.nan_to_num(spans) + _SLIVER) / (2 * np.pi)), 0.0)
    return np.hstack([plans[:, : chain.head_count], spans - 2 * np.pi * turns])


def _newton(chain: Chain, plans: np.ndarray, parameters: np.ndarray, acceptable: float) -> Roots:
    """Full steps from near a root, keeping the best point.

    Between nearly equal orbits the burns can slide along a curved valley at almost no cost. A
    method that must lower the residual at every step only creeps along it.
    """
    best, least = plans.copy(), np.full(len(plans), np.inf)
    x, live, iterations = plans, np.arange(len(plans)), np.zeros(len(plans), int)
    for _ in range(_NEWTON_STEPS):
        residual, jacobian, _ = chain.walk(rows_of(parameters, live), x, EXACT).evaluation
        size = np.linalg.norm(residual, axis=1) + 0 * jacobian.sum(axis=(1, 2))
        settled = (least[live] < _SETTLED) | (size < _SETTLED / 100)
        better = size < least[live]
        best[live[better]], least[live[better]] = x[better], size[better]
        iterations[live] += 1
        going = (size < 1) & ~settled
        x, live, size = x[going], live[going], size[going, None]
        if not live.size:
            break
        left, values, back = np.linalg.svd(jacobian[going], full_matrices=False)
        # Damping stops drift along a symmetry, whose singular value is as small as the residual.
        parts = (residual[going, None] @ left)[:, 0] * values / (values**2 + size**2 + 1e-20)
        x = x - (parts[:, None] @ back)[:, 0]
    return Roots(
        best, least, iterations, np.where(least <= acceptable, Status.SUCCESS, Status.STALLED)
    )


def exact_roots(
    chain: Chain,
    plans: np.ndarray,
    parameters: np.ndarray,
    deadline: float = math.inf,
    damping: float = 1.0,
) -> Roots:
    """Cheap flights from afar, then exact ones: with short burns a loose root may be far off."""
    loose = efforts.wide(0)._replace(target=1e-5, acceptable=1e-4, tolerance=1e-7, damping=damping)
    many = plans.shape[1] - chain.head_count > 2 * MANY_BURNS
    arcs = chain.layout.build(parameters) if many and parameters.ndim == 1 else None
    if arcs is not None and is_patchable(arcs):
        roots = matched_plans(chain, arcs, plans, deadline)
    else:
        effort = loose._replace(iterations=30 if many else 60, progress=0.9)
        roots = chain.solve(plans, parameters, effort, deadline)
    good = np.flatnonzero(roots.converged)
    if good.size:
        own = rows_of(parameters, good)
        exact = _newton(
            chain, without_idle_turns(chain, own, roots.x[good]), own, 1e-6 if many else 1e-9
        )
        roots.x[good], roots.residual[good] = exact.x, exact.residual
        roots.iterations[good] += exact.iterations
        roots.status[good] = exact.status
    return roots


class BurnShooter(Shooter):
    """Solves by single shooting, whose system is far smaller, and then fills in the nodes."""

    def __init__(self, layout: Layout, backend: str) -> None:
        super().__init__(layout, backend)
        self.example: BurnConditions = layout.build(np.ones(layout.size))
        self.chain = chain_for(self.example.arcs, backend)

    def apply(self, function: Callable[..., Any], parameters: np.ndarray, *rows: Any) -> Any:
        """Nothing here takes a dense Jacobian, so all is small enough to compile natively."""
        if function not in self._compiled:
            self._compiled[function] = rowwise(
                lambda p, *row: function(self.layout.build(p), *row),
                [(self.layout.size,), *(np.shape(row)[1:] for row in rows)],
                native=self.backend == "native",
            )
        return self._compiled[function](parameters, *rows)

    def evaluate(
        self, unknowns: np.ndarray, parameters: np.ndarray, effort: Effort, threads: Any = None
    ) -> Evaluation:
        """The residual of multiple shooting: each arc is flown from its own node."""
        plans, nodes = unknowns[:, : self.example.plan_count], self.example.parts(unknowns)[2]
        return self.chain.walk(parameters, plans, effort, nodes=nodes).evaluation

    def _starts(self, unknowns: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.apply(start_of, parameters, unknowns)

    def connected(self, guesses: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.chain.unknowns(parameters, guesses[:, : self.example.plan_count])

    def solve(
        self,
        guesses: np.ndarray,
        parameters: np.ndarray,
        effort: Effort,
        deadline: float = math.inf,
    ) -> Roots:
        x, count = np.array(guesses, dtype=float), self.example.plan_count
        if effort.tolerance > EXACT.tolerance:
            # An optimum of free duration lies on the corner between waiting and not. Off it,
            # Newton's method sees that a longer duration can be met by waiting.
            x[:, count - 1] = np.where(np.abs(x[:, count - 1]) < _SLIVER, _SLIVER, x[:, count - 1])
        if effort.target >= _LOOSE_TARGET:
            roots = exact_roots(self.chain, x[:, :count], parameters, deadline)
        else:
            roots = self.chain.solve(x[:, :count], parameters, effort, deadline)
        x[:, :count] = roots.x
        near = np.flatnonzero(roots.converged | (roots.residual < _NEAR))
        x[near] = self.chain.unknowns(rows_of(parameters, near), roots.x[near])
        roots = roots._replace(x=x)
        # Rounding can stop a sensitive problem short of a root that shorter flights can reach.
        stuck = near[~roots.converged[near]]
        if stuck.size and effort.tolerance <= efforts.polish(0).tolerance:
            again = self.solve_in_segments(x[stuck], rows_of(parameters, stuck), effort, deadline)
            for field, values in zip(roots, again, strict=True):
                field[stuck] = values
        return roots

    def solve_in_segments(
        self, guesses: np.ndarray, parameters: np.ndarray, effort: Effort, deadline: float
    ) -> Roots:
        plans, nodes = guesses[:, : self.example.plan_count], self.example.parts(guesses)[2]
        return self.chain.solve_in_segments(plans, nodes, parameters, effort, deadline)

    @property
    def residual_count(self) -> int:  # type: ignore[override]
        return self.chain.end_count + (self.segments - 1) * (1 + NODE)


def require_burns(shooter: Shooter) -> BurnShooter:
    if not isinstance(shooter, BurnShooter):
        raise InputError("solver", "needs a pattern of burns; give a Multiburn problem")
    return shooter


class MultipleShooting(Solver):
    """Varies the start of every arc as well as the first costates and the arc lengths."""

    def roots(
        self,
        shooter: Shooter,
        guesses: np.ndarray,
        parameters: np.ndarray,
        effort: Effort,
        deadline: float = math.inf,
    ) -> Roots:
        own = require_burns(shooter)
        roots = own.solve_in_segments(guesses, parameters, effort, deadline)
        return finished(own, roots, parameters, deadline)


def finished(shooter: BurnShooter, roots: Roots, parameters: np.ndarray, deadline: float) -> Roots:
    """Loose roots made exact, and rid of idle turns."""
    good, count = np.flatnonzero(roots.converged), shooter.example.plan_count
    x, own = roots.x[good], rows_of(parameters, good)
    x[:, :count] = without_idle_turns(shooter.chain, own, x[:, :count])
    exact = shooter.solve(x, own, efforts.polish(0), deadline)
    roots.x[good], roots.residual[good], roots.status[good] = exact.x, exact.residual, exact.status
    return roots
