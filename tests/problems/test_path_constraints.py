"""Path constraints and singular arcs, against closed forms and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt
from jaxtraj import Status
from jaxtraj.collocation.arcs.mending import mended
from jaxtraj.collocation.arcs.reading import ArcPlan
from jaxtraj.conditions.arcs.pattern import with_pattern
from jaxtraj.errors import InputError
from jaxtraj.global_search.batch import ProblemBatch
from jaxtraj.methods import Collocation
from jaxtraj.problems.controls import Box, Minimizer, Unbounded
from jaxtraj.solvers import presets
from jaxtraj.solvers.solution import certify


def cart(t, x, u, p):
    return [x[1], u[0]]


BRYSON_DENHAM = jt.OptimalControl(
    dynamics=cart,
    control=Unbounded(1),
    initial_state=[0.0, 1.0],
    running_cost=lambda t, x, u, p: u[0] ** 2 / 2,
    constraints=lambda t, x, p: [x[0], x[1] + 1],
    path_constraints=lambda t, x, u, p: p["bound"] - x[0],
    duration=1.0,
    parameters={"bound": 1 / 9},
)


def bryson_denham_cost(bound):
    touching = 2 + 6 * (1 - 4 * bound) ** 2
    return 4 / (9 * bound) if bound <= 1 / 6 else touching if bound < 1 / 4 else 2.0


def kinds(solution):
    return [arc.kind for arc in solution.arcs]


@pytest.fixture(scope="module")
def riding():
    return jt.search(BRYSON_DENHAM, guesses=32)


@pytest.mark.parametrize(
    ("bound", "middle"),
    [(0.05, ["boundary"]), (0.166, ["boundary"]), (0.2, ["touch"]), (0.24999, ["touch"])],
)
def test_a_second_order_constraint_is_ridden_or_touched(bound, middle):
    best = jt.search(BRYSON_DENHAM.replace(bound=bound), guesses=32).best
    assert best.cost == pytest.approx(bryson_denham_cost(bound), rel=1e-10)
    assert kinds(best) == ["regular", *middle, "regular"]
    assert best.arcs[1].start == pytest.approx(min(3 * bound, 0.5), abs=1e-6)


def test_the_costates_on_a_boundary_arc_are_the_gradient_of_the_cost_to_go(riding):
    flight = riding.best.trajectory([0.0, 0.5, 1.0])
    np.testing.assert_allclose(flight.costates, [[18, 6], [0, 0], [-18, 6]], atol=1e-8)
    np.testing.assert_allclose(flight.control[:, 0], [-6, 0, -6], atol=1e-8)


def test_a_dip_between_samples_is_refused():
    """The free optimum peaks at 1/4, and is over this bound for 0.2 % of the time."""
    found = jt.search(BRYSON_DENHAM.replace(bound=0.25 - 1e-6), guesses=32, escalate=False)
    assert not found and found.rejected[0].status == Status.PATH_CONSTRAINT


def test_a_pattern_that_no_longer_holds_is_refused(riding):
    assert jt.solve(BRYSON_DENHAM.replace(bound=0.2), riding).status == Status.NEGATIVE_ARC
    touching = jt.search(BRYSON_DENHAM.replace(bound=0.2), guesses=32)
    for bound, status in ((0.3, Status.NEGATIVE_MULTIPLIER), (0.15, Status.PATH_CONSTRAINT)):
        assert jt.solve(BRYSON_DENHAM.replace(bound=bound), touching).status == status


def test_the_cost_has_a_derivative_in_the_bound(riding):
    def results(bound):
        solution = jt.solve(BRYSON_DENHAM.replace(bound=bound), riding.best)
        return jnp.append(solution.cost, solution.switch_times[:2])

    np.testing.assert_allclose(jax.jacfwd(results)(0.1), [-4 / 0.09, 3, -3], rtol=1e-7)


@pytest.mark.slow
def test_sweeps_and_batches_change_the_pattern():
    bounds = [0.1, 0.15, 0.2, 0.3]
    expected = list(map(bryson_denham_cost, bounds))
    np.testing.assert_allclose(jt.sweep(BRYSON_DENHAM, bound=bounds, guesses=64).cost, expected)
    batch = jt.search(BRYSON_DENHAM, cases={"bound": bounds})
    np.testing.assert_allclose(batch.cost, expected)
    assert [len(one.arcs) for one in batch.solutions] == [3, 3, 3, 1]


def test_a_saved_result_keeps_its_arcs(riding, tmp_path):
    riding.save(tmp_path / "result.nc")
    assert jt.load_result(tmp_path / "result.nc").best.arcs == riding.best.arcs
    loaded = jt.load_result(tmp_path / "result.nc", problem=BRYSON_DENHAM)
    assert jt.solve(BRYSON_DENHAM.replace(bound=0.1), loaded).cost == pytest.approx(4 / 0.9)


def test_plots_mark_the_arcs(riding):
    for plot in (jt.plot.trajectory, jt.plot.throttle):
        (span,) = plot(riding.best).patches
        assert span.get_label() == "Boundary arc"
        assert (span.get_x(), span.get_width()) == pytest.approx((1 / 3, 1 / 3))


def test_no_other_method_ignores_a_constraint(riding):
    for guess in (None, riding.best):
        direct = Collocation().solve(BRYSON_DENHAM, guess, starts=1)
        assert direct.converged and direct.cost == pytest.approx(4, rel=1e-8)
    assert jt.methods.SteepestDescent().solve(BRYSON_DENHAM).status == Status.PATH_CONSTRAINT
    flown = jt.propagate(BRYSON_DENHAM, [0.0, 1.0], 1.0, costates=[0.0, 2.0])
    assert flown.status == Status.PATH_CONSTRAINT
    assert flown.end_state[0] == pytest.approx(1 / 9, abs=1e-6)
    free = with_pattern(riding.best.problem, "")
    assert jt.solve(free, np.zeros(2)).status == Status.PATH_CONSTRAINT
    assert riding.best.optimality().verdict == "not applicable"


def test_impossible_constraints_are_named():
    advice = jt.search(BRYSON_DENHAM.replace(bound=-0.1), guesses=32).advice
    assert "start breaks path constraint 0" in advice
    stated = {"dynamics": cart, "initial_state": [0.0, 1.0], "duration": 1.0}
    stated["final_cost"] = lambda t, x, p: x[0]
    with pytest.raises(InputError, match=r"path_constraints.*t, x, u, p"):
        jt.OptimalControl(**stated, control=Box(-1, 1), path_constraints=lambda t, x, p: x)
    with pytest.raises(InputError, match=r"path_constraints.*Minimizer"):
        jt.OptimalControl(
            **stated, control=Minimizer(lambda t, x, y, p: -y[1]), path_constraints=cart
        )


def test_a_singular_arc_is_joined_to_a_mixed_constraint():
    """A stock grows unfished to its best level of 1/2, is held there, and is then fished down.

    A quota on the catch binds from when that ends until a floor on the stock is met.
    """
    fishery = jt.OptimalControl(
        dynamics=lambda t, x, u, p: x * (1 - x) - u * x,
        control=Box(0, 2),
        initial_state=[0.2],
        running_cost=lambda t, x, u, p: -u[0] * x[0],
        path_constraints=lambda t, x, u, p: [0.5 - u[0] * x[0], x[0] - 0.3 * t / 10],
        duration=10.0,
    )
    best = jt.search(fishery, guesses=32).best
    # Under the quota, y = x - 1/2 obeys y' = -y^2 - 1/4, down to the floor at y = -0.2.
    rising, falling = np.log(4), 2 * np.arctan(0.4)
    assert -best.cost == pytest.approx((10 - rising - falling) / 4 + falling / 2, rel=1e-10)
    assert kinds(best) == ["bang", "singular", "boundary", "touch"]
    np.testing.assert_allclose(best.switch_times, [rising, 10 - falling], rtol=1e-8)
    assert [arc.constraints for arc in best.arcs] == [(), (), (0,), (1,)]


def test_chattering_is_named_and_approximated():
    """Fuller's problem. Its least cost from this start is 0.268394."""
    fuller = jt.OptimalControl(
        dynamics=cart,
        control=Box(-1, 1),
        initial_state=[0.0, 1.0],
        running_cost=lambda t, x, u, p: x[0] ** 2,
        duration=5.0,
    )
    found = jt.search(fuller, guesses=32)
    assert not found and "chatters" in found.advice and "approximate" in found.advice
    assert found.unsharpened.problem.approximation == "piecewise-constant"
    assert 0.268393 < found.unsharpened.cost < 0.268395


