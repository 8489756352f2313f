"""Problem files for the tests of input, made from a few tables."""

from jaxtraj.io.problem_file import parse

EARTH = {
    "dynamics": 'body = "earth"',
    "spacecraft": 'mass = "1500 kg"\nthrust = "10 N"\nisp = "2000 s"',
    "departure": 'semimajor_axis = "24400 km"\neccentricity = 0.72',
    "arrival": 'semimajor_axis = "42164 km"',
    "transfer": 'minimize = "time"',
}
SUN = {
    "dynamics": 'body = "sun"',
    "spacecraft": 'mass = "1000 kg"\nthrust = "0.5 N"\nisp = "2000 s"',
    "departure": 'body = "earth"\nepoch = "2028-11-01"',
    "arrival": 'body = "mars"',
    "transfer": 'duration = "350 day"',
}


def text(base, **tables):
    tables = base | tables
    model = "" if "model" in tables["dynamics"] else '\nmodel = "two-body"'
    tables["dynamics"] += model
    return "".join(f"[{name}]\n{keys}\n" for name, keys in tables.items())


def problem(base, **tables):
    return parse(text(base, **tables)).problem
