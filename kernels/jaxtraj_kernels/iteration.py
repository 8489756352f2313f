"""States an iterative solve, such as Newton's method on a shooting function, for the kernels.

Such a solve asks for one integration (a *flight*) after another, and takes a step after each.
`cpu_solver` and `cuda_solver` run it whole in compiled code, for a queue of problems. They compile
the same graphs of operations, and so give the same bits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import stepping
from .methods import MethodChoice

Shapes = list[tuple[int, ...]]


class Iteration(NamedTuple):
    """The solve of one problem, as four JAX functions.

    Each takes the problem's `parameters` and a vector of other `given` numbers. All but `begin`
    then take the state, a vector whose first number is `stepping.RUNNING` until the solve has
    ended.
    """

    begin: Callable[..., Array]  # Returns the first state, which must be running.
    # Returns the next flight, from time 0 to 1: its initial values, its parameters (a vector as
    # long as the problem's), its initial tangents, its tolerance, its most steps, and whether the
    # tangents may be of fifth order.
    request: Callable[..., tuple[Array, ...]]
    # Also takes that flight's final values, final tangents and status. Returns the next state.
    step: Callable[..., Array]
    result: Callable[..., Array]  # Returns the vector that the caller wants.

    def for_kernel(self, methods: MethodChoice) -> "Iteration":
        """Return the iteration with the flights' arguments and results as a kernel has them.

        The request then ends with the vector `lanes.SETTINGS`. The step is given NaN in place of
        the last values of a flight that did not finish.
        """

        def request(*arguments: Array) -> tuple[Array, ...]:
            *flight, tolerance, max_steps, rough = self.request(*arguments)
            method = methods.choose(tolerance, 1, rough > 0)
            return *flight, jnp.array([tolerance, max_steps, method], float)

        def step(*arguments: Array) -> Array:
            *before, end, tangents, status = arguments
            flown = (jnp.where(status == stepping.FINISHED, x, jnp.nan) for x in (end, tangents))
            return self.step(*before, *flown, status)

        return self._replace(request=request, step=step)

    def shapes(self, counts: tuple[int, int]) -> Shapes:
        """Return the shapes of the arguments of `step`, from the lengths of the first two."""
        examples = [jax.ShapeDtypeStruct((count,), float) for count in counts]
        state = jax.eval_shape(self.begin, *examples)
        initial, _, seeds, *_ = jax.eval_shape(self.request, *examples, state)
        return [x.shape for x in (*examples, state, initial, seeds)] + [()]
