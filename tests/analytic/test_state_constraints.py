import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import jaxtraj as jt
from jaxtraj import analytic

TRACKING = analytic.Capture(
    dynamics=lambda t, x, u: jnp.array([x[1] - u**2, u]), surface=lambda x: x[1] - 1, start=[0, 0]
)
REGULATOR = analytic.Capture(
    dynamics=lambda t, y, u: jnp.array([u]),
    surface=lambda y: y[0] - 1,
    start=[0.0],
    running_cost=lambda t, y, u: 1 - y[0] + u**2,
)
K = np.log(2)


@pytest.mark.parametrize(
    ("arrival", "feedback", "time", "sample", "formula"),
    [
        (1.0, "state", 0.5, 0.415037499, lambda t, y: np.exp(-K * (1 - y)) / K),
        (1.0, "restart", 0.5, 0.393469340, lambda t, y: (1 - y) / ((1 - t) * np.log(4))),
        (None, "state", 2.0, 0.816881588, lambda t, y: (1 - np.exp(-K * (1 - y))) / K),
        (None, "restart", 2.0, 0.763709912, lambda t, y: (1 - y) / np.log(4)),
    ],
)
def test_published_tracking_laws(arrival, feedback, time, sample, formula):
    law = TRACKING.law(jnp.log1p, arrival=arrival, feedback=feedback)
    reach = 4 if feedback == "state" else 1.5
    times = np.linspace(0, reach, 25) * time
    flight = TRACKING.fly(law, times)
    assert flight.status == jt.Status.SUCCESS
    assert np.interp(time, times, flight.states[:, 1]) == pytest.approx(sample, abs=1e-8)
    early = times < 1
    expected = formula(times[early], flight.states[early, 1])
    np.testing.assert_allclose(flight.controls[early], expected, rtol=1e-10)
    if feedback == "state":
        alpha = np.exp(-times) if arrival is None else np.maximum(1 - times, 0)
        np.testing.assert_allclose(flight.surface + np.log2(1 + alpha), 0, atol=1e-9)


def test_a_glider_captures_and_rides_a_dynamic_pressure():
    def glide(t, state, path_angle):
        speed = state[1]
        drag = 2e-5 * pressure(state)
        return jnp.array([speed * jnp.sin(path_angle), -drag - 9.81 * jnp.sin(path_angle)])

    def pressure(state):
        return 0.6125 * jnp.exp(-state[0] / 7200) * state[1] ** 2

    problem = analytic.Capture(
        dynamics=glide, surface=lambda x: pressure(x) - 5e4, start=[35e3, 2500], rate=0.1
    )
    law, times = problem.law(jnp.square, arrival=40.0), np.linspace(0, 200, 41)
    flight = problem.fly(law, times)
    np.testing.assert_allclose(flight.surface, law.planned(times), atol=1e-3)
    np.testing.assert_allclose(flight.surface[8:], 0, atol=1e-3)
    assert flight.states[-1, 1] < 2400
    # No path angle is steep enough to get there this fast.
    assert problem.fly(problem.law(jnp.square, arrival=0.1), times).status != jt.Status.SUCCESS


class Regularised(eqx.Module):
    weight: np.ndarray
    reversal: np.ndarray

    def __call__(self, t, y):
        return (self.reversal - t) / (2 * (1 + self.weight * jnp.exp(t)))


def regularised(weight, reversal):
    return REGULATOR.fly(Regularised(np.asarray(weight), np.asarray(reversal)))


@pytest.mark.parametrize(
    ("weight", "reversal", "slope_energy", "cost", "violation"),
    [
        (10.0, 22.008197, 1.000820, 1.483536, 1.4e-11),
        (1.0, 4.071959, 1.072606, 1.349865, 8.4859e-3),
        (0.1, 2.584883, 5.185496, 0.526373, 0.32289),
    ],
)
def test_the_regularised_law_passes_the_limit(weight, reversal, slope_energy, cost, violation):
    low, high = (regularised(weight, x).surface[-1] for x in (0.0, 1.0))
    found = low / (low - high)
    flight = regularised(weight, found)
    expected = [reversal, slope_energy, cost]
    np.testing.assert_allclose([found, flight.shape_cost, flight.cost], expected, atol=1e-6, rtol=0)
    assert flight.peak_violation == pytest.approx(violation, rel=2e-5, abs=1e-12)


