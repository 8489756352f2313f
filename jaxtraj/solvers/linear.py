"""The linear least-squares solves behind a Levenberg-Marquardt step, for each shape of Jacobian.

Given a Jacobian J, a residual r and a damping, a solve finds the step

    dx = argmin |J dx + r|^2 + damping |dx|^2

It factors the stacked matrix below by QR, since the normal equations would square the condition
number of J. The last column of the triangular factor is then the right-hand side.

    [ J                r ]  =  Q [ R  c ]          dx = -R^-1 c
    [ sqrt(damping) I  0 ]       [ 0  . ]

`dense`, `dense_rows`, `frontal` and `staircase` are the solves that `newton` can use. Each returns
dx and |J dx + r|^2, the squared residual that the linear model expects. A *member* is one system of
a batch. `bordered_bidiagonal` and `damping_within` serve methods that have their own iterations.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..tracers import Floats
from .blas_threads import one_blas_thread
from .rows import concatenated

# Takes (jacobian, residual, damping), and returns the step and the expected squared residual. The
# arrays are one member's in JAX for some solves, and a batch's in NumPy for others.
LinearSolve = Callable[[Any, Any, Any], tuple[Floats, Floats]]


class _LinearSettings(NamedTuple):
    # Up to this many unknowns, QR is unrolled into straight-line code. That code grows quickly
    # with the size, so a larger limit costs compilation time.
    most_unrolled: int = 16
    # Only multiple shooting in many segments gives more unknowns, and its Jacobian is sparse.
    most_dense: int = 600
    # The least diagonal of the augmented system, which keeps it regular where J is singular.
    least_root_damping: float = 1e-10
    # Added to the diagonal of R, so that one singular member does not raise for its whole batch.
    least_pivot: float = 1e-300


_SETTINGS = _LinearSettings()
MOST_UNROLLED = _SETTINGS.most_unrolled


def damped_step(jacobian: Array, residual: Array, damping: Array) -> Array:
    """The step dx of one member, in JAX, from its Jacobian (rows, unknowns)."""
    count = jacobian.shape[1]
    damping_rows = jnp.where(np.eye(count, count + 1, dtype=bool), jnp.sqrt(damping), 0.0)
    columns = jnp.concatenate(
        [jnp.concatenate([jacobian, residual[:, None]], axis=1), damping_rows]
    )
    if count > MOST_UNROLLED:
        triangle = jnp.linalg.qr(columns, mode="r")[:count]
        return -jax.scipy.linalg.solve_triangular(triangle[:, :count], triangle[:, count])
    # Modified Gram-Schmidt needs no library call, so it vectorises across members in the CPU
    # kernel, and fuses on a GPU. Its R has a unit diagonal, and these projections above it.
    projections = []
    for _ in range(count):
        pivot, columns = columns[:, :1], columns[:, 1:]
        projections.append(jnp.sum(pivot * columns, axis=0) * (1 / jnp.sum(pivot * pivot)))
        columns = columns - pivot * projections[-1]
    # Back substitution. The last entry is the coefficient of the residual's column.
    step = jnp.ones(1)
    for projection in reversed(projections):
        step = jnp.concatenate([-jnp.sum(projection * step, keepdims=True), step])
    return step[:count]


def dense(jacobian: Array, residual: Array, damping: Array) -> tuple[Array, Array]:
    """The step and the expected squared residual of one member, in JAX."""
    step = damped_step(jacobian, residual, damping)
    expected = residual + jacobian @ step
    return step, expected @ expected


def damping_within(
    budget: np.ndarray | float,
    gradient: np.ndarray,
    squares: np.ndarray,
    *,
    exponent: np.ndarray | float,
    stride: float,
    bisections: int,
) -> np.ndarray:
    """The damping (members, 1) at which each member's step has the squared length `budget`.

    In the basis of the singular vectors of J, with `gradient` the components of J'r and `squares`
    the squared singular values, each (members, unknowns), the damping solves

        sum((gradient / (squares + damping))^2) = budget

    The sum falls as the damping rises, so log(damping) is found by bisection. It starts at
    `exponent`, and moves first by `stride`, which then halves.
    """
    for change in stride * 0.5 ** np.arange(bisections):
        squared_length = np.sum(
            (gradient / (squares + np.exp(exponent))) ** 2, axis=1, keepdims=True
        )
        exponent = exponent + np.where(squared_length > budget, change, -change)
    return np.exp(exponent)


def staircase(
    blocks: Float[np.ndarray, "members links rows sides"],
    residual: Float[np.ndarray, "members conditions"],
    damping: Float[np.ndarray, " members"],
) -> tuple[np.ndarray, np.ndarray]:
    """The steps and expected squared residuals for a chain of legs, for a batch in NumPy.

    A *link* is the group of conditions between two legs. Its block holds its derivatives in the
    unknowns of the leg before it, then in those of the leg after it. The first link has no leg
    before it, and the last none after. So J is block bidiagonal, and QR can eliminate one leg at a
    time, at a cost in proportion to the number of legs.
    """
    members, links, rows, sides = blocks.shape
    width = sides // 2  # The unknowns of one leg.
    values = residual.reshape(members, links, rows, 1)
    # The rows that involve only the next leg to be eliminated, with their residuals.
    remainder = np.concatenate([blocks[:, 0, :, width:], values[:, 0]], axis=2)
    triangles = []
    for link in range(1, links):
        # Stack the remainder, this link's rows, and the damping of the leg before the link.
        above = remainder.shape[1]
        stack = np.zeros((members, above + rows + width, sides + 1))
        stack[:, :above, :width] = remainder[..., :-1]
        stack[:, :above, -1] = remainder[..., -1]
        stack[:, above:-width] = np.concatenate([blocks[:, link], values[:, link]], axis=2)
        stack[:, -width:, :width] = np.sqrt(damping)[:, None, None] * np.eye(width)
        triangle = np.asarray(np.linalg.qr(stack, mode="r"))
        triangles.append(triangle[:, :width])
        remainder = triangle[:, width:sides, width:]
    # Substitute back from the last leg. A zero step stands for the missing leg at each end.
    steps = [np.zeros((members, width, 1))]
    for triangle in reversed(triangles):
        right_side = triangle[..., -1:] + triangle[..., width:-1] @ steps[-1]
        steps.append(-np.linalg.solve(triangle[..., :width], right_side))
    padded = np.stack([steps[0], *steps[::-1]], axis=1)
    expected = values + blocks @ np.concatenate([padded[:, :-1], padded[:, 1:]], axis=2)
    return padded[:, 1:-1].reshape(members, -1), np.sum(expected**2, axis=(1, 2, 3))


@one_blas_thread()
def frontal(
    groups: Sequence[np.ndarray], jacobian: np.ndarray, residual: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like `dense_rows`, for a Jacobian whose rows each involve only a few `groups` of columns.

    The groups are eliminated in order, as in the frontal method (Irons 1970). The *front* holds
    the rows that involve the next group, in the columns where they are not zero. Its QR factor
    gives that group's step in terms of later ones, and its other rows join the next front. If each
    group is one leg of a tour, the fronts stay small, and the cost is in proportion to the legs.
    """
    members, _, count = jacobian.shape
    pattern = np.asarray(jacobian.any(axis=0))
    waiting = np.ones(len(pattern), bool)  # The rows that have not yet joined a front.
    # The rows that the last front left, with their residuals last, and the unknowns in them.
    remainder, remaining = np.zeros((members, 0, 1)), np.zeros(0, int)
    place = np.empty(count, int)  # The column of each unknown in the present front.
    eliminated = []
    for group in groups:
        rows = np.flatnonzero(waiting & pattern[:, group].any(axis=1))
        waiting[rows] = False
        is_later = np.asarray(pattern[rows].any(axis=0))
        is_later[remaining], is_later[group] = True, False
        later = np.flatnonzero(is_later)
        columns = np.append(group, later)
        place[columns] = np.arange(columns.size)
        size, old = group.size, remainder.shape[1]
        front = np.zeros((members, size + old + rows.size, columns.size + 1))
        front[:, :size, :size] = np.sqrt(damping)[:, None, None] * np.eye(size)
        front[:, size : size + old, np.append(place[remaining], -1)] = remainder
        front[:, size + old :, :-1] = jacobian[:, rows[:, None], columns]
        front[:, size + old :, -1] = residual[:, rows]
        triangle = np.asarray(np.linalg.qr(_finite(front), mode="r"))
        eliminated.append((group, later, triangle[:, :size]))
        remainder, remaining = triangle[:, size : columns.size, size:], later
    step = np.zeros((members, count, 1))
    for group, later, triangle in reversed(eliminated):
        right_side = triangle[..., -1:] + triangle[..., group.size : -1] @ step[:, later]
        upper = triangle[..., : group.size] + _SETTINGS.least_pivot * np.eye(group.size)
        step[:, group] = -np.linalg.solve(upper, right_side)
    return step[..., 0], np.sum((residual + (jacobian @ step)[..., 0]) ** 2, axis=1)


