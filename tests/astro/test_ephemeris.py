import itertools
import re
from importlib.resources import files
from pathlib import Path

import erfa
import jax
import numpy as np
import pytest
from jplephem.spk import SPK

import jaxtraj as jt
from jaxtraj.astro import Ephemeris, parse_epoch
from jaxtraj.astro.ephemeris import _relative_position, derivatives_at
from jaxtraj.global_search.advice import advice_for
from jaxtraj.global_search.case import Case

DE421 = str(files("skyfield_data") / "data" / "de421.bsp")
WINDOW = {"start": "2028-01-01", "end": "2029-01-01", "frame": "icrf"}
EPOCHS = parse_epoch("2028-01-01") + np.random.default_rng(0).uniform(0, 3.1e7, 40)
DAYS, AU = EPOCHS / 86400, 149597870700.0


def states(ephemeris):
    return np.asarray(jax.jit(jax.vmap(ephemeris.state))(EPOCHS))


def test_the_built_in_earth_follows_erfa():
    expected, result = erfa.epv00(2451545.0, DAYS)[0], states(Ephemeris("earth", **WINDOW))
    np.testing.assert_allclose(result[:, :3], AU * expected["p"], atol=1.0)
    np.testing.assert_allclose(result[:, 3:], AU / 86400 * expected["v"], atol=1e-4)


def test_an_spk_file_is_followed_and_is_near_the_built_in_planet():
    with SPK.open(DE421) as kernel:
        expected = 1e3 * (
            kernel[0, 4].compute(2451545.0, DAYS) - kernel[0, 10].compute(2451545.0, DAYS)
        )
    result = states(Ephemeris("mars", path=DE421, **WINDOW))[:, :3]
    np.testing.assert_allclose(result, expected.T, atol=1.0)
    np.testing.assert_allclose(states(Ephemeris("mars", **WINDOW))[:, :3], result, atol=5e7)


def test_the_built_in_moon_is_near_that_of_de421():
    built_in, exact = (
        states(Ephemeris("moon", center="earth", path=path, **WINDOW)) for path in (None, DE421)
    )
    np.testing.assert_allclose(built_in[:, :3], exact[:, :3], atol=3e4)


def documented_errors(body):
    page = Path(__file__).parents[2] / "docs" / "reference" / "conventions.md"
    (row,) = re.findall(rf"^\| {body.title()} \|(.*)\|$", page.read_text(encoding="utf-8"), re.M)
    return np.array([float(cell.replace(",", "")) for cell in row.split("|")])


@pytest.mark.parametrize(
    ("body", "codes"),
    [
        *zip(("mercury", "venus", "mars"), ([1], [2], [4]), strict=True),
        *zip(("jupiter", "saturn", "uranus", "neptune"), ([5], [6], [7], [8]), strict=True),
        ("earth", [3, 399]),
        ("moon", [3, 301]),
    ],
)
def test_the_manual_gives_the_error_of_each_built_in_body(body, codes):
    days = np.arange(parse_epoch("1900-01-01"), parse_epoch("2053-10-02"), 86400.0) / 86400
    center, center_codes = ("earth", [3, 399]) if body == "moon" else ("sun", [10])
    with SPK.open(DE421) as kernel:
        there, here = (
            sum(kernel[pair].compute(2451545.0, days) for pair in itertools.pairwise([0, *chain]))
            for chain in (codes, center_codes)
        )
    error = _relative_position(body, center, None, 86400 * days) / 1e3 - (there - here).T
    distance = np.linalg.norm(error, axis=1)
    speed = np.linalg.norm(np.diff(error, axis=0), axis=1) / 86.4
    recent = (days >= 20 * 365.25) & (days <= 50 * 365.25)
    shares = [distance.max(), speed.max(), distance[recent].max()] / documented_errors(body)
    assert np.all((shares > 0.9) & (shares <= 1))


@pytest.mark.parametrize("epoch", [0.0, np.inf, np.nan])
def test_derivatives_outside_the_window_are_nan(epoch):
    assert np.isnan(derivatives_at(Ephemeris("earth", **WINDOW), epoch)).all()


def test_the_earth_lies_in_the_ecliptic():
    result = states(Ephemeris("earth", **WINDOW | {"frame": "ecliptic"}))
    assert np.abs(result[:, 2]).max() < 1e-4 * AU


@pytest.mark.parametrize(("path", "year"), [(None, 2101), (None, 1850), (DE421, 2060)])
def test_a_date_outside_the_source_is_refused(path, year):
    problem = jt.load("mars-launch-window")
    with pytest.raises(jt.InputError, match=r"epoch.*outside the ephemeris"):
        problem.replace(dynamics=jt.TwoBody(body="sun", ephemeris=path), epoch=f"{year}-01-01")


def test_a_problem_names_the_ephemeris_only_if_it_uses_one():
    from_file = jt.TwoBody(body="sun", ephemeris=DE421)
    window, raising = jt.load("mars-launch-window"), jt.load("gto-geo-electric")
    assert window.ephemerides() == raising.ephemerides() == ("built-in ERFA series",)
    assert window.replace(dynamics=from_file).ephemerides() == ("SPK file de421.bsp",)
    assert jt.load("earth-mars").replace(dynamics=from_file).ephemerides() == ()
    assert raising.replace(dynamics=jt.TwoBody(body="earth", forces=[jt.J2()])).ephemerides() == ()


def test_the_end_of_the_ephemeris_is_warned_of_only_if_the_arrival_could_be_later(searched):
    def advise(problem):
        best = searched("earth-mars").best
        case = Case(problem, solutions=[best], reached_elsewhere=[(best, 9)])
        statuses = np.full(8, jt.Status.OUT_OF_EPHEMERIS)
        return advice_for(case, statuses, late=False, budgeted=False, escalated=True)

    dated = jt.load("mars-launch-window")
    assert advise(dated) == ""
    unbounded = dated.replace(duration=None)
    with pytest.warns(Warning) as caught:
        advise(unbounded)
    assert "end of the ephemeris" in str(caught[0].message)


def test_a_damaged_spk_file_is_refused(tmp_path):
    (tmp_path / "cut.bsp").write_bytes(b"not a kernel")
    with pytest.raises(jt.InputError, match="ephemeris"):
        Ephemeris("mars", path=tmp_path / "cut.bsp", **WINDOW)
