import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraj as jt


@pytest.mark.parametrize("kind", [int, np.int8, np.array, jnp.array])
def test_a_status_is_read_from_any_scalar(kind):
    assert jt.Status(kind(6)) is jt.Status.STOPPED
    with pytest.raises(ValueError, match="99 is not a valid Status"):
        jt.Status(kind(99))
