"""Pytrees as flat vectors, which is how compiled code takes its parameters."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraj_kernels import System

from ..tracers import is_traced


@dataclass(frozen=True)
class Layout:
    """Everything about a pytree but its numbers. Equal layouts share compiled code."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def build(self, vector: Any) -> Any:
        """The pytree with these numbers."""
        sizes = [math.prod(shape) for shape in self.shapes]
        if not sizes:
            return jax.tree.unflatten(self.structure, [])
        if isinstance(vector, np.ndarray):
            pieces: Any = np.split(vector, np.cumsum(sizes)[:-1])
        else:
            pieces = jax.lax.split(vector, sizes)
        leaves = [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: Any) -> Any:
    """The numbers of a pytree, in NumPy unless they are traced."""
    leaves = jax.tree.leaves(tree)
    xp: Any = jnp if is_traced(leaves) else np
    return xp.concatenate([xp.zeros(0), *(xp.ravel(xp.asarray(x, dtype=float)) for x in leaves)])


@functools.lru_cache(maxsize=128)
def flat_system(system: System, layout: Layout) -> System:
    """The system with its pytree of parameters as one vector."""
    return system.with_parameters(layout.build)


def extended(jumped: Array | None, rest: Array) -> Array | None:
    """The jump of a system that carries more components after those of another."""
    return None if jumped is None else jnp.append(jumped, rest)
