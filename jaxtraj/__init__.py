"""Batch propagation and shooting for optimal spacecraft trajectories.

Importing this package turns on JAX's 64-bit mode. The public names are listed in `__init__.pyi`
and load on first use, so the import is quick.
"""

import os
import sys

import lazy_loader

from . import import_time as _import_time  # noqa: F401

__version__ = "0.2.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

# The callback of a differentiated solve may itself call XLA, which deadlocks with no thread free.
if (len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1) < 4:
    os.environ.setdefault("PJRT_NPROC", "4")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