class Overshooting(eqx.Module):
    peak: np.ndarray

    def __call__(self, t, y):
        return jnp.where(
            t < self.peak**2, 1 / self.peak, (1 - self.peak) * jnp.exp(self.peak**2 - t)
        )


def test_the_overshoot_that_costs_as_little_as_the_optimum():
    peak = brentq(
        lambda b: REGULATOR.fly(Overshooting(np.asarray(b))).cost - 4 / 3, 1.1, 2, xtol=1e-9
    )
    assert peak == pytest.approx(1.3049693, abs=1e-7)


class Softened(eqx.Module):
    gain: np.ndarray
    width: np.ndarray

    def __call__(self, t, y):
        return (1 - y[0]) / jnp.sqrt(self.gain * jnp.abs(1 - y[0]) + self.width)


@pytest.mark.parametrize(
    ("gain", "width", "cost"), [(0.0, 0.5, 2**0.5), (1.0, 0.1, 1.349573), (1.0, 0.01, 1.333950)]
)
def test_feedback_laws_that_respect_the_limit(gain, width, cost):
    flight = REGULATOR.fly(Softened(np.asarray(gain), np.asarray(width)))
    assert flight.cost == pytest.approx(cost, abs=1e-6)
    assert flight.peak_violation < 1e-10


def test_any_optax_optimizer_finds_the_best_linear_gain():
    def family(parameters):
        return Softened(np.zeros(()), parameters["width"])

    options = {"optimizer": optax.adam(0.02), "intervals": 200}
    design = analytic.optimize_law(REGULATOR, family, {"width": 1.0}, **options)
    assert design.converged
    assert design.parameters["width"] == pytest.approx(0.5, abs=1e-3)


def test_cost_nears_the_constrained_optimum_from_above():
    design = analytic.optimize_law(REGULATOR, analytic.BoundedLaws(REGULATOR), np.zeros(8))
    assert 0 < design.flight.cost - 4 / 3 < 1e-3
    assert design.converged and design.flight.peak_violation < 1e-10


def test_cost_is_traded_against_violation():
    allowed = np.array([0.01, 0.0, 0.1])
    front = analytic.violation_tradeoff(REGULATOR, allowed)
    assert front.cost[2] < front.cost[0] < 4 / 3 < front.cost[1]
    np.testing.assert_allclose(front.peak_violation, allowed, atol=1e-7)


@pytest.mark.slow
def test_holding_the_cost_recovers_the_regularised_law():
    design = analytic.optimize_law(
        REGULATOR,
        analytic.BoundedLaws(REGULATOR, 0.05),
        np.zeros(8),
        objective=lambda flight: flight.shape_cost,
        hold_cost=1.349865,
    )
    assert design.converged
    assert design.flight.cost == pytest.approx(1.349865, rel=1e-6)
    assert 1.072606 < design.flight.shape_cost < 1.072606 + 5e-4


def capture(**changes):
    given = {"dynamics": lambda t, x, u: jnp.array([x[1], u]), "surface": lambda x: x[1] - 1}
    return analytic.Capture(**(given | {"start": [0, 0]} | changes))


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda: capture(start=1.0), "start"),
        (lambda: capture(dynamics=lambda t, x, u: u), "dynamics"),
        (lambda: capture(surface=3), "surface"),
        (lambda: capture(surface=lambda x: x[0] - 1).law(), "surface"),
        (lambda: capture().law(lambda a: a * (a - 0.5), feedback="state"), "shape"),
        (lambda: capture().law(feedback="stat"), "feedback"),
        (lambda: TRACKING.fly(lambda t, x: 0.0, [2, 1]), "times"),
        (lambda: analytic.violation_tradeoff(REGULATOR, [-1]), "allowed"),
        (
            lambda: analytic.optimize_law(REGULATOR, analytic.BoundedLaws(REGULATOR), []),
            "parameters",
        ),
    ],
)
def test_bad_input_names_the_field(call, field):
    with pytest.raises(jt.InputError) as error:
        call()
    assert error.value.field == field
