"""The shooting Jacobian of a problem in several legs or segments, assembled by the chain rule.

A *leg* is one integrated arc. A *link* starts a leg, or states conditions on its end. Each block
of the Jacobian is the derivative of one small function of a link, or the state transition matrix
of one leg. Tracing a whole tour as one function would take too long to compile, so each kind of
link is compiled alone, and the blocks are multiplied in NumPy:

    y = f(v)    gives    dy/dx = (df/dv) (dv/dx),    where x holds the unknowns

A problem states how its functions are connected by calling them through an `Evaluator`.
`ChainRule` is the evaluator that carries dv/dx along with every vector v, for all the *members* of
a batch at once. `shooting` and `switch_times` use it.

In a tour, each vector depends only on the unknowns of a leg or two. Its Jacobian then holds only
those columns, so that the work grows in proportion to the number of legs.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ..backends.base import Backend, RowFunctions, row_functions
from ..backends.parameters import Layout, flatten
from ..conditions.evaluator import Evaluator
from ..tracers import piece, value_and_jacobian
from .newton import Evaluation

Rows = Float[np.ndarray, "members size"]
Slopes = Float[np.ndarray, "members size columns"]
# A function of a link takes parts of the problem and then vectors, and gives a pytree of vectors.
LinkFunction = Callable[..., PyTree[Array]]
Parts = tuple[object, ...]  # Modules or arrays that the problem holds.


@dataclass(eq=False, repr=False, slots=True)
class FirstOrder:
    """A vector for each member of a batch, with its Jacobian in that member's unknowns."""

    value: Rows
    jacobian: Slopes
    # The unknown to which each column of `jacobian` belongs, in rising order. None means that
    # every unknown has a column.
    columns: np.ndarray | None = None

    dtype = float  # So that code written for arrays can slice it.

    @classmethod
    def of_unknowns(cls, unknowns: Rows, columns: int | None = None) -> Self:
        """The unknowns themselves, whose Jacobian is the identity.

        There may be more `columns` than unknowns, or none if only values are wanted.
        """
        members, count = unknowns.shape
        identity = np.eye(count, count if columns is None else columns)
        return cls(unknowns, np.broadcast_to(identity, (members, *identity.shape)))

    def __len__(self) -> int:
        return self.value.shape[1]

    def __getitem__(self, rows: slice | np.ndarray) -> "FirstOrder":
        return FirstOrder(self.value[:, rows], self.jacobian[:, rows], self.columns)

    def __add__(self, other: "FirstOrder") -> "FirstOrder":
        if self.columns is None:
            return FirstOrder(self.value + other.value, self.jacobian + other.jacobian)
        both = joined(self, other)
        own, others = np.split(both.jacobian, 2, axis=1)
        return FirstOrder(self.value + other.value, own + others, both.columns)

    def __sub__(self, other: "FirstOrder") -> "FirstOrder":
        return self + FirstOrder(-other.value, -other.jacobian, other.columns)

    def through(self, value: Rows, slopes: Slopes) -> "FirstOrder":
        """Applies the chain rule for f(self), given the `value` of f and its Jacobian `slopes`."""
        return FirstOrder(value, slopes @ self.jacobian, self.columns)

    def evaluation(self, status: np.ndarray) -> Evaluation:
        """This vector as a residual for Newton's method, with the `status` of its flights."""
        assert self.columns is None
        return Evaluation(self.value, self.jacobian, status)


class SparseUnknowns(FirstOrder):
    """Some of a problem's unknowns, with Jacobian columns for themselves alone."""

    @classmethod
    def of(cls, unknowns: Rows, columns: np.ndarray | None = None) -> Self:
        """`columns` says which of the problem's unknowns these are. By default they are all."""
        members, count = unknowns.shape
        columns = np.arange(count) if columns is None else columns
        return cls(unknowns, _identities(members, count), columns)

    def __getitem__(self, rows: slice | np.ndarray) -> "FirstOrder":
        assert self.columns is not None
        return self.of(self.value[:, rows], self.columns[rows])


@functools.lru_cache(maxsize=64)
def _identities(members: int, count: int) -> Slopes:
    return np.broadcast_to(np.eye(count), (members, count, count))


def _scattered(vectors: Sequence[FirstOrder], columns: np.ndarray) -> FirstOrder:
    """The concatenation of sparse vectors, with a Jacobian that has these `columns`."""
    value = np.concatenate([vector.value for vector in vectors], axis=1)
    jacobian = np.zeros((*value.shape, columns.size))
    first = 0
    for vector in vectors:
        assert vector.columns is not None
        last = first + len(vector)
        jacobian[:, first:last, columns.searchsorted(vector.columns)] = vector.jacobian
        first = last
    return FirstOrder(value, jacobian, columns)


def joined(*vectors: FirstOrder) -> FirstOrder:
    """The concatenation of these vectors, which must be all sparse or all dense."""
    if len(vectors) == 1:
        return vectors[0]
    if columns := [vector.columns for vector in vectors if vector.columns is not None]:
        return _scattered(vectors, np.bincount(np.concatenate(columns)).nonzero()[0])
    values = [vector.value for vector in vectors]
    jacobians = [vector.jacobian for vector in vectors]
    return FirstOrder(np.concatenate(values, axis=1), np.concatenate(jacobians, axis=1))