def test_a_refused_root_shows_the_arc_that_it_lacks():
    touching = jt.search(BRYSON_DENHAM.replace(bound=0.2), guesses=32).best
    batch = ProblemBatch.of(touching.problem.replace(bound=0.15), "auto")
    roots = batch.shooter.solve(touching.unknowns[None], batch.parameters, presets.polish(1))
    (refused,) = certify([batch.formulation], batch.shooter, roots, batch.parameters, 1)
    touches = np.array([[False], [True], [False]])
    plan = ArcPlan(np.array([0, 0.5, 1]), np.zeros((2, 1), int), np.zeros((2, 1), bool), touches)
    (riding,) = mended(plan, refused, batch.backend)
    assert str(riding) == "interior, interior on 0, interior"
    assert riding.edges[1] < 0.45 and riding.edges[2] > 0.55


@pytest.mark.slow
def test_a_singular_control_that_ends_on_its_bound_is_one_arc():
    """Aly and Chan's problem."""
    problem = jt.OptimalControl(
        dynamics=cart,
        control=Box(-1, 1),
        initial_state=[0.0, 1.0],
        running_cost=lambda t, x, u, p: (x[1] ** 2 - x[0] ** 2) / 2,
        duration=np.pi / 2,
    )
    best = jt.search(problem).best
    flight = best.trajectory()
    assert kinds(best) == ["singular"]
    np.testing.assert_allclose(flight.control[:, 0], -np.sin(flight.time), atol=1e-7)
