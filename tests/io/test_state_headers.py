"""Each line of a header that changes what a state means is applied, or refused by name."""

import json

import numpy as np
import pytest
from astropy.time import Time

import jaxtraj as jt
from horizons_texts import answer
from jaxtraj.io.member_files import read_states
from jaxtraj.io.problem_file import parse
from problem_texts import EARTH, SUN, text

STATE = np.array([7200e3, 0, 900e3, 0, 7300, 1100])
NUMBERS = "7200 0 900 0 7.3 1.1"
# Noon UTC on 1 November 2016, when TAI was 36 s ahead, in seconds of TDB since J2000.
NOON = (Time("2016-11-01 12:00", scale="utc").tdb - Time("J2000", scale="tdb")).sec
DATED = EARTH["departure"] + '\nepoch = "2020-01-01"'
MOON = text(EARTH, dynamics='body = "earth"\nthird_bodies = ["moon"]', departure=DATED)
POINT_MASS = text(EARTH, dynamics='body = "earth"')
OBLATE = text(EARTH, dynamics='body = "earth"\nj2 = true')

HEADINGS = "JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ,\n"
DAY, DATE = "2457694.000789148", "A.D. 2016-Nov-01 12:01:08.1825"
ROW = f"{DAY}, {DATE}, 7.2E+03, 0.0E+00, 9.0E+02, 0.0E+00, 7.3E+00, 1.1E+00,\n"
LISTED = "JDTDB\n   X     Y     Z\n   VX    VY    VZ\n   LT    RG    RR\n"
UNLABELLED = f"{DAY} = {DATE} TDB\n 7.2E+03 -0.0E+00 9.0E+02\n 0.0 7.3 1.1\n 0.1 7256.0 0.1\n"
LABELLED = f"{DAY} = {DATE} TDB\n X = 7.2E+03 Y =-0.0 Z = 9.0E+02\n VX= 0.0 VY= 7.3 VZ= 1.1\n"
CSV = answer(HEADINGS, ROW)


def as_json(result):
    return json.dumps({"signature": {"source": "NASA/JPL Horizons API"}, "result": result})


def stk(time="0.0", keywords="ScenarioEpoch 1 Nov 2016 12:00:00.000", more=""):
    return (
        f"stk.v.12.0\n# Made up\nBEGIN Ephemeris\n{keywords}\nDistanceUnit Kilometers\n"
        "InterpolationSamplesM1 5\nCoordinateSystem ICRF\nBEGIN SegmentBoundaryTimes\n0.0\n"
        f"END SegmentBoundaryTimes\nEphemerisTimePosVel\n{time} {NUMBERS}\n{more}END Ephemeris\n"
    )


def segment(date="2016-11-01T12:00:00", scale="UTC", frame="EME2000", more=""):
    return (
        f"META_START\nOBJECT_NAME = A\nCENTER_NAME = EARTH\nREF_FRAME = {frame}\n"
        f"TIME_SYSTEM = {scale}\n{more}META_STOP\n{date} {NUMBERS}\n"
    )


def oem(*segments):
    return "CCSDS_OEM_VERS = 2.0\n" + "".join(segments)


OPM = (
    "CCSDS_OPM_VERS = 2.0\nCENTER_NAME = EARTH\nREF_FRAME = ICRF\nTIME_SYSTEM = UTC\n"
    "EPOCH = 2016-11-01T12:00:00\nX = 7200\nY = 0\nZ = 900\nX_DOT = 0\nY_DOT = 7.3\nZ_DOT = 1.1\n"
)


def gmat(system="EarthMJ2000Eq", clock="UTCGregorian", time="01 Nov 2016 12:00:00.000"):
    headings = "   ".join(f"Sat.{system}.{name}" for name in ("X", "Y", "Z", "VX", "VY", "VZ"))
    return f"Sat.{clock}   {headings}\n{time}   {NUMBERS.replace(' ', '   ')}\n"


def table(heading, time, above=""):
    units = "x (km),y (km),z (km),vx (km/s),vy (km/s),vz (km/s)"
    return f"{above}{heading},{units}\n{time},{NUMBERS.replace(' ', ',')}\n"


@pytest.fixture
def read(tmp_path):
    def run(content, source=MOON):
        path = tmp_path / "states"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        parsed = parse(source)
        return read_states(str(path), parsed.reader, parsed.problem.dynamics)

    return run


