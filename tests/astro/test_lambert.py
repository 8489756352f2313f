import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxtraj.astro import lambert, propagate_kepler


def flight(state, time, mu):
    def rates(_, x):
        return [*x[3:], *(-mu * x[:3] / np.linalg.norm(x[:3]) ** 3)]

    return solve_ivp(rates, (0, time), state, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def test_the_example_in_curtis():
    """Orbital Mechanics for Engineering Students, example 5.2."""
    leaving, arriving = lambert([5000, 10000, 2100], [-14600, 2500, 7000], 3600, 398600)
    assert np.array(leaving) == pytest.approx([-5.9925, 1.9254, 3.2456], abs=1e-4)
    assert np.array(arriving) == pytest.approx([-3.3125, -4.1966, -0.38529], abs=1e-4)


@pytest.mark.parametrize(
    ("turns", "retrograde", "long"), [(0, False, False), (0, True, False), (2, True, True)]
)
def test_random_arcs_arrive(turns, retrograde, long):
    random = np.random.default_rng(turns)
    start, end = random.normal(size=(2, 500, 3))
    times = 10 ** random.uniform(-0.5, 2, 500)
    options = {"revolutions": turns, "retrograde": retrograde}
    leaving, arriving = map(np.array, lambert(start, end, times, long_period=long, **options))
    found = np.isfinite(leaving[:, 0])
    assert found.all() if not turns else 50 < found.sum() < 450
    flown = propagate_kepler(np.hstack([start, leaving])[found], times[found], 1.0)
    np.testing.assert_allclose(flown, np.hstack([end, arriving])[found], atol=2e-7)
    assert np.all((np.cross(start, leaving)[found, 2] < 0) == retrograde)
    if turns:
        inverse_axis = 2 / np.linalg.norm(start, axis=1) - np.sum(leaving**2, axis=1)
        assert np.all(np.floor(times * inverse_axis**1.5 / (2 * np.pi))[found] == turns)
        other = np.array(lambert(start, end, times, **options)[0])
        assert np.all((np.sum(other**2, axis=1) < np.sum(leaving**2, axis=1))[found])


def test_a_parabola_and_its_derivative():
    start, end = np.array([1.0, 0, 0]), np.array([0, 2.0, 0])
    time = 4 * np.sqrt(2) / 3  # Barker's equation, from periapsis through a right angle.
    assert np.array(lambert(start, end, time)[0]) == pytest.approx([0, np.sqrt(2), 0], abs=1e-13)
    slope = jax.jacrev(lambda t: lambert(start, end, t)[0])(time)
    later, sooner = lambert(start, end, time + np.array([1e-5, -1e-5]))[0]
    np.testing.assert_allclose(slope, (later - sooner) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("side", [-1, 1])
def test_ends_in_line_give_nan_or_an_arc_that_arrives(side):
    random = np.random.default_rng(0)
    start, aside = random.normal(size=(2, 500, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    offsets = np.append(np.zeros(100), np.logspace(-16, -6, 400))
    end = side * 3.1 * start + offsets[:, None] * aside
    leaving = np.array(lambert(start, end, np.full(500, 5.0))[0])
    found = np.isfinite(leaving).all(axis=1)
    assert not found[offsets == 0].any() and found[offsets > 1e-12].all()
    # An arc of nearly a full turn would graze the centre, where no flight is accurate.
    clear = (side < 0) | (np.cross(start, end)[:, 2] > 1e-15)
    for row in np.flatnonzero(found & clear)[::10]:
        flown = flight([*start[row], *leaving[row]], 5.0, 1.0)
        np.testing.assert_allclose(flown[:3], end[row], rtol=0, atol=1e-9)


def test_an_arc_in_units():
    ends = "[7000, 0, 0] km", "[0, 8000, 0] km"
    leaving = np.array(lambert(*ends, "2000 s", "398600.4418 km^3/s^2")[0])
    flown = flight([7e6, 0, 0, *leaving], 2000.0, 3.986004418e14)
    assert flown[:3] == pytest.approx([0, 8e6, 0], abs=1e-3)
