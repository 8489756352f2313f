"""First guesses for collocation that need no integration: lines between the two ends.

In the scaled state, for s from 0 to 1, each guess is

    x(s) = first + s (last - first) + bow sin(pi s)

with a constant control and zero costates. It meets the end conditions but not the equations of
motion. The search for constrained arcs (arcs/stage.py) starts from these, since different bows
lead to different routes round an obstacle.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..conditions.control_form import ControlForm
from ..conditions.custom.form import CustomForm
from ..solvers import presets
from ..solvers.newton import Evaluation, find_roots
from ..solvers.shooting import with_jacobian
from .compiled_form import CompiledForm
from .history import History
from .polynomials import Piecewise


class _LineSettings(NamedTuple):
    segments: int = 16  # A bowed line is drawn as this many straight ones.
    # The standard deviation of a bow's height, in the scaled state. Higher bows clear larger
    # obstacles, and start further from the straight route.
    bow: float = 0.3
    # A random control lies within this share of its range from the middle, and so off its bounds.
    control_spread: float = 0.4
    parameter_spread: float = 0.5  # A free parameter lies within this of its guess, once scaled.
    direction_offset: float = 0.1  # This is added to a direction, which must not be zero.


_SETTINGS = _LineSettings()


def _miss(form: ControlForm, state: Array, numbers: Array) -> Array:
    return form.finish(numbers, state)[1]


def _numbers(form: CustomForm, draws: Array) -> Array:
    """Returns static parameters near the user's guesses, from `draws` between -1 and 1."""
    conditions = form.conditions
    parts = conditions.statics(draws)
    deviations = jnp.hstack(parts._replace(shift=0 * parts.shift)) * _SETTINGS.parameter_spread
    return form.clipped(conditions.statics_near(deviations, 2 ** jnp.sum(parts.duration)))


def _ends(compiled: CompiledForm, numbers: np.ndarray) -> np.ndarray:
    """Returns two rows: the first state, and a state near it that meets the end conditions.

    The second is found by Newton's method from the first, for these static parameters.
    """
    first = compiled.apply("start", numbers[None])

    def evaluate(states: np.ndarray, _: np.ndarray) -> Evaluation:
        return Evaluation(*compiled.apply(with_jacobian(_miss), states, numbers[None]))

    count = evaluate(first, first).residual.size
    last = find_roots(evaluate, first, count, presets.END_OF_LINE).x if count else first
    return np.vstack([first, last])


def lines(compiled: CompiledForm, seed: int) -> Iterator[History]:
    """Yields guesses without end. The first is the straight line, with controls in mid-range.

    The others have a random bow, random controls, and a free duration within a factor of 2 of its
    guess. The range of an unbounded control is taken as its typical size to either side of zero.
    """
    random = np.random.default_rng(seed)
    bounded = np.isfinite(compiled.bounds.control).all(axis=0)
    low, high = np.where(
        bounded, compiled.bounds.control, np.outer([-1, 1], compiled.control_units)
    )
    form = compiled.form
    assert isinstance(form, CustomForm)
    problem = form.conditions.problem
    mesh = np.linspace(0, 1, _SETTINGS.segments + 1)
    for index in itertools.count():
        spread = 1.0 if index else 0.0
        draws = spread * random.uniform(-1, 1, compiled.bounds.numbers.shape[1])
        numbers = compiled.once(_numbers, draws)
        first, last = _ends(compiled, numbers)
        # Bows come in mirror pairs, which pass an obstacle on either side.
        pair = (index + 1) // 2
        bow = _SETTINGS.bow * np.random.default_rng([seed, pair]).normal(size=first.size)
        constants = slice(problem.initial_state.size, None)  # The free parameters and duration.
        bow[constants], last[constants] = 0.0, first[constants]
        states = first + np.outer(mesh, last - first)
        states += spread * (-1) ** index * np.outer(np.sin(np.pi * mesh), bow)
        offsets = random.uniform(-_SETTINGS.control_spread, _SETTINGS.control_spread, low.size)
        control = low + (high - low) * (0.5 + spread * offsets)
        control[compiled.direction] += _SETTINGS.direction_offset
        rows = (states, np.tile(control, (mesh.size, 1)), 0 * states)
        yield History(numbers, *(Piecewise.linear(mesh, values) for values in rows))
