"""The methods that the kernel chooses among, and the structure that it finds in a field."""

import functools
import itertools
import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from jaxtraj_kernels import Integrator, System
from jaxtraj_kernels.tableau import SHARED_STAGES, dop853, dopri8, fifth_order, verner9


@functools.cache
def trees(size):
    """Butcher's rooted trees, each as the sorted tuple of its branches."""
    if size == 1:
        return {()}
    return {
        tuple(sorted((*rest, branch)))
        for count in range(1, size)
        for branch, rest in itertools.product(trees(count), trees(size - count))
    }


def order_of(weights, stages):
    def measure(tree):
        parts = [measure(branch) for branch in tree]
        size = 1 + sum(part[0] for part in parts)
        values = math.prod((stages @ part[2] for part in parts), start=np.ones(len(stages)))
        return size, size * math.prod(part[1] for part in parts), values

    for size in itertools.count(1):
        if any(
            abs(density * weights @ x - 1) > 1e-8 for _, density, x in map(measure, trees(size))
        ):
            return size - 1


@pytest.mark.parametrize(("tableau", "order"), [(fifth_order(), 5), (dop853(), 8), (verner9(), 9)])
def test_the_order_conditions_hold(tableau, order):
    assert order_of(tableau.weights, tableau.stages) == order
    np.testing.assert_allclose(tableau.stages.sum(axis=1), tableau.nodes, atol=1e-13)


def test_the_parts_of_the_methods_fit_together():
    assert order_of(verner9().weights - verner9().error, verner9().stages) == 8
    assert np.array_equal(fifth_order().nodes, dop853().nodes[list(SHARED_STAGES)])


def orbit(t, y, p, on):
    return p[0] * jnp.concatenate([y[2:], -y[:2] * (y[:2] @ y[:2]) ** -1.5])


@functools.cache
def orbits(**options):
    return Integrator(System(orbit), 4, 1, tangents="carried", **options)


ECCENTRICITIES = np.linspace(0.05, 0.7, 9)
PERIAPSES = np.array([[1 - e, 0, 0, np.sqrt((1 + e) / (1 - e))] for e in ECCENTRICITIES])


def one_period(fly, initial=PERIAPSES, seeds=None, **options):
    seeds = np.eye(4) if seeds is None else seeds
    return fly(initial, [2 * np.pi], 0.0, [1.0], seeds=seeds, **options)


def exact_tangents(initial):
    """After a period a neighbour lags by the change in its own period, and is otherwise back."""
    rates = np.array([orbit(0, y, [1.0], None) for y in initial])
    energy_slopes = np.hstack([-rates[:, 2:], rates[:, :2]])
    return np.eye(4) - 6 * np.pi * energy_slopes[:, :, None] * rates[:, None]


@pytest.mark.parametrize("tolerance", [1e-10, 1e-13])
def test_the_higher_order_takes_fewer_stages_and_is_no_less_accurate(tolerance):
    chosen, fixed = (
        one_period(fly, tolerance=tolerance)
        for fly in (orbits(), Integrator(System(orbit), 4, 1, tangents="carried", tableau=dop853()))
    )
    errors = [np.abs(x.states[:, 0] - PERIAPSES).max() for x in (chosen, fixed)]
    assert errors[0] < errors[1] < 1e4 * tolerance
    assert 16 * chosen.attempts.sum() < 12 * fixed.attempts.sum()


def test_rough_tangents_are_near_and_leave_the_state_alone():
    full, rough = (one_period(orbits(), tolerance=1e-8, rough=flag) for flag in (False, True))
    assert np.array_equal(full.states, rough.states)
    exact = exact_tangents(PERIAPSES)
    errors = [
        np.max(np.abs(x.tangents[:, 0] - exact).max((1, 2)) / np.abs(exact).max((1, 2)))
        for x in (full, rough)
    ]
    assert errors[0] < 1e-5 and errors[0] < errors[1] < 1e-3


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_members_that_share_out_the_lanes_get_the_same_bits(count):
    """Their tolerances need both methods, and no team divides seven columns evenly."""
    seeds = np.random.default_rng(0).normal(size=(9, 7, 4))
    tolerances = np.resize([1e-12, 1e-6], 9)
    fly = orbits(width=8)
    many = one_period(fly, PERIAPSES, seeds, tolerance=tolerances, threads=2)
    few = one_period(fly, PERIAPSES[:count], seeds[:count], tolerance=tolerances[:count])
    assert np.array_equal(few.tangents, many.tangents[:count])
    np.testing.assert_allclose(
        many.tangents[::2, 0], (seeds @ exact_tangents(PERIAPSES))[::2], rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize("tangents", ["carried", "controlled"])
@pytest.mark.parametrize("tolerance", [1e-9, 1e-12])
def test_integrals_of_every_kind_agree_with_the_matrix_exponential(tangents, tolerance):
    """A chain of three, a pair that integrate each other, a steady rate and a constant."""
    matrix = np.zeros((7, 7))
    matrix[[0, 1, 2, 2, 3, 4, 5], [1, 2, 0, 5, 4, 3, 6]] = 2, -3, 0.5, 1, 1.5, -2, -0.7
    system = System(lambda t, y, p, on: p[0] * (matrix @ y))
    initial = np.random.default_rng(0).normal(size=(3, 7))
    flown = Integrator(system, 7, 1, tangents=tangents)(
        initial, [-0.8], 0.0, [1.5], seeds=np.eye(7), tolerance=tolerance
    )
    exact = expm(-1.2 * matrix).T
    np.testing.assert_allclose(flown.states[:, 0], initial @ exact, atol=100 * tolerance)
    np.testing.assert_allclose(flown.tangents[:, 0] - exact, 0, atol=100 * tolerance)


def test_a_term_that_a_parameter_turns_off_may_be_undefined():
    system = System(lambda t, y, p, on: jnp.where(p[0] > 0, jnp.sqrt(y), 0.0))
    flown = Integrator(system, 1, 1)([[-1.0], [1.0]], [[0.0], [1.0]], 0.0, [2.0])
    np.testing.assert_allclose(flown.states[:, 0, 0], [-1, 4], atol=1e-9)


def test_a_component_that_only_jumps_is_not_taken_for_a_constant():
    system = System(
        lambda t, y, p, on: jnp.stack([y[1] ** 2, 0.0]),
        switches=lambda t, y, p: 1 - y[:1],
        jump=lambda t, y, p, before, after: y * jnp.array([1.0, 2.0]),
    )
    flown = Integrator(system, 2, 0)([[0.0, 1.0]], [], 0.0, [2.0])
    np.testing.assert_allclose(flown.states[0, 0], [5, 2], atol=1e-9)


def test_the_verifying_method_is_diffrax_s_dopri8():
    ours, theirs = dopri8(), diffrax.Dopri8().tableau
    for row, expected in zip(ours.stages[1:], theirs.a_lower, strict=True):
        assert np.array_equal(row, np.pad(expected, (0, row.size - expected.size)))
    assert np.array_equal(ours.nodes[1:], theirs.c)
    assert np.array_equal([ours.weights, ours.error], [theirs.b_sol, theirs.b_error])
