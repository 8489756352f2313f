"""When the package was imported. Source that has changed since may not be what is running."""

import time

IMPORTED = time.time()
