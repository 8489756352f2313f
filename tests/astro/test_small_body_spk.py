"""SPICE writes files of Horizons' types from a motion that is known in closed form."""

import ctypes
from pathlib import Path

import jax
import numpy as np
import pytest
import skyfield_data
import spiceypy
from jplephem.spk import SPK
from numpy.polynomial import Polynomial
from spiceypy.utils.libspicehelper import libspice

import jaxtraj as jt
from jaxtraj.astro import Ephemeris
from jaxtraj.astro.ephemeris import derivatives_at
from jaxtraj.astro.epochs import Parsed

DE421 = Path(skyfield_data.__file__).parent / "data/de421.bsp"
DAY, MU = 86400.0, 1.32712440018e11
FIRST, PASS, LAST = 10500 * DAY, 10695.4 * DAY, 10900 * DAY
SUN = jt.TwoBody(body="sun")
TO_ICRF = spiceypy.pxform("ECLIPJ2000", "J2000", 0.0)
COMMENTS = [
    "Target body     : 99942 Apophis (2004 MN4) {source: JPL#1}",
    "Target SPK ID   : 20099942",
]


def motion(t, kick=1.5):
    """Position, velocity and acceleration in km and the ecliptic: a conic, and a close approach."""
    state = spiceypy.conics([1.1e8, 0.19, 0.06, 3.5, 2.2, 0.0, FIRST, MU], t)
    gravity = -MU * state[:3] / np.linalg.norm(state[:3]) ** 3
    reach = np.hypot(t - PASS, 5000.0)
    swerve = np.outer([reach, (t - PASS) / reach, 5000.0**2 / reach**3], [0.6, 0.0, 0.8])
    return np.array([state[:3], state[3:], gravity]) + kick * swerve


def record(end, step, size, motion):
    """A modified difference array: the state at `end`, and the acceleration in Newton's form."""
    order = 11
    backs = step * np.arange(size + 1) / (order - 1)
    basis = [Polynomial.fromroots(-backs[:k]) / np.prod(backs[1 : k + 1]) for k in range(1, order)]
    matrix = np.column_stack([np.ones(order), *(each(-backs[:order]) for each in basis)])
    differences = np.zeros((size, 3))
    differences[:order] = np.linalg.solve(matrix, [motion(end - b)[2] for b in backs[:order]])
    state = motion(end)[:2].T.ravel()
    return np.concatenate(
        [[end], backs[1:], state, differences.T.ravel(), [order + 1], [order] * 3]
    )


def add_segment(handle, motion, first=FIRST, last=LAST, body=20099942, center=10, kind=21):
    ends = [first]
    while ends[-1] < last:
        ends.append(min(ends[-1] + min(20 * DAY, np.hypot(ends[-1] - PASS, 5000) / 3), last))
    size = 20 if kind == 21 else 15
    pairs = zip(ends[1:], np.diff(ends), strict=True)
    lines = np.array(
        [record(end, step, size, lambda t: motion(t) @ TO_ICRF.T) for end, step in pairs]
    )
    whole = lambda value: ctypes.byref(ctypes.c_int(value))  # noqa: E731
    times = [ctypes.byref(ctypes.c_double(each)) for each in (first, last)]
    start = [whole(handle), whole(body), whole(center), b"J2000", *times, b"a", whole(len(lines))]
    arrays = [each.ctypes.data_as(ctypes.c_void_p) for each in (lines, np.array(ends[1:]))]
    if kind == 21:
        libspice.spkw21_(*start, whole(lines.shape[1]), *arrays, 5, 1)
    else:
        libspice.spkw01_(*start, *arrays, 5, 1)


def write(path, *segments, comments=()):
    handle = spiceypy.spkopn(str(path), "test", 1000)
    for segment in segments:
        add_segment(handle, **{"motion": motion} | segment)
    if comments:
        spiceypy.dafac(handle, list(comments))
    spiceypy.spkcls(handle)
    return path


@pytest.fixture(scope="module")
def apophis(tmp_path_factory):
    halves = {"last": FIRST + 99 * DAY}, {"first": FIRST + 99 * DAY}
    return jt.load_bodies(
        write(tmp_path_factory.mktemp("spk") / "a.bsp", *halves, comments=COMMENTS)
    )


