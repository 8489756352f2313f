import contextlib
import re
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtraj as jt
from jaxtraj.io.examples import example_text
from jaxtraj.io.problem_file import parse

MARS, WINDOW, GTO = map(example_text, ("earth-mars", "mars-launch-window", "gto-geo"))


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-15)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_any_usual_encoding_and_line_end(tmp_path, encoding):
    text = GTO.replace("180 deg", "180°").replace("hour^2", "hour²").replace("\n", "\r\n")
    (tmp_path / "typed.toml").write_bytes(text.encode(encoding))
    assert_same(jt.load(tmp_path / "typed.toml"), jt.load("gto-geo"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"two-body"', '"Two-Body"'),
        ('"mars"', '"Mars"'),
        ('"mars"', '"\N{FULLWIDTH LATIN SMALL LETTER M}ars"'),
        ("mass = ", "mass\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"),
        ("[spacecraft]\nmass", "[Spacecraft]\nMass"),
        ('"1000 kg"', '"1.0D+03 KG"'),
        ('"2028-11-01"', "2028-11-01"),
        ('"2028-11-01"', '"1 Nov 2028"'),
        ('"2028-11-01"', '"MJD 62076 TDB"'),
    ],
)
def test_other_spellings_give_the_same_problem(old, new):
    assert old in WINDOW
    assert_same(parse(WINDOW.replace(old, new)).problem, parse(WINDOW).problem)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("thrust =", "thurst =", "spacecraft.thurst: .*did you mean 'thrust'"),
        ('"1000 kg"', "1000", "spacecraft.mass: the unit is missing"),
        ('"1000 kg"', '"1000 km"', "spacecraft.mass: .*not a unit of mass"),
        ('"1000 kg"', '"-5 kg"', "spacecraft.mass: .*above zero"),
        ('"1000 kg"', "nan", "spacecraft.mass: .*finite"),
        ('"1000 kg"', '"1,5 kg"', "spacecraft.mass: "),
        ('"1000 kg"', '"9**9**9 kg"', "spacecraft.mass: "),
        ('"1000 kg"', "1000 kg", "file: is not valid TOML"),
        (", 980]", "]", "departure.position: .*3 components"),
        ('"fuel"', '"time"', "transfer.duration: "),
        ("[arrival]", "[arrival]\neccentricity = 0", "arrival.eccentricity: cannot be given with"),
        ("name =", "format = 2\nname =", "format: .*upgrade"),
        (
            "[transfer]",
            '[sweep]\nmass = { start = "1 kg", stop = "2 kg", count = 10000000000 }\n[transfer]',
            "sweep.mass.count: ",
        ),
    ],
)
def test_a_fault_gets_one_line_that_names_the_field(old, new, message):
    with pytest.raises(jt.InputError, match=f"^{message}") as caught:
        parse(MARS.replace(old, new))
    assert "\n" not in str(caught.value)


def test_forces_are_selected_in_the_file():
    forces = """body = "earth"
    j2 = true
    third_bodies = ["Moon", "sun"]
    [dynamics.drag]
    density = "1e-12 kg/m^3"
    reference_radius = "6778 km"
    scale_height = "60 km"
    area = "2 m^2"
    """
    text = re.sub("mu = .*", forces, GTO).replace("[departure]", "[departure]\nepoch = 2030-01-01")
    j2, drag, moon, sun = parse(text).problem.dynamics.forces
    assert j2.coefficient == pytest.approx(1.0826e-3, rel=1e-4) and drag.scale_height == 6e4
    assert (moon.body, sun.body) == ("moon", "sun")


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (GTO, '"42165 km"', '"400 km"', "arrival: .*inside the central body"),
        (MARS, "0.0921486] km/s", "0.0921486] m/s", "arrival.velocity: "),
        (MARS, '"2000 s"', '"19613 s"', "isp: "),
        (GTO, "eccentricity = 0", 'inclination = "28.5 rad"', "arrival.inclination: "),
    ],
    ids=["altitude", "speed", "isp", "angle"],
)
def test_a_likely_slip_is_warned_of(text, old, new, message):
    with pytest.warns(jt.InputWarning, match=message):
        parse(text.replace(old, new))


def test_an_oversized_or_missing_file_is_refused(tmp_path):
    (tmp_path / "huge.toml").write_text("#" * 2_000_000)
    with pytest.raises(jt.InputError, match="over the limit"):
        jt.load(tmp_path / "huge.toml")
    with pytest.raises(jt.InputError, match="did you mean 'earth-mars'"):
        jt.load("earth-mras")


ODD = ["0", "-1", "nan", "1e308", "true", '""', "[]", "[1, 2]", "[[1]]", "{}", "{ a = 1 }"]
ODD += ['"[1, 2] km"', '"1e308 au"', '"[1, 2] kg"', '["1 kg"]', "2028-11-01", "12:00:00", "9" * 30]
KEYS = ["excess_speed", "escape", "burns", "revolutions", "body", "radius", "units", "epoch", "j2"]
KEYS += ["power", "family", "third_bodies", "ephemeris", "frame", "true_anomaly", "duration"]


@settings(max_examples=400)
@given(st.sampled_from([MARS, WINDOW, GTO]), st.data())
def test_a_damaged_file_loads_or_raises_an_input_error(text, data):
    lines = text.splitlines()
    index, value = data.draw(st.integers(0, len(lines) - 1)), data.draw(st.sampled_from(ODD))
    key, added = lines[index].partition("=")[0], data.draw(st.sampled_from(KEYS))
    choices = ["", f"{key} = {value}", f"{lines[index]}\n{added} = {value}"]
    lines[index] = data.draw(st.sampled_from(choices))
    with contextlib.suppress(jt.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.InputWarning)
        leaves = jax.tree.leaves(parse("\n".join(lines)).problem)
        assert all(np.isfinite(leaf).all() and np.shape(leaf) in ((), (3,)) for leaf in leaves)
