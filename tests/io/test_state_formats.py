"""One state, as several tools write it."""

import json

import numpy as np
import pytest
from astropy.table import Table

import jaxtraj as jt
from jaxtraj.io.member_files import read_states
from jaxtraj.io.problem_file import parse
from problem_texts import EARTH, SUN, text

STATE = np.array([7200e3, 0, 900e3, 0, 7300, 1100])
MOON = text(
    EARTH,
    dynamics='body = "earth"\nthird_bodies = ["moon"]',
    departure=EARTH["departure"] + '\nepoch = "2020-01-01"',
)
HORIZONS = """*****
Center body name: Earth (399)                     {source: DE441}
Output units    : KM-S
Reference frame : ICRF
*****
"""
COLUMNS = "JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ,\n"
ROW = "2462077.000800741, A.D. 2028-Nov-01 12:01:09.1840, 7.2E+03, 0, 9E+02, 0, 7.3, 1.1,\n"
META = "CENTER_NAME = EARTH\nREF_FRAME = EME2000\nTIME_SYSTEM = UTC\n"
OEM = f"CCSDS_OEM_VERS = 2.0\nMETA_START\n{META}META_STOP\n2028-306T12:00:00 7200 0 900 0 7.3 1.1\n"
KEYS = {
    "EPOCH": "2028-11-01T12:00:00",
    "X": 7200,
    "Y": 0,
    "Z": 900,
    "X_DOT": 0,
    "Y_DOT": 7.3,
    "Z_DOT": 1.1,
}
GMAT = "   ".join(f"Sat.EarthMJ2000Eq.{name}" for name in ("X", "Y", "Z", "VX", "VY", "VZ"))
STK = ["Time (UTCG)", "x (km)", "y (km)", "z (km)", "vx (km/sec)", "vy (km/sec)", "vz (km/sec)"]
DATED = {
    "horizons": f"{HORIZONS}{COLUMNS}*****\n$$SOE\n{ROW}$$EOE\n*****\nX, Y, Z: position\n",
    "horizons without marks": HORIZONS + COLUMNS + ROW,
    "horizons labelled": f"{HORIZONS}$$SOE\n2462077.0008 = A.D. 2028-Nov-01 12:01:09.1840 TDB\n"
    " X = 7.2E+03 Y =-0.0E+00 Z = 9.0E+02\n VX= 0.0 VY= 7.3E+00 VZ= 1.1E+00\n LT= 1\n$$EOE\n",
    "oem": OEM + "COVARIANCE_START\nEPOCH = 2028-11-01T12:00:00\n1e-3\nCOVARIANCE_STOP\n",
    "opm": f"CCSDS_OPM_VERS = 2.0\n{META}"
    + "".join(f"{k} = {v}\n" for k, v in KEYS.items()).replace("7200", "7200 [km]"),
    "opm in xml": '<?xml version="1.0"?><opm><TIME_SYSTEM>UTC</TIME_SYSTEM>'
    + "".join(f"<{k}>{v}</{k}>" for k, v in KEYS.items()).replace("<X>7200", '<X units="m">7.2e6')
    + "</opm>",
    "gmat": f"Sat.UTCGregorian   {GMAT}\n01 Nov 2028 12:00:00.000  7200  0  900  0  7.3  1.1\n",
    "gmat by day count": f"Sat.UTCModJulian   {GMAT}\n32077.0   7200   0   900   0   7.3   1.1\n",
    "stk report": "Satellite-Sat:  J2000 Position & Velocity\n\n"
    + "   ".join(STK)
    + "\n"
    + "------   " * 7
    + "\n 1 Nov 2028 12:00:00.000   7200.0   0.0   900.0   0.0   7.3   1.1\n",
    "stk ephemeris": "stk.v.11.0\nBEGIN Ephemeris\nScenarioEpoch 1 Nov 2028 11:59:00.000\n"
    "CoordinateSystem J2000\nEphemerisTimePosVel\n\n60.0 7.2e6 0 9e5 0 7300 1100\nEND Ephemeris\n",
}
UNDATED = {
    "spaced units": "x [km] y [km] z [km] vx [km/s] vy [km/s] vz [km/s]\n7200 0 900 0 7.3 1.1\n",
    "suffixes": "x_km,y_km,z_km,vx_kms,vy_kms,vz_kms\n7200,0,900,0,7.3,1.1\n",
    "megametres": "x_Mm,y_Mm,z_Mm,vx_km/s,vy_km/s,vz_km/s\n7.2,0,0.9,0,7.3,1.1\n",
}


