"""Keeps finished chunks in a folder, so that a run that was cut short can resume."""

import contextlib
import hashlib
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from .. import __version__
from ..boundary_value import BoundaryValueProblem
from ..errors import InputError
from ..files import DRAFT_SUFFIX, as_path, replacing, writing
from ..problem import Problem
from ..results.problem_record import identity, record, restore
from ..results.solution_table import Columns
from ..solvers.family import reduced

FORMAT = 2
_MANIFEST = "jaxtraj-checkpoint.json"
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def digest(tree: object) -> str:
    """Equal for equal pytrees, in any process and wherever an ephemeris file lies."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Problem))
    hashed = hashlib.sha256(_ADDRESS.sub("", str(structure)).encode())
    for leaf in leaves:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            hashed.update(f"{leaf.dtype}{leaf.shape}".encode())
            hashed.update(np.ascontiguousarray(leaf).tobytes())
        elif isinstance(leaf, Problem):
            hashed.update(json.dumps(identity(record(leaf))).encode())
        else:
            hashed.update(_ADDRESS.sub("", repr(leaf)).encode() + b"\0")
    return hashed.hexdigest()[:32]


def _equations(problem: BoundaryValueProblem, unknowns: Array) -> Any:
    start = problem.start(unknowns)
    s, z = unknowns[0], start.reshape(problem.segments, -1)[0]
    return start, problem.field(s, z, problem.switches(s, z)), problem.residual(unknowns, start)


def equations_digest(problem: Problem) -> str:
    """A user's own function can change and keep its name, and this tells."""
    reduction = reduced(problem.formulations()[0])[0]
    traced = jax.make_jaxpr(_equations)(reduction, np.ones(reduction.unknown_count))
    return digest((str(traced.jaxpr), traced.consts))


def _option(value: object) -> Any:
    if isinstance(value, np.ndarray):
        content = np.ascontiguousarray(value, "<f8").tobytes()
        return {"shape": value.shape, "sha256": hashlib.sha256(content).hexdigest()}
    return record(value)


def _upgraded(entry: object) -> Any:
    """A record as this release writes it, with any field that its class has gained since."""
    if not (isinstance(entry, dict) and "fields" in entry):
        return entry
    fresh = record(restore(entry))
    # The ephemeris file may no longer be where it was, so its mark is the one that was kept.
    if mark := entry["fields"].get("dynamics", {}).get("spk"):
        fresh["fields"]["dynamics"]["spk"] = mark
    return fresh


class Checkpoint:
    def __init__(self, folder: object, problem: Problem, options: dict[str, Any]) -> None:
        """`options` are all that decide the result, beside the problem."""
        self.folder = as_path(folder, "checkpoint")
        manifest = self.folder / _MANIFEST
        wanted = {
            "format": FORMAT,
            "problem": record(problem),
            "options": [[name, _option(value)] for name, value in options.items()],
            "releases": [__version__, jax.__version__],
            "equations": equations_digest(problem),
        }
        with writing(self.folder, "checkpoint"):
            if self.folder.exists() and not self.folder.is_dir():
                raise self._refusal("is a file")
            self.folder.mkdir(parents=True, exist_ok=True)
            if manifest.exists():
                self._require(manifest, wanted)
            elif any(not entry.name.endswith(DRAFT_SUFFIX) for entry in self.folder.iterdir()):
                raise self._refusal("holds other files")
        # Written on a resume too, which shows at once whether the folder can be written.
        with replacing(manifest, "checkpoint") as draft:
            draft.write_text(json.dumps(wanted))

    def _refusal(self, reason: str) -> InputError:
        return InputError("checkpoint", f"{os.fspath(self.folder)!r} {reason}; name a new folder")

    def _require(self, manifest: Path, wanted: dict[str, Any]) -> None:
        try:
            found = json.loads(manifest.read_bytes())
            if found["format"] not in range(1, FORMAT + 1):
                raise InputError("format", "is newer")
            current = found["format"] == FORMAT
            found["problem"] = _upgraded(found["problem"])
            found["options"] = [[name, _upgraded(value)] for name, value in found["options"]]

            def stated(run: dict[str, Any]) -> list[str]:
                parts = [identity(run["problem"], by_content=current), *run["options"]]
                return sorted(map(json.dumps, parts))

            # Other releases trace the same equations differently.
            traced_alike = current and found["releases"] == wanted["releases"]
            same = stated(found) == stated(wanted)
            same &= not traced_alike or found["equations"] == wanted["equations"]
        except InputError:
            raise self._refusal("was written by a newer jaxtraj") from None
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            raise self._refusal("is damaged") from None
        if not same:
            raise self._refusal("belongs to another problem, or to other options")

    def read(self, key: str) -> Columns | None:
        """None if the chunk is missing or damaged, so that it is run again."""
        faults = (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile)
        with contextlib.suppress(*faults), (self.folder / f"{key}.npz").open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
        return None

    def write(self, key: str, columns: Columns) -> None:
        with replacing(self.folder / f"{key}.npz", "checkpoint") as draft, draft.open("wb") as file:
            np.savez(file, **columns)  # type: ignore[arg-type]
