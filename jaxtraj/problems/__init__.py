"""The problems that users state, in their own units and with no choice of method.

`transfer` holds the main class, `Transfer`. Its two ends are boundaries (`boundaries`, `orbit`,
`relative`), and it may pass `waypoints`. Most other modules here check a transfer, warn of likely
mistakes in it, or edit it. `custom` holds users' own optimal control problems. The package
`conditions` reduces all these problems to scaled boundary-value problems.
"""

# `jaxtraj.controls` is looked up here, and may be the first name that a program uses.
from . import controls as controls
