"""Inequalities at the ends, and free parameters, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtraj as jt
from jaxtraj.cli.reports import solution_json
from jaxtraj.errors import InputError
from jaxtraj.methods import Collocation
from own_problems import cart

pytestmark = pytest.mark.xdist_group("own freedoms")
controls = jt.controls

# x' = u, from at most `start` to at least `goal`, with a pull towards x(0) = 0 and x(1) = 1.
# The state's second component holds x(0).
REACH = jt.OptimalControl(
    dynamics=lambda t, x, u, p: [u[0], 0.0],
    control=controls.Unbounded(1),
    initial_state=[0.0, 0.0],
    running_cost=lambda t, x, u, p: u[0] ** 2,
    final_cost=lambda t, x, p: x[1] ** 2 + (x[0] - 1) ** 2,
    initial_constraints=lambda x, p: x[1] - x[0],
    initial_inequalities=lambda x, p: [p["start"] - x[0], x[0] + 5],
    final_inequalities=lambda t, x, p: x[0] - p["goal"],
    parameters={"start": 0.0, "goal": 2.0},
    duration=1.0,
)
# (start, goal), and then the optimal x(0) and x(1). Neither binds, either does, and both do.
REACHES = [(1, 0, 1 / 3, 2 / 3), (0, 0, 0, 0.5), (2, 2, 1, 2), (0, 2, 0, 2)]


def reach_cost(first, last):
    return (last - first) ** 2 + first**2 + (last - 1) ** 2


def sized_cart(bounds, **changes):
    """The time to rest is 2 / sqrt(engine), and the engine has a price."""
    return cart(
        dynamics=lambda t, x, u, p: [x[1], p["engine"] * u[0]],
        control=controls.Box(-1, 1),
        final_cost=lambda t, x, p: t + p["price"] * p["engine"],
        parameters={"engine": 1.5, "price": 1 / 8},
        free_parameters={"engine": bounds},
        duration_guess=1.5,
        **changes,
    )


SIZED = sized_cart(jt.Bounds(min=0.5, max=9))


@pytest.fixture(scope="module")
def reached():
    return jt.search(REACH, guesses=32)


@pytest.fixture(scope="module")
def sized():
    return jt.search(SIZED, guesses=64)


@pytest.mark.parametrize(("start", "goal", "first", "last"), REACHES)
def test_an_inequality_binds_only_if_its_multiplier_is_positive(reached, start, goal, first, last):
    problem = REACH.replace(start=start, goal=goal)
    # No other choice of active inequalities may pass for an extremal.
    (found,) = jt.search(problem, guesses=32).solutions
    for solution in (found, jt.solve(problem, reached)):
        assert_allclose(solution.trajectory([0, 1]).state[:, 0], [first, last], atol=1e-9)
    assert_allclose(Collocation().solve(problem, starts=1).cost, reach_cost(first, last), rtol=1e-7)


def test_the_slopes_of_the_cost_are_the_multipliers(reached):
    def cost(limits):
        return jt.solve(REACH.replace(start=limits[0], goal=limits[1]), reached).cost

    assert_allclose(jax.jacfwd(cost)(jnp.array([0.0, 2.0])), [-4, 6])
    assert_allclose(jax.jacfwd(cost)(jnp.array([2.0, 2.0])), [0, 4], atol=1e-9)


def test_batches_and_sweeps_change_the_active_inequalities():
    start, goal, first, last = np.array(REACHES).T
    batch = jt.search(REACH, cases={"start": start, "goal": goal})
    assert_allclose(batch.cost, reach_cost(first, last))
    assert_allclose(jt.sweep(REACH, goal=[0.0, 1.0, 2.0], guesses=32).cost, [0.5, 1, 5])


@pytest.mark.parametrize(("price", "engine"), [(1 / 8, 4), (1 / 64, 9), (8, 0.5)])
def test_a_free_parameter_is_optimised_within_its_bounds(sized, price, engine):
    problem = SIZED.replace(price=price)
    for solution in (jt.search(problem, guesses=64).best, jt.solve(problem, sized)):
        assert_allclose(solution.free_parameters["engine"], engine)
        assert_allclose(solution.cost, 2 / np.sqrt(engine) + price * engine)


def test_a_free_parameter_has_derivatives(sized):
    def engine(price):
        return jt.solve(SIZED.replace(price=price), sized).free_parameters["engine"]

    assert_allclose(jax.jacfwd(engine)(1 / 8), -2 / 3 * 8 ** (5 / 3))


def test_free_parameters_are_saved_and_reported(sized, tmp_path):
    sized.save(tmp_path / "result.nc")
    bare = jt.load_result(tmp_path / "result.nc")
    assert_allclose(solution_json(bare.best)["free_parameters"]["engine"], 4)
    loaded = jt.load_result(tmp_path / "result.nc", problem=SIZED)
    assert_allclose(jt.solve(SIZED.replace(price=1), loaded).free_parameters["engine"], 1)
    assert_allclose(loaded.best.trajectory([0.3]).state, [[1 - 2 * 0.09, -1.2, 4]])


def test_the_second_order_test_allows_for_both(reached, sized):
    assert reached.best.optimality().verdict == "minimum"
    assert sized.best.optimality().verdict == "minimum"


def test_a_latest_arrival_and_an_array_of_free_parameters():
    """Alone, the flight would last 2.06. Each entry of `offset` is pulled to 1, or to its bound."""
    problem = cart(
        control=controls.Unbounded(1),
        running_cost=lambda t, x, u, p: 1 + u[0] ** 2 / 2,
        final_cost=lambda t, x, p: jnp.sum((p["offset"] - 1) ** 2),
        final_inequalities=lambda t, x, p: 1.5 - t,
        parameters={"offset": [0.0, 0.0]},
        free_parameters={"offset": {"max": [0.25, 3]}},
        duration_guess=1.0,
    )
    best = jt.search(problem, guesses=32).best
    assert_allclose([best.duration, best.cost], [1.5, 1.5 + 6 / 1.5**3 + 0.75**2])
    assert_allclose(best.free_parameters["offset"], [0.25, 1])


def test_both_combine_with_a_boundary_arc():
    """Bryson and Denham's cost is 4 v^3 / (9 bound) for speeds v at the ends. Here the bound has a
    price, and the speeds must be at least 1.
    """
    problem = cart(
        control=controls.Unbounded(1),
        initial_state=[0.0, 1.5],
        running_cost=lambda t, x, u, p: u[0] ** 2 / 2,
        final_cost=lambda t, x, p: p["price"] * p["bound"],
        initial_constraints=lambda x, p: x[0],
        initial_inequalities=lambda x, p: x[1] - 1,
        constraints=lambda t, x, p: x[0],
        final_inequalities=lambda t, x, p: [-1 - x[1], x[1] + 3],
        path_constraints=lambda t, x, u, p: p["bound"] - x[0],
        parameters={"bound": 0.15, "price": 36.0},
        free_parameters={"bound": jt.Bounds(min=0.1)},
        duration=1.0,
    )
    best = jt.search(problem, guesses=32).best
    assert [arc.kind for arc in best.arcs] == ["regular", "boundary", "regular"]
    assert_allclose([best.free_parameters["bound"], best.cost], [1 / 9, 8])
    on_bound = jt.solve(problem.replace(price=64), best)
    assert_allclose([on_bound.free_parameters["bound"], on_bound.cost], [0.1, 4 / 0.9 + 6.4])
    assert_allclose(Collocation().solve(problem, best).free_parameters["bound"], 1 / 9, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free_parameters": ["engin"]}, r"free_parameters.engin.*did you mean 'engine'"),
        ({"free_parameters": "engine"}, r"free_parameters.*names from parameters"),
        ({"free_parameters": {"engine": 2.0}}, r"free_parameters.engine.*Bounds"),
        ({"free_parameters": {"engine": jt.Bounds(min=2, max=1)}}, "min above its max"),
        ({"free_parameters": {"engine": jt.Bounds(min=1, max=1)}}, "leave it out"),
        ({"free_parameters": {"engine": jt.Bounds(min=[1, 2])}}, r"engine.min.*shape"),
        ({"final_inequalities": lambda x, p: x}, r"final_inequalities.*t, x, p"),
        ({"initial_inequalities": lambda x, p: x > 0}, r"initial_inequalities.*truth values"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        cart(
            control=controls.Box(-1, 1),
            final_cost=lambda t, x, p: t,
            parameters={"engine": 1.0},
            duration_guess=1.0,
            **changes,
        )