def _called(
    function: LinkFunction, sizes: tuple[int, ...], parts: Parts, x: Array
) -> PyTree[Array]:
    """Calls `function` with `parts`, and with `x` cut into vectors of these `sizes`."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return function(*parts, *(piece(x, first, last) for first, last in edges))


@functools.cache
def _with_jacobian(
    function: LinkFunction, sizes: tuple[int, ...]
) -> Callable[..., tuple[PyTree[Array], PyTree[Array]]]:
    """A function of (parts, x) that gives the value of `function` and its Jacobian in x.

    It is cached because compiled code is looked up by the identity of the function.
    """
    return lambda parts, x: value_and_jacobian(
        functools.partial(_called, function, sizes, parts), x
    )


@functools.cache
def _with_directional_derivative(
    function: LinkFunction, sizes: tuple[int, ...]
) -> Callable[..., tuple[PyTree[Array], PyTree[Array]]]:
    """A function of (parts, x, seed) that gives the value and its derivative along `seed`."""
    return lambda parts, x, seed: jax.jvp(
        functools.partial(_called, function, sizes, parts), (x,), (seed,)
    )


class LinkCode:
    """Finds the compiled code for parts of a problem, and where their numbers are.

    A `layout` is a problem's structure without its numbers, which come separately as a flat vector
    of parameters. `numbered` is the problem with each number replaced by its index in that vector,
    so any part of `numbered` tells which parameters the part needs.

    If the links are large, `by_columns` is true, and each column of a Jacobian is computed as a
    separate row of the batch. Straight-line code for all the columns would take minutes to compile.
    """

    def __init__(self, layout: Layout, backend: Backend) -> None:
        self.numbered = layout.build(np.arange(layout.size))
        self.by_columns = self.numbered.has_large_links
        self._backend = backend
        self._known: dict[tuple[int, ...], tuple[RowFunctions, np.ndarray]] = {}

    def unknowns(self, values: Rows) -> FirstOrder:
        """The unknowns with their own Jacobian, which is sparse if the links are large."""
        return SparseUnknowns.of(values) if self.by_columns else FirstOrder.of_unknowns(values)

    def of(self, parts: Parts) -> tuple[RowFunctions, np.ndarray]:
        """The compiled functions of these `parts`, and the indices of their parameters.

        Each part is held by `numbered` and so stays alive, which makes its `id` a safe key.
        """
        key = tuple(map(id, parts))
        if key not in self._known:
            apply = row_functions(Layout.of(parts), self._backend)
            self._known[key] = apply, flatten(parts).astype(int)
        return self._known[key]


class ChainRule(Evaluator):
    """The evaluator for one batch of unknowns. Give it to the methods of `code.numbered`.

    `parameters` is one flat vector for all the members, or a row for each.
    """

    def __init__(self, code: LinkCode, parameters: np.ndarray, unknowns: FirstOrder) -> None:
        if parameters.ndim == 2 and len(parameters) and (parameters == parameters[0]).all():
            parameters = parameters[0]  # One shared vector need not be repeated for each column.
        self._code, self._parameters = code, parameters
        self._members, _, self._width = unknowns.jacobian.shape
        self._is_sparse = unknowns.columns is not None
        self._nothing = self._fixed(np.zeros(0))

    def _fixed(self, value: np.ndarray) -> FirstOrder:
        """A vector that does not depend on the unknowns, and so has a zero Jacobian."""
        shape = self._members, value.shape[-1]
        values = np.full(shape, value, float)
        if self._is_sparse:
            return FirstOrder(values, np.zeros((*shape, 0)), np.zeros(0, int))
        return FirstOrder(values, np.zeros((*shape, self._width)))

    def constant(self, array: np.ndarray) -> FirstOrder:
        """The values of an array of `code.numbered`, which holds their indices."""
        return self._fixed(self._parameters[..., array.ravel()])

    def join(self, *vectors: FirstOrder | np.ndarray) -> FirstOrder:
        return joined(
            *(x if isinstance(x, FirstOrder) else self._fixed(x) for x in vectors if len(x))
        )

    def in_full(self, *vectors: FirstOrder) -> FirstOrder:
        """Like `join`, but the Jacobian has a column for every unknown."""
        if not self._is_sparse:
            return self.join(*vectors)
        whole = _scattered([x for x in vectors if len(x)], np.arange(self._width))
        return FirstOrder(whole.value, whole.jacobian)

    def __call__(
        self, function: LinkFunction, parts: Parts, *vectors: FirstOrder | np.ndarray
    ) -> Any:
        """Evaluates `function(*parts, *vectors)`, and gives each result as a `FirstOrder`."""
        apply, places = self._code.of(parts)
        parameters = self._parameters[..., places]
        sizes = tuple(map(len, vectors))
        x = self.join(*vectors) if any(sizes) else self._fixed(np.zeros(1))
        if not self._code.by_columns:
            values, slopes = apply(_with_jacobian(function, sizes), parameters, x.value)
            return jax.tree.map(x.through, values, slopes)
        # Differentiate only along the unknowns on which the inputs depend. If there are none, one
        # column of zeros is still needed to get the values.
        active = np.flatnonzero(x.jacobian.any(axis=0).any(axis=0))
        count = max(active.size, 1)
        seeds = x.jacobian.mT[:, active] if active.size else np.zeros_like(x.value)
        if parameters.ndim == 2:
            parameters = np.repeat(parameters, count, axis=0)
        points = np.repeat(x.value, count, axis=0)
        values, changes = apply(
            _with_directional_derivative(function, sizes),
            parameters,
            points,
            seeds.reshape(points.shape),
        )

        def gathered(value: Rows, change: Rows) -> FirstOrder:
            """Regroups the `count` rows of each member into one value and its Jacobian."""
            size = value.shape[1]
            if not size:  # Most groups of a link's rows are empty.
                return self._nothing
            slopes = change.reshape(self._members, count, size).mT[..., : active.size]
            if x.columns is not None:
                return FirstOrder(value[::count], slopes, x.columns[active])
            jacobian = np.zeros((self._members, size, self._width))
            jacobian[..., active] = slopes
            return FirstOrder(value[::count], jacobian)

        return jax.tree.map(gathered, values, changes)
