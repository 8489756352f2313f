"""The kernel under `jit`, `vmap` and derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.flow.backends import CUDA
from jaxtraj_kernels import System
from own_problems import FASTEST_CART, best

# It falls at the rate p[0] to zero, jumps down by p[1], falls twice as fast, and stops at -p[2].
FALL = System(
    lambda t, y, p, on: -p[0] * (1 + on),
    switches=lambda t, y, p: y,
    stops=lambda t, y, p: y + p[2],
    jump=lambda t, y, p, before, after: y - p[1],
)


def flown(x):
    """`x` is the height, the start, two output times and the parameters."""
    options = {"tolerance": 1e-12, "max_steps": 99, "most_switches": 1}
    flight = CUDA.fly(FALL, x[:1], x[4:], x[1], x[2:4], **options)
    return jnp.hstack([flight.states[0], flight.switch_times, flight.last_time, flight.last_state])


def exact(x):
    height, start, first, last, rate, drop, floor = x
    switch = start + height / rate
    end = jnp.minimum(switch + (floor - drop) / (2 * rate), last)
    heights = -drop - 2 * rate * (jnp.stack([first, end]) - switch)
    return jnp.stack([heights[0], switch, end, heights[1]])


# The first is stopped, and the second arrives.
FALLS = np.array([[1.0, 0.2, 1.2, 9.0, 1.5, 0.1, 4.0], [0.5, -0.3, 0.5, 0.7, 2.0, 0.3, 9.0]])


def test_the_kernel_gives_every_first_derivative_in_one_launch(card):
    def table(function):
        return jax.jit(jax.vmap(jax.vmap(jax.jacfwd(function))))(np.stack([FALLS, 1.1 * FALLS]))

    assert_allclose(table(flown), table(exact), atol=1e-9)
    assert sorted(launch.outputs[1].shape for launch in card.launches) == [(1,), (4, 2, 3, 3)]


def test_second_derivatives_come_from_diffrax(card):
    def curvature(function):
        def slope(x):
            return jax.jvp(function, (x,), (np.arange(7.0),))[1]

        return jax.jit(lambda x: jax.jvp(slope, (x,), (np.ones(7),)))(FALLS[0])

    assert_allclose(curvature(flown), curvature(exact), atol=1e-8)


def test_propagate_with_and_without_transformations(card):
    def fly(states, backend="cuda", **options):
        return jt.propagate(jt.TwoBody(mu=1.0), states, [-1, -2.5], backend=backend, **options)

    states = np.array([[1, 0, 0, 0, 1.1, 0.1], [0, 2, 0, -0.5, 0, 0]])
    expected = fly(states, "native", stm=True)
    assert_allclose(fly(states, stm=True).stm, expected.stm, atol=1e-10)
    assert_allclose(jax.vmap(lambda x: fly(x, stm=True).stm)(states), expected.stm, atol=1e-10)
    assert len(card.launches) == 2


@pytest.fixture(scope="module")
def nominal():
    return best("FASTEST_CART")


@pytest.mark.xdist_group("earth-mars")  # That group has searched for the nominal already.
def test_the_gradients_of_a_batch_of_solves(nominal, card):
    def outputs(x):
        changes = {"initial_state": [x[0], 0], "control": jt.controls.Box(-x[1], x[1])}
        solution = jt.solve(FASTEST_CART.replace(**changes), nominal, backend="cuda")
        return jnp.stack([solution.duration, solution.switch_times[0]]), solution.converged

    def exact(x):
        return jnp.sqrt(x[0] / x[1]) * np.array([2, 1])

    x = np.array([[1.3, 0.8], [2.0, 1.1], [np.nan, 1.0]])
    found, converged = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(x)
    assert converged.tolist() == [True, True, False] and not np.any(found[2]) and card.launches
    assert_allclose(found[:2], jax.jit(jax.vmap(jax.jacrev(exact)))(x[:2]), atol=1e-8)


def test_a_field_that_the_kernel_lacks_runs_on_diffrax(card):
    system = System(lambda t, y, p, on: jax.lax.lgamma(0 * y + 3))
    options = {"tolerance": 1e-9, "max_steps": 99}
    with pytest.warns(jt.FallbackWarning, match="lgamma"):
        flight = CUDA.fly(system, jnp.zeros(1), (), 0.0, jnp.ones(1), **options)
    assert_allclose(flight.states, np.log(2))
