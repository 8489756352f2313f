"""Solves every example from no guess, and writes docs/gallery.md and its pictures.

    python experiments/gallery.py

Each example has a process of its own, with one thread and no cache, and is solved twice.
"""

import multiprocessing
import os
import platform
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from PIL import Image

import jaxtraj as jt
from jaxtraj.io.examples import example_names

DOCS = Path(__file__).parents[1] / "docs"
SECONDS_PER_DAY = 86400
PAGE = """# Gallery

Each example is solved from no guess, with default options. `jaxtraj examples NAME` prints its file.
[Validation](validation.md) compares the answers with independent ones.

`make gallery` writes this page. Times are CPU seconds on one thread ({processor}). The first
run starts with no cache and includes compilation; the second is in the same process.

| Example | Answer | First run, s | Second run, s |
|---|---|---|---|
{rows}

{sections}"""
SECTION = """## {name}

{title}: [the problem file](../jaxtraj/examples/{name}.toml).

```sh
jaxtraj {verb} {name} --plot {name}.png
```

![{title}](images/gallery/{name}.png)
"""


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def answer(found: Any) -> str:
    best = found.best
    if best.problem.canonical:
        figures = f"A mass of {best.final_mass:.6f} after {best.duration:.6f}, in canonical units"
    else:
        figures = f"{best.final_mass:.4f} kg in {best.duration / SECONDS_PER_DAY:.4f} days"
    if isinstance(found, jt.SearchResult):
        return figures
    solved = (found.status == "converged").sum()
    return f"{solved} of {found.status.size} points solved; the best is {figures}"


def entry(name: str) -> tuple[str, str]:
    """The example's row of the table, and its section."""
    from jaxtraj.io.problem_file import read

    problem, axes, *_ = read(name)
    verb = "search" if not axes else "pareto" if set(axes) == {"duration"} else "sweep"
    seconds = []
    for _ in range(2):
        started = time.process_time()
        found = getattr(jt, verb)(problem, **axes)
        seconds.append(time.process_time() - started)
    picture = DOCS / "images" / "gallery" / f"{name}.png"
    picture.parent.mkdir(exist_ok=True)
    jt.plot.save(found, picture)
    # A palette makes the file a third of the size.
    Image.open(picture).convert("RGB").quantize(dither=Image.Dither.NONE).save(picture)
    row = f"| [`{name}`](#{name}) | {answer(found)} | {seconds[0]:.0f} | {seconds[1]:.1f} |"
    print(row, flush=True)
    return row, SECTION.format(name=name, title=problem.name, verb=verb)


def main() -> None:
    os.environ.update(JAXTRAJ_CACHE="off", JAXTRAJ_THREADS="1", OPENBLAS_NUM_THREADS="1")
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        rows, sections = zip(*pool.map(entry, example_names()), strict=True)
    page = PAGE.format(processor=processor(), rows="\n".join(rows), sections="\n".join(sections))
    (DOCS / "gallery.md").write_text(page)


if __name__ == "__main__":
    main()
