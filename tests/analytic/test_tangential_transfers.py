import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxtraj as jt
from analytic_cases import (
    LEVELS_AND_COSTS,
    assert_levels_and_costs,
    assert_printed,
    conic,
    degrees,
    elements,
    flown,
    polynomial_thrust,
)
from jaxtraj import analytic

# e0, the arrival and the number of arcs; then duration, throttle, B, C, first and last angle.
TRANSFERS = {
    "4.7": (0, (2, 0.05, 0), 9, "163.563 6.1139e-3 0.012228 279.312 189.312 3704.105"),
    "4.13": (0, (2, 0.35, 0), 3, "27.617 3.6210e-2 0.072420 309.249 219.249 820.446"),
    "4.15": (0, (1.5, 0.7, 0), 1, "4.743 0.10542 0.21084 353.501 263.501 452.785"),
    "4.17": (0, (2, 1.1, 0), 1, "9.871 0.10131 0.20261 312.109 222.109 458.861"),
    "4.21": (0.9, (2, 0.8, 0), 1, "135.913 7.3577e-3 0.87362 358.544 129.783 253.156"),
    "4.25": (0.9, (2, 0.8, 30), 1, "66.134 1.5121e-2 0.83962 352.146 149.252 195.104"),
    "4.27": (0.8, (2, 1.5, 30), 1, "48.736 2.0519e-2 0.86914 349.330 198.586 513.967"),
    "4.29": (1.1, (2.3, 3.4, 320), 1, "24.928 5.2151e-2 2.8264 319.870 210.218 410.642"),
}


def assert_published(arc, name, printed):
    costs, first = arc.costs(), degrees(arc.state)
    values = [arc.duration, arc.throttle, np.linalg.norm(arc.invariant), degrees(arc.invariant)]
    values += [first, first + np.degrees(costs.angle)]
    for value, text in zip(values, printed.split(), strict=True):
        assert_printed(value, text)
    assert_levels_and_costs(arc, costs, LEVELS_AND_COSTS[name])


def published_transfer(name):
    eccentricity, arrival, _, printed = TRANSFERS[name]
    arcs = analytic.tangential_transfers(conic(1, eccentricity), conic(*arrival))
    return arcs, arcs[np.argmin(np.abs(arcs.duration - float(printed.split()[0])))]


def published_escape():
    (arc,) = analytic.tangential_escapes(conic(1, 0), duration=100, periapsis=0)
    return arc


def assert_on(state, orbit, mu=1.0):
    expected = elements(np.asarray(orbit.point(np.zeros(1), 0.0, jt.TwoBody(mu=mu))), mu)
    (momentum, shape), size = elements(state, mu), np.linalg.norm(expected[0])
    np.testing.assert_allclose((momentum - expected[0]) / size, 0, atol=1e-8)
    np.testing.assert_allclose(shape - expected[1], 0, atol=1e-8)


@pytest.mark.parametrize("name", TRANSFERS)
def test_published_transfers(name):
    arcs, arc = published_transfer(name)
    assert len(arcs) == TRANSFERS[name][2]
    assert np.all(np.diff(arcs.costs().energy) > 0)
    assert_published(arc, name, TRANSFERS[name][3])


def test_every_duration_is_found():
    nine = [
        132.3009,
        136.4149,
        147.8835,
        154.3896,
        163.5629,
        172.3522,
        179.1571,
        190.6844,
        194.3510,
    ]
    np.testing.assert_allclose(np.sort(published_transfer("4.7")[0].duration), nine, atol=1e-4)
    three = np.sort(published_transfer("4.13")[0].duration)
    np.testing.assert_allclose(three[:2], [17.1235, 20.1376], atol=1e-4)
    assert len(analytic.tangential_transfers(conic(1, 0), conic(2, 0.05), longest=150)) == 3


@pytest.mark.parametrize(
    ("first", "last", "count"),
    [
        (0, 0.01, 49),
        (0, 0.005, 95),
        (0, 0.001, 477),
        (0, 5e-4, 955),
        (0.9, 0.895, 27),
        (0.9, 0.898, 67),
    ],
)
def test_counts_of_long_spirals(first, last, count):
    arcs = analytic.tangential_transfers(conic(1, first), conic(2, last))
    assert len(arcs) == count
    if first == 0:
        assert np.all((arcs.duration > 6 / last) & (arcs.duration < 10 / last))


def test_published_escape_from_a_circle():
    arc = published_escape()
    assert_published(arc, "4.19", "100.000 2.9601e-2 0.059202 346.123 256.123 1170.863")
    momentum, shape = elements(arc.end)
    assert_printed(momentum[2], "3.9601")
    np.testing.assert_allclose(shape, [1, 0, 0], atol=1e-12)