# The count of states in each. All are the same state, at the same instant.
READ = {
    "horizons csv": (CSV, 1),
    "horizons labelled": (answer(LISTED, LABELLED * 2), 2),
    "horizons unlabelled": (answer(LISTED, UNLABELLED * 2), 2),
    "horizons json": (as_json(CSV), 1),
    "horizons twice": (CSV + answer(HEADINGS, ROW * 2, target="Other"), 3),
    "horizons under a long data sheet": ("A line about the mission\n" * 300 + CSV, 1),
    "horizons from a spreadsheet": (CSV.replace("\n", ",,,\n"), 1),
    "horizons in universal time": (
        answer(LISTED, LABELLED).replace("TDB", "UT").replace("12:01:08.1825", "12:00:00.0000"),
        1,
    ),
    "horizons of old": (
        answer(
            HEADINGS,
            ROW,
            frame="ICRF/J2000.0\nCoordinate systm: "
            "Earth Mean Equator and Equinox of Reference Epoch",
        ),
        1,
    ),
    "oem with two names of a frame": (oem(segment(), segment(frame="J2000")), 2),
    "oem with two time scales": (oem(segment(), segment("2016-306T12:00:36", "TAI")), 2),
    "oem whose z is not utc": (oem(segment("2016-11-01T12:00:17Z", "GPS")), 1),
    "two opms": (OPM * 2, 2),
    "stk julian dates": (
        stk("2457694.0", "ScenarioEpoch 1 Jan 2010 00:00:00\nTimeFormat JDate"),
        1,
    ),
    "stk modified julian dates": (stk("57693.5", "TimeFormat ModJDate"), 1),
    "stk ephemeris dates": (stk("2457694.000789167", "TimeFormat JED"), 1),
    "stk gregorian": (stk("1 Nov 2016 12:00:36.000", "TimeFormat TAIG"), 1),
    "stk iso": (stk("2016-11-01T12:00:00.000", "TimeFormat ISO-YMD"), 1),
    "stk hours": (stk("12", 'ScenarioEpoch "1 Nov 2016 00:00:00"\nTimeFormat EpHr'), 1),
    "stk with a covariance": (stk(more="CovarianceTimePos\n0.0 1 0 1 0 0 1\n"), 1),
    "stk report": (
        table("Time (JDate)", 2457694.0, "Satellite-A:  Inertial Position & Velocity\n"),
        1,
    ),
    "gmat": (gmat("Earth_ICRF", "TAIModJulian", "27694.000416667"), 1),
    "a count and a scale in the heading": (table("epoch [MJD UTC]", 57693.5), 1),
    "a scale in a comment": (table("epoch", "2016-11-01 12:00", "# time scale: UTC\n"), 1),
    "an export": (table("time", 3668.1825, "# time scale: TDB\n# time 0: 2016-11-01T11:00\n"), 1),
}


@pytest.mark.parametrize("name", READ)
def test_every_state_is_read_at_its_date(read, name):
    content, count = READ[name]
    found = read(content)
    np.testing.assert_allclose(found.states, [STATE] * count, rtol=1e-14)
    np.testing.assert_allclose(found.epochs, [NOON] * count, rtol=0, atol=2e-4)


def test_horizons_units_and_ecliptic_are_applied(read):
    content = answer(HEADINGS, ROW, center="Sun (10)", units="AU-D", frame="Ecliptic of J2000.0")
    with pytest.warns(jt.InputWarning, match="from ecliptic to icrf"):
        (state,) = read(content, text(SUN, dynamics='body = "sun"\nframe = "icrf"')).states
    au, tilt = 149597870700.0, np.radians(84381.448 / 3600)
    assert state[:3] / au == pytest.approx([7200, -900 * np.sin(tilt), 900 * np.cos(tilt)])
    assert np.linalg.norm(state[3:]) == pytest.approx(np.hypot(7.3, 1.1) * au / 86400)


def test_the_mass_of_each_opm_is_used(read):
    assert read(f"{OPM}MASS = 500 [kg]\n{OPM}MASS = 400\n").mass.tolist() == [500, 400]


