"""Chooses the levels of smoothing by which a compiled solve descends, and predicts each root.

The *smoothing* eps is the weight of the barrier that keeps the throttle off its bounds. Each level
multiplies it by a `ratio`, which falls after an easy level and rises after a hard one. The guess
for the next level lies on the parabola through the last three roots.

A strong engine starts weakened (`guesses/coast.py`), and gains its thrust T on the way down:

    T(eps) = min(T, T_first sqrt(eps_first / eps))

The switching function dips below zero by about the square of a burn's length, so this keeps the
smoothing in proportion to that dip. While the thrust grows, a root is nearly linear in sqrt(eps),
and afterwards in eps.

An engine that must burn nearly all the way starts stronger instead, since the barrier would
otherwise need huge costates to hold the throttle so near its bound:

    T(eps) = T (1 + max(eps - eps_last, 0))

The functions take one member, in JAX.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...tracers import Floats
from ..guesses.coast import Scaling


class _LevelSettings(NamedTuple):
    """Bolder values take fewer levels, and more flights for each."""

    first_ratio: float = 0.25
    ratio_range: tuple[float, float] = (0.05, 0.7)  # After a level that was solved.
    easy_flights: int = 2  # After so few, the ratio is raised to the first of `powers`.
    hard_flights: int = 5  # After more, to the second. After a failure, to the third.
    powers: tuple[float, float, float] = (1.4, 0.7, 0.5)
    hopeless_ratio: float = 0.95  # The descent ends when failures have raised the ratio to this.
    least_smoothing: float = 1e-14  # With less, the throttle is mere rounding noise.
    last_with_spare_thrust: float = 1e-5  # The smoothing eps_last.


_SETTINGS = _LevelSettings()


class Levels(NamedTuple):
    """The last three levels that were solved, latest first. NaN marks those not yet reached."""

    roots: Array  # (3, unknowns), in the units of the `Scaling`.
    smoothings: Array
    ratio: Array

    @property
    def solved_count(self) -> Array:
        return jnp.sum(jnp.where(self.smoothings >= 0, 1.0, 0.0))

    @property
    def next_smoothing(self) -> Array:
        return self.ratio * self.smoothings[0]

    @property
    def is_hopeless(self) -> Array:
        too_sharp = self.next_smoothing < _SETTINGS.least_smoothing
        return too_sharp | (self.ratio > _SETTINGS.hopeless_ratio)

    def solved(self, root: Floats, smoothing: Array, flights: Array) -> "Levels":
        """Returns the levels with one more, which took so many `flights` to solve."""
        easy, hard, _ = _SETTINGS.powers
        power = jnp.where(flights > _SETTINGS.hard_flights, hard, 1.0)
        power = jnp.where(flights <= _SETTINGS.easy_flights, easy, power)
        ratio = jnp.clip(self.ratio**power, *_SETTINGS.ratio_range)
        return Levels(
            jnp.vstack([root, self.roots[:2]]),
            jnp.append(smoothing, self.smoothings[:2]),
            jnp.where(self.solved_count > 0, ratio, self.ratio),
        )

    def failed(self) -> "Levels":
        return self._replace(ratio=self.ratio ** _SETTINGS.powers[2])

    def predict(self, smoothing: Array, has_full_thrust: Array) -> Array:
        """Extrapolates the roots to `smoothing`, by Newton's divided differences."""
        places = jnp.append(smoothing, self.smoothings)
        wanted, first, second, third = jnp.where(has_full_thrust, places, jnp.sqrt(places))
        slope = (self.roots[0] - self.roots[1]) / (first - second)
        earlier_slope = (self.roots[1] - self.roots[2]) / (second - third)
        bend = (slope - earlier_slope) / (first - third)
        linear = jnp.where(self.solved_count > 1, slope * (wanted - first), 0.0)
        quadratic = jnp.where(
            self.solved_count > 2, bend * (wanted - first) * (wanted - second), 0.0
        )
        return self.roots[0] + linear + quadratic


def no_levels(unknown_count: int) -> Levels:
    unknown = jnp.full((3, unknown_count), jnp.nan)
    return Levels(unknown, unknown[:, 0], jnp.asarray(_SETTINGS.first_ratio))


def thrust_share(scaling: Scaling, smoothing: Array) -> Array:
    """Returns T(eps) / T. It is 1 for the exact control."""
    share = scaling.thrust * jnp.sqrt(scaling.smoothing / smoothing)
    spare = scaling.spare * jnp.fmax(smoothing - _SETTINGS.last_with_spare_thrust, 0.0)
    return jnp.where(share < 1, share, 1 + spare)