@pytest.fixture
def read(tmp_path):
    def run(content, source=MOON):
        (tmp_path / "states").write_text(content)
        parsed = parse(source)
        return read_states(str(tmp_path / "states"), parsed.reader, parsed.problem.dynamics)

    return run


@pytest.mark.parametrize("name", DATED | UNDATED)
def test_a_format_is_read_with_its_units_and_dates(read, name):
    found = read((DATED | UNDATED)[name])
    np.testing.assert_allclose(found.states, [STATE], rtol=1e-14)
    if name in DATED:
        assert found.epochs == pytest.approx(
            [float(jt.astro.parse_epoch("2028-11-01 12:00 UTC"))], abs=3e-3
        )


def test_an_ecsv_file_from_astropy(read, tmp_path):
    names, units = ["x", "y", "z", "vx", "vy", "vz"], ["km"] * 3 + ["km / s"] * 3
    table = Table(STATE[None] / 1e3, names=names, units=units)
    table["x"].meta = {"kept": ["in", "block", "style"]}
    table.write(tmp_path / "a.ecsv")
    np.testing.assert_allclose(read((tmp_path / "a.ecsv").read_text()).states, [STATE])


def test_a_column_that_only_starts_like_a_state_is_another(read):
    with pytest.warns(jt.InputWarning, match="x_sigma"):
        assert read("x,y,z,vx,vy,vz,x_sigma\n7e6,0,0,0,7e3,0,1\n").states[0, 0] == 7e6


def test_a_jpl_periodic_orbit_closes(read):
    heading = "Id ,x0 (LU) ,y0 (LU) ,z0 (LU) ,vx0 (LU/TU) ,vy0 (LU/TU) ,vz0 (LU/TU) ,Mass ratio\n"
    row = "1,0.8233908198365149,0,0.0009894136623591,0,0.12634272983881797,0,1.215058560962404E-2\n"
    ends = "position = [1.1, 0, 0]\nvelocity = [0, 0.1, 0]"
    source = text(
        EARTH, dynamics='model = "cr3bp"\nsystem = "earth-moon"', departure=ends, arrival=ends
    )
    system = jt.cislunar.CR3BP("earth-moon")
    with pytest.warns(jt.InputWarning, match="not used"):
        (state,) = read(heading + row, source).states
        with pytest.raises(jt.InputError, match="mass ratio"):
            read(heading + row.replace("E-2", "E-3"), source)
    end = jt.propagate(system, state, 2.743000798124153 * system.time_unit).states
    assert end[:3] == pytest.approx(state[:3], abs=10)


def test_states_are_turned_to_the_problems_frame(read):
    with pytest.warns(jt.InputWarning, match="from icrf to ecliptic"):
        (state,) = read(OEM.replace("EARTH", "SUN"), text(SUN)).states
    tilt = np.radians(23.4392911111)
    assert state[:3] == pytest.approx([7200e3, 900e3 * np.sin(tilt), 900e3 * np.cos(tilt)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (OEM.replace("EARTH", "MARS"), "about 'MARS'"),
        (OEM.replace("EME2000", "ITRF2000"), "frame"),
        (OEM.replace("EME2000", "TEME"), "frame"),
        (OEM + OEM.replace("EARTH", "MOON"), "mixes"),
        (OEM.replace(" 1.1", ""), "line 7"),
        (COLUMNS + ROW, "units"),
        (DATED["gmat"].replace("MJ2000Eq", "Fixed"), "frame"),
        (UNDATED["megametres"].replace("Mm", "MM"), "ambiguous"),
    ],
)
def test_states_that_do_not_fit_the_problem_are_refused(read, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content)


def test_the_command_flies_a_message(command, tmp_path):
    (tmp_path / "a.toml").write_text(text(EARTH))
    (tmp_path / "a.oem").write_text(OEM)
    _, out, _ = command(
        "propagate",
        tmp_path / "a.toml",
        "--states",
        tmp_path / "a.oem",
        "--duration",
        "1 h",
        "--json",
    )
    end = json.loads(out)["members"][0]["end_state"][:3]
    assert end == pytest.approx([-6036843.141, -3473837.151, -1278060.306], abs=0.01)