REFUSED = [
    (answer(HEADINGS, ROW, site="Example Observatory"), "site 'Example Observatory'"),
    (CSV.replace("Center-site", "").replace("0.0, 0.0, 0.0", "204.5, 19.8, 4.2"), "site '204.5"),
    (answer(HEADINGS, ROW, output="LT CORRECTED cartesian states"), "LT CORRECTED.*geometric"),
    (as_json(answer(HEADINGS, ROW, output="LT+S CORRECTED cartesian states")), r"LT\+S"),
    (answer(HEADINGS, ROW, output="GEOMETRIC osculating elements"), "of osculating elements"),
    (answer(HEADINGS, ROW, frame="FK4/B1950"), "FK4/B1950"),
    (answer(HEADINGS, ROW, frame="Some other plane"), "Some other plane"),
    (answer(HEADINGS, ROW, units="KM-H"), "is in KM-H"),
    (CSV + answer(HEADINGS, ROW, frame="Ecliptic of J2000.0"), "mixes ICRF and Ecliptic"),
    (answer(HEADINGS.replace("VX, VY, VZ", "LT, RG, RR"), ROW), "no column VX"),
    (answer(LISTED, LABELLED.replace("VZ= 1.1", "")), "has no VZ"),
    (answer(LISTED, UNLABELLED.replace(" 7.3", "")), "does not fit the headings"),
    (answer(LISTED, LABELLED + LABELLED.partition("\n")[2]), "has no date"),
    (answer(" Date__(UT)__HR:MN  R.A.  DEC\n", ""), "observer table"),
    (as_json("No ephemeris for target after A.D. 2020"), "No ephemeris for target"),
    (gmat("EarthMODEc"), "EarthMODEc, which cannot be turned"),
    (gmat("EarthEquator"), "EarthEquator, which cannot be turned"),
    (gmat("SunEcliptic"), "about 'Sun' of SunEcliptic"),
    (gmat("MyAxes"), "'MyAxes' does not tell"),
    (gmat(clock="UT1Gregorian"), "time scale UT1"),
    (stk(keywords="TimeFormat LCLG"), "TimeFormat LCLG"),
    (stk(keywords=""), "ScenarioEpoch"),
    (stk(keywords="TimeOffset 5"), "keyword 'TimeOffset'"),
    (stk().replace("Kilometers", "Furlongs"), "DistanceUnit Furlongs"),
    (stk().replace("TimePosVel", "LLATimePosVel"), "EphemerisLLATimePosVel"),
    (stk(more=f"oops\n60.0 {NUMBERS}\n"), "line 13 is not a time"),
    (table("Time (LCLG)", "1 Nov 2016 12:00:00"), r"Time \(LCLG\)"),
    (table("Time (EpSec)", 60.0), "counts from a date that is not given"),
    (table("Time (UTCG)", 0, "Satellite-A:  Sun J2000 Position & Velocity\n"), "about 'Sun'"),
    ("# units: km, km/s\nx,y,z,vx,vy,vz\n7200,0,900,0,7.3,1.1\n", "says 'units: km"),
    (oem(segment(scale="TCB")), "time scale TCB"),
    (oem(segment(), segment(frame="ECLIPJ2000")), "mixes EME2000 and ECLIPJ2000"),
    (oem(segment(), f"2457694.0 {NUMBERS}\n"), "line 9 is not a date and a state"),
    (OPM.replace("Y = 0\n", "") + OPM, "state 1 has no Y"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_what_cannot_be_applied_is_refused_by_name(read, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content)


@pytest.mark.parametrize("frame", ["MOON_PA", "LVLH", "ITRF2020", "MY_FRAME"])
def test_an_unknown_frame_is_not_taken_as_inertial(read, frame):
    with pytest.raises(jt.InputError, match=f"'{frame}', which is not known to be inertial"):
        read(oem(segment(frame=frame)), POINT_MASS)


def test_axes_of_date_serve_where_nothing_depends_on_them(read):
    for system, source in [("EarthMODEc", POINT_MASS), ("EarthTODEq", OBLATE)]:
        with pytest.warns(jt.InputWarning, match=f"{system} is taken as inertial"):
            found = read(gmat(system), source)
        np.testing.assert_allclose(found.states, [STATE], rtol=1e-14)
        assert found.frame == system[5:].lower()
    with pytest.raises(jt.InputError, match="not the pole that J2 needs"):
        read(gmat("EarthMODEc"), OBLATE)


def test_a_centre_is_checked_against_a_bare_mu(read):
    with pytest.raises(jt.InputError, match="does not have the problem's mu"):
        read(OPM, text(EARTH, dynamics='mu = "300000 km^3/s^2"'))


WARNED = [
    (stk(keywords="TimeFormat JDate\nNumberOfEphemerisPoints 3", time="2457694"), "is 3.* has 1"),
    (CSV.partition("$$EOE")[0], "may be cut short"),
    (CSV.replace("Reference frame", "Frame"), "'Reference frame' is missing"),
    (OPM + "MAN_EPOCH_IGNITION = 2016-11-02T00:00:00\n", r"manoeuvres \(1\) are not flown"),
    (oem(segment(more="USEABLE_START_TIME = 2016-307T00:00:00\n")), "1 lie outside USEABLE"),
    (gmat(clock="ElapsedSecs", time="60"), "ElapsedSecs gives no date"),
]


@pytest.mark.parametrize(("content", "message"), WARNED, ids=[case[1] for case in WARNED])
def test_a_doubt_is_a_warning(read, content, message):
    with pytest.warns(jt.InputWarning, match=message):
        np.testing.assert_allclose(read(content).states, [STATE], rtol=1e-14)


TLE = """EXAMPLE
1 99001U 28900A   28061.50000000  .00000000  00000-0  00000-0 0  9990
2 99001  51.6000 120.0000 0005000  90.0000 270.0000 15.50000000    10
"""
OMM_KEYS = ["OBJECT_NAME", "EPOCH", "ECCENTRICITY", "INCLINATION", "RA_OF_ASC_NODE", "NORAD_CAT_ID"]
FOREIGN = [
    (TLE, "TLE.*mean elements.*SGP4"),
    ("CCSDS_OMM_VERS = 2.0\nMEAN_MOTION = 15.5\n", "OMM.*SGP4"),
    ('<?xml version="1.0"?><ndm><omm id="CCSDS_OMM_VERS"></omm></ndm>', "OMM.*SGP4"),
    (json.dumps([dict.fromkeys(OMM_KEYS, 1)]), "OMM.*SGP4"),
    (",".join(OMM_KEYS) + "\nA,2028-03-01,0.1,51.6,120,99001\n", "OMM.*SGP4"),
    ("CCSDS_OCM_VERS = 3.0\n", "OCM.*as an OEM"),
    ("CCSDS_CDM_VERS = 1.0\nX = 7000 [km]\n", "CDM"),
    ("#dP2028  3  1  0  0  0.00000000      96 ORBIT IGS20 FIT  XXX\nPG01 1.0 2.0 3.0\n", "SP3"),
    ("format  = 'OEF2.0'\nEND_OF_HEADER\n2028AB1\n! elements: a, e, i, long. node\n", "OEF.*NEOCC"),
    ("Create Spacecraft Sat;\nGMAT Sat.X = 7100;\n", "GMAT script"),
]


@pytest.mark.parametrize(("content", "message"), FOREIGN, ids=[case[1] for case in FOREIGN])
def test_a_format_out_of_scope_is_named_by_both_readers(read, tmp_path, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content)
    with pytest.raises(jt.InputError, match=message):
        jt.load_bodies(tmp_path / "states")


def test_a_file_for_the_other_reader_is_sent_there(read, tmp_path):
    with pytest.raises(jt.InputError, match=r"catalogue.*load_bodies"):
        read("full_name,e,q,i,om,w,tp\nA,0.1,1,2,3,4,2461000.5\n")
    with pytest.raises(jt.InputError, match="binary SPICE kernel"):
        read(b"DAF/SPK \2\0\0\0")
    for content in (OPM, stk(), gmat(), CSV):
        (tmp_path / "states").write_text(content)
        with pytest.raises(jt.InputError, match="propagate --states"):
            jt.load_bodies(tmp_path / "states")


COLUMNS = "x [km],y [km],z [km],vx [km/s],vy [km/s],vz [km/s]"
CELLS = NUMBERS.replace(" ", ",")


@pytest.mark.parametrize(
    ("table", "named"),
    [
        (f"# origin: Moon\n{COLUMNS}\n{CELLS}", "Moon"),
        (f"# REF_FRAME = ITRF\n{COLUMNS}\n{CELLS}", "ITRF"),
        (f"Central Body: Mars\n{COLUMNS}\n{CELLS}", "Mars"),
        (f"Coordinate System: Fixed\n{COLUMNS}\n{CELLS}", "Fixed"),
        (f"{COLUMNS},frame\n{CELLS},ITRF", "ITRF"),
        (f"{COLUMNS},center\n{CELLS},Earth\n{CELLS},Moon", "mixes Earth and Moon"),
        (f"{COLUMNS},epoch,time_system\n{CELLS},2020-01-01,UT1", "(?i)UT1"),
        (f"# %ECSV 1.0\n# ---\n# meta: {{frame: itrs}}\n{COLUMNS}\n{CELLS}", "itrs"),
    ],
)
def test_a_table_of_ones_own_is_refused_by_what_it_says(tmp_path, table, named):
    (tmp_path / "states.csv").write_text(table)
    file = parse(MOON)
    with pytest.raises(jt.InputError, match=named):
        read_states(tmp_path / "states.csv", file.reader, file.problem.dynamics)


def test_a_table_of_ones_own_may_say_what_the_problem_does(tmp_path):
    table = f"# Origin: our tool\nReference frame = J2000\n{COLUMNS},center\n{CELLS},EARTH"
    (tmp_path / "states.csv").write_text(table)
    file = parse(MOON)
    read = read_states(tmp_path / "states.csv", file.reader, file.problem.dynamics)
    np.testing.assert_allclose(read.states, [STATE])
