"""Pictures of results, with matplotlib.

Each of the plots draws on `ax`, or on a new pyplot figure, and returns the axes.
"""

from . import cislunar
from .batches import cases
from .convergence import basins
from .figures import save
from .flights import throttle, trajectory
from .fronts import front
from .guidance import terminal_errors
from .spirals import burns, elements
from .sweeps import porkchop

__all__ = [
    "basins",
    "burns",
    "cases",
    "cislunar",
    "elements",
    "front",
    "porkchop",
    "save",
    "terminal_errors",
    "throttle",
    "trajectory",
]