def test_published_escapes_from_an_ellipse():
    cheap, dear = analytic.tangential_escapes(
        conic(1, 0.8), jt.Escape(semilatus_rectum=9), duration=200
    )
    assert_published(cheap, "4.30", "200.000 0.01000 0.76944 355.827 149.787 824.974")
    assert_published(dear, "4.31", "200.000 0.01000 0.78853 0.5593 56.212 552.057")
    assert_printed(degrees(elements(cheap.end)[1]), "0.3562")
    assert_printed(degrees(elements(dear.end)[1]), "51.459")


def test_the_three_ways_to_pose_an_escape_agree():
    for arc in analytic.tangential_escapes(
        conic(1, 0.8), jt.Escape(semilatus_rectum=9), duration=200
    ):
        periapsis = np.radians(degrees(elements(arc.end)[1]))
        oriented = analytic.tangential_escapes(conic(1, 0.8), duration=200, periapsis=periapsis)
        phased = analytic.tangential_escapes(conic(1, 0.8, 0, degrees(arc.state)), duration=200)
        for found in (oriented, phased):
            assert np.min(np.abs(found.throttle - 0.01)) < 1e-10


def test_escape_with_excess_speed_in_si():
    leo, mu = jt.Orbit(semimajor_axis="7000 km", inclination="50 deg"), 3.986e14
    (arc,) = analytic.tangential_escapes(
        leo, jt.Escape(excess_speed="1 km/s"), duration="2 day", mu=mu
    )
    assert arc.end[3:] @ arc.end[3:] - 2 * mu / np.linalg.norm(arc.end[:3]) == pytest.approx(1e6)
    assert_on(arc.state, leo, mu)


def test_published_averaged_energies():
    arcs = [published_transfer(name)[1] for name in ("4.7", "4.13", "4.15", "4.17")]
    arcs.append(published_escape())
    circular = [arc.averaged_energy(circular=True) for arc in arcs]
    np.testing.assert_allclose(
        circular, [8.9257e-4, 5.5579e-3, 2.0017e-2, 2.2436e-2, 5.0924e-3], rtol=5e-5
    )
    general = [arcs[i].averaged_energy() for i in (0, 1, 4)]
    np.testing.assert_allclose(general, [8.9283e-4, 5.6132e-3, 5.1264e-3], rtol=5e-5)
    assert published_transfer("4.25")[1].averaged_energy() < 0


@settings(max_examples=30)
@given(
    st.floats(0.3, 3), st.floats(0, 1.6), st.floats(0, 2), st.floats(0, 360), st.floats(0, np.pi)
)
def test_conics_that_do_not_meet_are_joined_both_ways(momentum, first, last, turn, inclination):
    plane = {"inclination": inclination, "raan": 1.0}
    departure = jt.Orbit(semilatus_rectum=2, eccentricity=first, **plane)
    arrival, mirrored = (
        jt.Orbit(
            semilatus_rectum=2 * momentum**2,
            eccentricity=last,
            argument_of_periapsis=angle,
            **plane,
        )
        for angle in np.radians([turn, -turn])
    )
    assume(abs(first - last) > 0.02 and analytic.conic_discriminant(departure, arrival) < -1e-3)
    there = analytic.tangential_transfers(departure, arrival, mu=3.0)
    back = analytic.tangential_transfers(mirrored, departure, mu=3.0)
    assert there or min(first, last) >= 1
    np.testing.assert_allclose(np.sort(there.duration), np.sort(back.duration), rtol=1e-7)
    assert_on(there.state, departure, 3.0)
    assert_on(there.end, arrival, 3.0)


@settings(max_examples=30)
@given(st.floats(0, 1.5), st.floats(-100, 100), st.floats(0.4, 2.5), st.floats(2, 60))
def test_any_arc_is_listed_between_its_own_conics(eccentricity, anomaly, momentum, duration):
    assume(abs(momentum - 1) > 0.05)
    dynamics = jt.TwoBody(canonical=True)
    start = conic(1, eccentricity, 0, anomaly).point(None, 0.0, dynamics)
    shape = elements(analytic.TangentialArc(start, (momentum - 1) / duration, duration).end)[1]
    ends = conic(1, eccentricity), conic(momentum, np.linalg.norm(shape), degrees(shape))
    assert analytic.conic_discriminant(*ends) < 0
    assert np.min(np.abs(analytic.tangential_transfers(*ends).duration / duration - 1)) < 1e-6


