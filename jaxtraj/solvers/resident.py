"""Iterates a batch in XLA, while it stays *resident* on a device.

The diffrax back end uses it for Newton's method (`Shooter.solve`), and for whole solves
from no guess (`global_search/compiled/`). The batch is cut into *tiles*, which have one of a few
fixed numbers of rows, since each size costs a compilation. A tile runs a *block* of a few
iterations with no return to the host.

After a block, the *live* rows, those still iterating, are moved to the front so that they share
the GPU's warps. Only their count is copied to the host. Once they fit a smaller tile, the results
of the rows beyond it, which have all finished, are copied back, and those rows are dropped.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..backends.tiles import MemberLoops, in_tiles, tile_size
from ..effort import must_stop, spend
from ..tracers import Floats
from .newton import RUNNING
from .rows import concatenated, take

_Results = TypeVar("_Results")


class Tile(NamedTuple):
    """The rows that a device iterates together."""

    state: Any  # A pytree with a field `status`, which is `RUNNING` while the row is live.
    parameters: Floats
    members: Floats  # The index that each row had before any reordering.


def _live_first(tile: Tile) -> tuple[Tile, Array]:
    """The tile with its live rows first, each group in its old order; and how many are live."""
    live = tile.state.status == RUNNING
    rows = jnp.arange(live.size)
    live_so_far = jnp.cumsum(live)
    places = jnp.where(live, live_so_far - 1, live_so_far[-1] + rows - live_so_far)
    order = jnp.zeros_like(rows).at[places].set(rows, unique_indices=True)
    return take(tile, order), live_so_far[-1]


class ResidentLoop(Generic[_Results]):
    """Runs an iteration for batches of one kind of problem, on the device.

    Three JAX functions of one member state the iteration. `shared` is the same for all members.

    Args:
        begin: Gives the first state, from (shared, parameters, *other inputs). A member whose
            inputs are NaN only pads a tile, and must end at once.
        block: Gives the state a few iterations later, from (shared, state, parameters).
        results: Gives what the host needs, from (shared, state).
        row_bytes: The memory that one member needs, which sets the sizes of the tiles.
    """

    def __init__(
        self,
        begin: Callable[..., PyTree],
        block: Callable[..., PyTree],
        results: Callable[..., _Results],
        row_bytes: int,
    ) -> None:
        def member(shared: PyTree, state: PyTree, parameters: Array, place: Array) -> Tile:
            return Tile(block(shared, state, parameters), parameters, place)

        def first_tile(shared: PyTree, parameters: Array, *others: Array) -> Tile:
            states = jax.vmap(functools.partial(begin, shared))(parameters, *others)
            return Tile(states, parameters, jnp.arange(len(parameters)))

        def split(shared: PyTree, tile: Tile, kept: int) -> tuple[Tile, tuple[Floats, _Results]]:
            """A tile of the first `kept` rows; and the indices and results of the other rows."""
            others = take(tile, slice(kept, None))
            finished = jax.vmap(functools.partial(results, shared))(others.state)
            return take(tile, slice(kept)), (others.members, finished)

        self.first_tile = jax.jit(first_tile)
        self.blocks = MemberLoops(member, then=_live_first)
        self._split = jax.jit(split, static_argnums=2)
        self._row_bytes = row_bytes

    def run(
        self, shared: PyTree, inputs: tuple[np.ndarray, ...], deadline: float, block_work: int = 0
    ) -> _Results:
        """Returns the results of each member, in NumPy, once all have ended or the time is up.

        `inputs` are the parameters and then the other arguments of `begin`, with a row for each
        member. `block_work` is charged to the search's allowance for each block of each member.
        """

        def run_tile(*rows: np.ndarray) -> _Results:
            tile = self.first_tile(shared, *rows)
            live = len(tile.members)
            parts = []
            while live and not must_stop(deadline):
                if (smaller := tile_size(live, self._row_bytes)) < len(tile.members):
                    tile, finished = self._split(shared, tile, smaller)
                    parts.append(jax.device_get(finished))
                spend(live * block_work)
                tile, count = self.blocks.one_tile(shared, *tile)
                live = int(jax.device_get(count))
            parts.append(jax.device_get(self._split(shared, tile, 0)[1]))
            members, results = concatenated(parts)
            return take(results, np.argsort(members))

        return in_tiles(run_tile, inputs, tile_size(len(inputs[0]), self._row_bytes), blank=True)