def _finite(array: np.ndarray) -> np.ndarray:
    """The array with no NaN or infinity, on which LAPACK would fail for the whole batch."""
    return array if np.isfinite(array).all() else np.nan_to_num(array)  # The test is far quicker.


def bordered_bidiagonal(
    diagonal: Float[np.ndarray, "nodes size size"],
    below: Float[np.ndarray, "nodes-1 size size"],
    top: Float[np.ndarray, "size size+others"],
    bottom: Float[np.ndarray, "others size+others"],
    residual: Float[np.ndarray, " conditions"],
) -> np.ndarray:
    """Solves J dx + r = 0 with no damping, for one member in many segments, by sparse LU.

    The unknowns are the *nodes*, the states in which the segments start, and then some others.
    `top` and `bottom` are the derivatives of the first and the last rows in the last node and
    those others. With D for `diagonal` and B for `below`, three nodes give

        J = [ D0            top    ]
            [ B0  D1               ]
            [     B1  D2           ]
            [             bottom   ]

    where `top` and `bottom` start in the columns of D2. To eliminate the nodes by multiplying the
    blocks would be cheaper, but the product of a long chain of transition matrices can pass 1e16.
    Returns dx alone, which is NaN if J is singular or not finite.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    size = diagonal.shape[1]
    end = len(residual) - len(bottom)  # Of the rows and columns that belong to the nodes.
    # Each stack of blocks runs down a diagonal of J, from the given row and column.
    stacks = [
        (diagonal, 0, 0),
        (below, size, 0),
        (top[None], 0, end - size),
        (bottom[None], end, end - size),
    ]
    entries = []
    for blocks, row, column in stacks:
        k, i, j = np.nonzero(blocks)
        entries.append((blocks[k, i, j], row + k * size + i, column + k * size + j))
    values, rows, columns = concatenated(entries)
    if np.all(np.isfinite(values)):
        jacobian = csc_array((values, (rows, columns)), shape=(len(residual), len(residual)))
        with contextlib.suppress(RuntimeError):  # SuperLU raises it for a singular matrix.
            return -splu(jacobian, permc_spec="NATURAL").solve(residual)
    return np.full(len(residual), np.nan)


def _sparse_step(jacobian: np.ndarray, residual: np.ndarray, damping: float) -> np.ndarray:
    """The step of one member, by sparse LU of the augmented system. It is NaN if that is singular.

    Like QR, this avoids squaring the condition number. With root = sqrt(damping),

        [ root I   J       ] [ y  ]  =  [ -r ]
        [ J'       -root I ] [ dx ]     [  0 ]
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    rows, count = jacobian.shape
    matrix = sparse.csc_array(np.nan_to_num(jacobian))
    root = max(np.sqrt(np.nan_to_num(damping)), _SETTINGS.least_root_damping)
    blocks = [[root * sparse.eye_array(rows), matrix], [matrix.T, -root * sparse.eye_array(count)]]
    try:
        factors = splu(sparse.block_array(blocks, format="csc"))
    except RuntimeError:  # The matrix is exactly singular.
        return np.full(count, np.nan)
    return factors.solve(np.append(-residual, np.zeros(count)))[rows:]


@one_blas_thread()
def dense_rows(
    jacobian: np.ndarray, residual: np.ndarray, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps and expected squared residuals of a batch of systems too large to unroll.

    It works in NumPy, so that a new size costs no compilation. `jacobian` is (members, rows,
    unknowns).
    """
    count = jacobian.shape[2]
    if count > _SETTINGS.most_dense:
        step = np.array(list(map(_sparse_step, jacobian, residual, damping)))[..., None]
    else:
        damping_rows = np.sqrt(damping)[:, None, None] * np.eye(count, count + 1)
        columns = np.concatenate([np.dstack([jacobian, residual]), damping_rows], axis=1)
        triangle = np.asarray(np.linalg.qr(_finite(columns), mode="r"))[:, :count]
        upper = triangle[..., :count] + _SETTINGS.least_pivot * np.eye(count)
        step = -np.linalg.solve(upper, triangle[..., count:])
    return step[..., 0], np.sum((residual + (jacobian @ step)[..., 0]) ** 2, axis=1)