@pytest.mark.slow
def test_a_listed_transfer_has_derivatives():
    arc = published_transfer("4.13")[1]

    def duration(eccentricity):
        return analytic.refine(arc, conic(1, 0), conic(2, eccentricity)).duration

    low, high = (
        analytic.tangential_transfers(conic(1, 0), conic(2, e)).duration.max()
        for e in (0.35 - 1e-6, 0.35 + 1e-6)
    )
    value, slope = map(float, jax.jit(jax.value_and_grad(duration))(0.35))
    assert value == pytest.approx(arc.duration, rel=1e-10)
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-6)


def test_published_reversal_of_a_hyperbola():
    chain = analytic.tangential_chain(
        conic(1.7604, 1.2297, 180), conic(1.7604, 1.2297), via=conic(1, 0)
    )
    inward, coast, outward = chain.arcs
    # The conics are printed to five digits.
    np.testing.assert_allclose([inward.throttle, outward.throttle], [-0.15, 0.15], rtol=1e-4)
    np.testing.assert_allclose([inward.duration, outward.duration], 5.0690, rtol=1e-4)
    np.testing.assert_allclose([inward.invariant[0], outward.invariant[0]], [-0.3, 0.3], rtol=1e-4)
    np.testing.assert_allclose(
        [degrees(inward.state), degrees(outward.state)], [90, 270], atol=0.01
    )
    assert abs(np.sin(coast.duration)) < 1e-3
    assert_levels_and_costs(outward, chain.costs(), LEVELS_AND_COSTS["4.37"], relative=1e-4)


def test_published_turn_of_an_ellipse():
    chain = analytic.tangential_chain(conic(1, 0.9), conic(1, 0.9, 90), via=conic(11**0.5, 0))
    first, coast, last = chain.arcs
    values = [
        first.throttle,
        np.linalg.norm(first.invariant),
        degrees(first.invariant),
        first.duration,
    ]
    values += [degrees(arc.state) for arc in (first, coast, last)]
    printed = ["6.3771e-2", "1.4030", "302.441", "36.327", "172.904", "212.441", "237.559"]
    for value, text in zip(values, printed, strict=True):
        assert_printed(value, text)
    assert last.throttle == pytest.approx(-first.throttle)
    assert_levels_and_costs(first, chain.costs(), LEVELS_AND_COSTS["4.38"])


@pytest.mark.parametrize("ends", [((1, 0.5, 0), (1.1, 0.5, 90)), ((1, 0), (1.5, 0))])
def test_a_chosen_chain_flies_from_one_conic_to_the_other(ends):
    departure, arrival = conic(*ends[0]), conic(*ends[1])
    chain = analytic.tangential_chain(departure, arrival, longest=60)
    assert chain.duration <= 60
    state = chain.state_at(0.0)
    assert_on(state, departure)
    for arc in chain.arcs:
        state = flown(state, polynomial_thrust([arc.throttle]), arc.duration)[0]
    assert_on(state, arrival)
    np.testing.assert_allclose(chain.state_at(chain.duration), state, atol=1e-8)


def test_a_chosen_circle_is_no_worse_than_the_published_one():
    chain = analytic.tangential_chain(conic(1, 0.9), conic(1, 0.9, 90), longest=89)
    assert chain.costs().energy <= LEVELS_AND_COSTS["4.38"][2]


def test_too_little_time_for_a_chain_is_reported():
    with pytest.raises(jt.NoSolutionError):
        analytic.tangential_chain(
            conic(1, 0.9), conic(1, 0.9, 90), via=conic(11**0.5, 0), longest=5
        )


@pytest.mark.parametrize(
    ("departure", "arrival", "field", "word"),
    [
        (conic(1, 0.5), conic(1.1, 0.5, 90), "arrival", "crosses"),
        (conic(1, 0), conic(2, 0), "arrival.eccentricity", "finite"),
        (conic(1, 0), conic(2, 1e-6), "longest", "revolutions"),
        (conic(1, 0, 0, 10), conic(2, 0.1), "departure.true_anomaly", "output"),
        (conic(1, 0), jt.Orbit(semilatus_rectum=4, inclination=0.1), "arrival", "plane"),
        (conic(1, 0), jt.Escape(), "arrival", "Orbit"),
    ],
)
def test_refused_transfers(departure, arrival, field, word):
    with pytest.raises(jt.InputError, match=word) as error:
        analytic.tangential_transfers(departure, arrival)
    assert error.value.field == field


@pytest.mark.parametrize(
    ("departure", "options", "field"),
    [
        (conic(1, 0.5), {}, "periapsis"),
        (conic(1, 1.5), {"periapsis": 0}, "departure"),
        (conic(1, 0), {"arrival": jt.Escape(semilatus_rectum=4)}, "arrival.semilatus_rectum"),
    ],
)
def test_refused_escapes(departure, options, field):
    with pytest.raises(jt.InputError) as error:
        analytic.tangential_escapes(departure, duration=50, **options)
    assert error.value.field == field
