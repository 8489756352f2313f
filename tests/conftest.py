import functools
import os
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

import jaxtraj as jt
from jaxtraj import cli

# Tests spend their time compiling, which these make up to three times faster. XLA aborts on a flag
# that it does not know, so they are kept to the releases that have them.
_HASTY = {
    "0.10": "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false",
    "0.12": "--xla_backend_optimization_level=0",
}.get(".".join(version("jaxlib").split(".")[:2]), "")
os.environ["XLA_FLAGS"] = f"{_HASTY} {os.environ.get('XLA_FLAGS', '')}".strip()

# Tests neither read nor write the user's cache. Their workers and subprocesses share this one.
os.environ["JAXTRAJ_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "jaxtraj")

# On a GPU each process would otherwise take most of the memory, and leave none for the next.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def searched():
    """A search of an example by name, shared by all tests."""
    return functools.cache(lambda name: jt.search(jt.load(name), guesses=256))


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the `jaxtraj` command in this process. Returns its exit status, stdout and stderr."""

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["jaxtraj", *map(str, arguments)])
        monkeypatch.setattr(cli, "_keep_compiled_programs", lambda: None)
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code or 0, *capsys.readouterr()

    return run
