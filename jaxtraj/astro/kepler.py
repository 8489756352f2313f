"""Closed-form coasts on any conic, by universal variables."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..units import Quantity, mu_or_one, numbers
from .vectors import norm


def _stumpff(z: Array) -> tuple[Array, Array]:
    """c2 and c3: a series near the parabola, closed forms elsewhere."""
    near = jnp.abs(z) < 1
    small, far = jnp.where(near, z, 0.0), jnp.where(near, 1.0, z)
    c2 = c3 = jnp.zeros_like(z)
    for k in reversed(range(10)):
        c2, c3 = (
            1 / math.factorial(2 * k + 2) - small * c2,
            1 / math.factorial(2 * k + 3) - small * c3,
        )
    root = jnp.sqrt(jnp.abs(far))
    grown = jnp.exp(jnp.where(far < 0, jnp.minimum(root, 300.0), 0.0))
    cos = jnp.where(far > 0, jnp.cos(root), (grown + 1 / grown) / 2)
    sin = jnp.where(far > 0, jnp.sin(root), (grown - 1 / grown) / 2)
    return jnp.where(near, c2, (1 - cos) / far), jnp.where(near, c3, (root - sin) / (far * root))


def _coast(anomaly: Array, radial: Array, alpha: Array) -> tuple[Array, Array, Array, Array]:
    """Time, radius and two universal functions, for mu = 1 and a start at radius 1."""
    c2, c3 = _stumpff(alpha * anomaly**2)
    u2, u3 = anomaly**2 * c2, anomaly**3 * c3
    u1 = anomaly - alpha * u3
    return u1 + radial * u2 + u3, 1 - alpha * u2 + radial * u1 + u2, u1, u2


@jax.custom_jvp
def _anomaly(time: Array, radial: Array, alpha: Array) -> Array:
    """Time grows with the anomaly, so Newton's method inside a bracket cannot fail."""
    sign = jnp.where(time < 0, -1.0, 1.0)
    time, radial = sign * time, sign * radial
    high = jax.lax.while_loop(
        lambda x: _coast(x, radial, alpha)[0] < time, lambda x: 2 * x, jnp.minimum(time, 1.0)
    )

    def improve(carry: Any) -> Any:
        x, low, high, last, count = carry
        reached, radius, _, _ = _coast(x, radial, alpha)
        low, high = jnp.where(reached < time, x, low), jnp.where(reached < time, high, x)
        newton = x - (reached - time) / radius
        sound = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= 0.5 * last)
        new = jnp.where(sound | (jnp.abs(newton - x) < 1e-13 * x), newton, 0.5 * (low + high))
        return new, low, high, jnp.abs(new - x), count + 1

    first = (0.75 * high, jnp.zeros_like(high), high, high, jnp.zeros_like(high))
    return (
        sign * jax.lax.while_loop(lambda c: (c[3] > 1e-13 * c[0]) & (c[4] < 200), improve, first)[0]
    )


@_anomaly.defjvp
def _anomaly_change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    anomaly = _anomaly(*primals)
    (_, radius, _, _), (delay, _, _, _) = jax.jvp(
        lambda radial, alpha: _coast(anomaly, radial, alpha), primals[1:], tangents[1:]
    )
    return anomaly, (tangents[0] - delay) / radius


def _propagate(state: Array, time: Array, mu: Array) -> Array:
    length = norm(state[:3])
    speed = jnp.sqrt(mu / length)
    position, velocity = state[:3] / length, state[3:] / speed
    radial, alpha = position @ velocity, 2 - velocity @ velocity
    _, radius, u1, u2 = _coast(_anomaly(time * speed / length, radial, alpha), radial, alpha)
    new_position = (1 - u2) * position + (u1 + radial * u2) * velocity
    new_velocity = -u1 / radius * position + (1 - u2 / radius) * velocity
    return jnp.concatenate([length * new_position, speed * new_velocity])


_propagate_all = jax.jit(jnp.vectorize(_propagate, signature="(6),(),()->(6)"))


@jax.custom_jvp
@jax.jit
def coast(state: Array, time: Array, mu: Array) -> Array:
    """As `propagate_kepler`, for one state. Its derivative in time alone is cheap to compile."""
    return _propagate(state, time, mu)


@functools.partial(coast.defjvp, symbolic_zeros=True)
def _coast_change(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    still = [isinstance(tangent, SymbolicZero) for tangent in tangents]
    if still[0] and still[2]:
        state = coast(*primals)
        gravity = -primals[2] * state[:3] * (state[:3] @ state[:3]) ** -1.5
        return state, jnp.append(state[3:], gravity) * (0.0 if still[1] else tangents[1])
    given = zip(primals, tangents, still, strict=True)
    return jax.jvp(_propagate, primals, tuple(0 * x if zero else dx for x, dx, zero in given))


def propagate_kepler(state: Quantity, time: Quantity, mu: Quantity = None) -> Array:
    """The Cartesian state after a coast on any conic.

    Args:
        state: (..., 6).
        time: May be negative.
        mu: The gravitational parameter. If no argument has a unit, it is 1 by default.
    """
    mu = mu_or_one(mu, state, time)
    state, time = numbers(state, "state", "state", 6), numbers(time, "time", "time")
    return _propagate_all(state, time, numbers(mu, "gravitational parameter", "mu"))