def states(body, epochs, dynamics=SUN):
    body = body.about(dynamics)
    return jax.jit(jax.vmap(lambda t: body.point(np.zeros(0), t, dynamics)))(np.asarray(epochs))


def test_a_close_approach_is_followed(apophis):
    epochs = np.append(np.linspace(FIRST, LAST, 41), PASS + np.linspace(-4e4, 4e4, 41))
    truth = 1e3 * np.array([motion(t)[:2] for t in epochs])
    found = states(apophis["Apophis"], [*epochs, FIRST - 60, LAST + 60])
    np.testing.assert_allclose(found[:-2, :3], truth[:, 0], 0, 15)
    np.testing.assert_allclose(found[:-2, 3:], truth[:, 1], 0, 0.02)
    assert np.isnan(found[-2:]).all() and spiceypy.ktotal("ALL") == 0
    frozen = apophis["Apophis"].as_at(PASS + 999, SUN).point(np.zeros(0), PASS + 999, SUN)
    np.testing.assert_allclose(frozen, 1e3 * motion(PASS + 999)[:2].ravel(), 1e-6)


def test_the_rate_of_the_state_on_the_dynamics_axes(apophis):
    icrf, body, t = jt.TwoBody(body="sun", frame="icrf"), apophis[99942], PASS + 2000
    rate = jax.jit(jax.jacfwd(lambda t: body.point(np.zeros(0), t, icrf)))(t)
    np.testing.assert_allclose(rate, 1e3 * (motion(t)[1:] @ TO_ICRF.T).ravel(), 1e-4)


def test_names_and_extent(apophis):
    for key in (99942, 20099942, "2099942", "apophis", "2004 MN4"):
        assert apophis.name_of(key) == "99942 Apophis (2004 MN4)"
    body = apophis[99942]
    assert body.covered == (FIRST, LAST) and 1.1e11 < body.rough_distance() < 1.7e11
    with pytest.raises(jt.InputError, match="orbits the Sun"):
        body.about(jt.TwoBody(body="earth"))
    with pytest.raises(jt.InputError, match="holds no asteroid"):
        jt.load_bodies(DE421)


def test_an_old_file_of_type_1_about_the_barycentre(tmp_path):
    path = write(tmp_path / "a.bsp", {"kind": 1, "center": 0, "body": 2000433, "last": PASS - 9e6})
    with SPK.open(DE421) as planets:
        sun = planets[0, 10].compute(2451545.0 + FIRST / DAY + 30) @ TO_ICRF
    position = jt.load_bodies(path)[433].as_at(FIRST + 30 * DAY, SUN).state[:3]
    assert np.linalg.norm(position / 1e3 - (motion(FIRST + 30 * DAY)[0] - sun)) < 200


def test_a_jump_or_a_gap_is_warned_of(tmp_path):
    early, late = (
        {"last": FIRST + 9.3 * DAY},
        {"first": FIRST + 9.3 * DAY, "last": FIRST + 30 * DAY},
    )
    moved = late | {"motion": lambda t: motion(t, 1.50001)}
    with pytest.warns(jt.InputWarning, match="km off near 2028-10"):
        jt.load_bodies(write(tmp_path / "a.bsp", early, moved))[99942].about(SUN)
    path = write(tmp_path / "b.bsp", {"last": FIRST + DAY}, late)
    with pytest.warns(jt.InputWarning, match="gaps"):
        assert jt.load_bodies(path)[99942].covered == (late["first"], late["last"])


def test_planets_may_be_of_any_type(tmp_path):
    times = np.arange(FIRST, FIRST + 50 * DAY, DAY)
    mars = np.array([motion(t, 0)[:2].ravel() for t in times])
    handle = spiceypy.spkopn(str(tmp_path / "a.bsp"), "test", 0)
    for body, own in ((4, mars), (10, 0 * mars)):
        spiceypy.spkw13(handle, body, 0, "ECLIPJ2000", *times[[0, -1]], "a", 7, 50, own, times)
    spiceypy.spkcls(handle)
    window = {"start": Parsed(times[0]), "end": Parsed(times[-1]), "path": tmp_path / "a.bsp"}
    position = derivatives_at(Ephemeris("mars", **window), FIRST + 7.7 * DAY)[0]
    np.testing.assert_allclose(position, 1e3 * motion(FIRST + 7.7 * DAY, 0)[0], 0, 1)
