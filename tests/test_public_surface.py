"""Pins the public names, arguments and options. They may gain options, but lose nothing.

python tests/test_public_surface.py > tests/public_surface.txt
"""

import dataclasses
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import jaxtraj as jt
from jaxtraj.cli import app

ROOT = Path(__file__).parents[1]


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [
        each.replace(
            annotation=each.empty, default=each.empty if each.default is each.empty else ...
        )
        for each in parameters
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")


def described(name, value):
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from described(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield name + (arguments(value) if callable(value) else "")
    elif issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif issubclass(value, Exception):
        yield f"{name}({value.__base__.__name__})"
    elif hasattr(value, "_fields"):
        yield f"{name}: {', '.join(value._fields)}"
    else:
        yield name + arguments(value)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        if names := [field.name for field in fields if not field.name.startswith("_")]:
            yield f"{name}: {', '.join(names)}"


def options():
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        yield " ".join(["$ jaxtraj", name, *(each.opts[0] for each in command.params)])


def surface():
    return [*described("jaxtraj", jt), *options()]


def parts(line):
    """What a line describes, and its arguments, fields or options."""
    if line.startswith("$"):
        return " ".join(line.split()[:3]), line.split()[3:]
    name, mark, rest = re.fullmatch(r"([\w.]+)(\(|: | = |)(.*?)\)?", line).groups()
    return name + mark, rest.split(", ") if rest else []


def in_order(items):
    """The arguments that may be given by position."""
    ends = [item.startswith("*") for item in items]
    return [item.removesuffix("=...") for item in items[: [*ends, True].index(True)]]


def breaks(old_lines, new_lines):
    """The old lines whose callers would no longer work."""
    new = dict(map(parts, new_lines))
    for line in old_lines:
        name, old = parts(line)
        now = new.get(name)
        if now is None or any(x not in now and f"{x}=..." not in now for x in old if x != "*"):
            yield line
        elif name.endswith("("):
            required = {x for x in now if not x.endswith("=...") and not x.startswith("*")}
            if required - set(old) or in_order(now)[: len(in_order(old))] != in_order(old):
                yield line
        elif name.endswith(": ") and f"{name[:-2]}(" not in new and now != old:
            yield line  # A named tuple is unpacked, so even a new field is a break.


PINNED = (ROOT / "tests" / "public_surface.txt").read_text().splitlines()


def test_nothing_pinned_is_lost():
    assert not list(breaks(PINNED, surface()))


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ("f(a, *, b=...)", "f(a, *, c=..., b=...)", False),
        ("f(a, *, b)", "f(a, c=..., *, b=...)", False),
        ("$ jaxtraj x file --a", "$ jaxtraj x file --b --a", False),
        ("f(a, *, b=...)", "f(a)", True),
        ("f(a, *, b=...)", "f(a, *, b)", True),
        ("f(a)", "f(a, *, b)", True),
        ("f(a, b=...)", "f(a, c=..., b=...)", True),
        ("f(a, b=...)", "f(a, *, b=...)", True),
        ("f(a)", "g(a)", True),
        ("T: a, b", "T: a, b, c", True),
        ("S.A = 1", "S.A = 2", True),
        ("$ jaxtraj x file --a", "$ jaxtraj x file", True),
    ],
)
def test_only_additions_are_allowed(old, new, broken):
    assert bool(list(breaks([old], [new]))) == broken


def test_every_public_name_and_option_is_in_the_docs():
    words = set(re.findall(r"[\w-]+", " ".join(p.read_text() for p in ROOT.glob("docs/**/*.md"))))
    names = {re.match(r"[\w.]+", line)[0].split(".")[-1] for line in described("jaxtraj", jt)}
    flags = {word for line in options() for word in line.split() if word.startswith("--")}
    assert not (names | flags) - words


def test_controls_may_be_the_first_name_that_is_used():
    subprocess.run([sys.executable, "-c", "import jaxtraj; jaxtraj.controls.Box"], check=True)


def callables(value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from callables(getattr(value, member))
    elif inspect.isclass(value):
        if not (issubclass(value, (enum.Enum, Exception)) or hasattr(value, "_fields")):
            yield value
    elif callable(value):
        yield value


def test_every_public_parameter_is_documented_where_it_is_declared():
    missing = [
        f"{each.__name__}.{name}"
        for each in callables(jt)
        for name in inspect.signature(each).parameters
        if name[0] != "_" and not re.search(rf"^ +\**{name}: ", inspect.getdoc(each) or "", re.M)
    ]
    assert not missing


if __name__ == "__main__":
    print(*surface(), sep="\n")
