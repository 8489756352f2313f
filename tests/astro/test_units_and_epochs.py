import contextlib
import datetime
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraj as jt
from jaxtraj import InputError
from jaxtraj.astro import format_epoch, parse_epoch
from jaxtraj.units import quantity

MINUS = "\N{MINUS SIGN}"


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("1 AU", "length", 149597870700),
        ("2 KM", "length", 2000),
        ("3 Mm", "length", 3e6),
        ("1.0D+08 km", "length", 1e11),
        (f"{MINUS}1.5 km/s", "speed", -1500),
        (f"2 km s{MINUS}1", "speed", 2000),
        ("90°", "angle", math.pi / 2),
        ("1 km³/s²", "gravitational parameter", 1e9),
        ("1 km**3 / s**2", "gravitational parameter", 1e9),
        ("250 mN", "force", 0.25),
        ("10 days", "time", 864000),
        ("5\N{NO-BREAK SPACE}kW", "power", 5000),
    ],
)
def test_quantities_as_people_type_them(text, kind, expected):
    assert quantity(text, kind, "field") == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "1,5 kg",
        "1,500 kg",
        "1 500 kg",
        "9**9**9 kg",
        "2*3 kg",
        "nan kg",
        "1e999 kg",
        "5",
        "5 N",
        "5 kg^99999999",
        "5 kg" + " kg/kg" * 99,
        "kg",
        "",
        "__import__('os') kg",
        "1.2.3 kg",
    ],
)
def test_doubtful_quantities_are_refused_by_name(text):
    with pytest.raises(InputError, match=r"^mass: "):
        quantity(text, "mass", "mass")


def test_a_unit_whose_case_matters_is_not_guessed():
    with pytest.raises(InputError, match="ambiguous"):
        quantity("5 mn", "force", "thrust")


@pytest.mark.parametrize(
    "value",
    [
        "2028-11-01",
        "1 Nov 2028",
        "November 1, 2028",
        "2028-Nov-01 00:00 TDB",
        "2028/11/01",
        "JD 2462076.5",
        "mjd 62076",
        "62076 MJD",
        "MJD2000 10532",
        datetime.date(2028, 11, 1),
    ],
)
def test_dates_as_people_type_them(value):
    assert parse_epoch(value) == (2462076.5 - 2451545) * 86400


@pytest.mark.parametrize("text", ["2020-06-01 00:00 UTC", "2020-06-01T00:00:00Z"])
def test_utc_is_behind_tdb_by_the_leap_seconds(text):
    assert parse_epoch(text) - parse_epoch("2020-06-01") == pytest.approx(37 + 32.184, abs=2e-3)


@pytest.mark.parametrize("text", ["03/04/2028", "2028-02-30", "2462076.5", "JD 5", "soon"])
def test_doubtful_dates_are_refused(text):
    with pytest.raises(InputError, match=r"^epoch: "):
        parse_epoch(text)


@given(st.floats(-3e9, 3e9))
def test_a_formatted_date_reads_back(epoch):
    assert parse_epoch(format_epoch(epoch)) == pytest.approx(epoch, abs=2e-6)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_reads_back(value):
    assert quantity(f"{value!r} kg", "mass", "mass") == value


PIECES = [*"0123456789+-.,eD^*/[]:( ", "km", "kg", "s", "²", "°", "jd", "nov", "utc", "2028", "٣"]


@settings(max_examples=500)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_finite_value_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert np.all(np.isfinite(quantity(text, "length", "field", shape=None)))
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_epoch(text))


IN_KM = ["7000 km", "0 km", "0 km", "0 km/s", "7.5 km/s", "0 km/s"]
BARE = [1.0, 0, 0, 0, 1, 0]
CIRCLE = jt.Orbit(semimajor_axis="7000 km")


@pytest.mark.parametrize(
    "call",
    [
        lambda: jt.astro.lambert("[7000, 0, 0] km", "[0, 8000, 0] km", 2000.0),
        lambda: jt.astro.lambert([7e6, 0, 0], [0, 8e6, 0], "2000 s"),
        lambda: jt.astro.propagate_kepler(IN_KM, 60.0),
        lambda: jt.astro.cartesian_to_classical(IN_KM),
        lambda: jt.astro.cartesian_to_equinoctial([IN_KM, IN_KM]),
        lambda: jt.astro.classical_to_cartesian(["7000 km", 0, 0, 0, 0, 0]),
        lambda: jt.astro.equinoctial_to_cartesian([["7000 km", 0, 0, 0, 0, 0]]),
        lambda: jt.multiburn.kepler_coast(BARE, BARE, "1 h"),
        lambda: jt.multiburn.linearized_burn(
            jt.Spacecraft(mass=1000, thrust=10, isp=300), IN_KM, BARE, 60.0
        ),
        lambda: jt.analytic.rendezvous(IN_KM, IN_KM, 60.0),
        lambda: jt.analytic.TangentialArc(BARE, 0.0, "1 h"),
        lambda: jt.analytic.TangentialArc.through_angle(IN_KM, 0.0, 1.0),
        lambda: jt.analytic.KeplerianArc(IN_KM, 0.0, 60.0),
        lambda: jt.analytic.keplerian_transfers(CIRCLE, CIRCLE, duration="1 h"),
        lambda: jt.analytic.tangential_transfers(CIRCLE, CIRCLE, longest="1 h"),
        lambda: jt.analytic.tangential_chain(CIRCLE, CIRCLE, longest="1 h"),
        lambda: jt.analytic.tangential_escapes(CIRCLE, duration="1 h"),
    ],
)
def test_mu_is_not_taken_as_one_beside_units(call):
    with pytest.raises(jt.InputError, match=r"^mu: is missing"):
        call()


def test_canonical_elements_may_be_in_degrees():
    state = jt.astro.classical_to_cartesian([4.0, 0, 0, 0, 0, "90 deg"])
    np.testing.assert_allclose(state, [0, 4, 0, -0.5, 0, 0], atol=1e-15)
