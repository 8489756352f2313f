"""`jaxtraj devices`."""

from .. import options
from ..terminal import print_json


def devices(as_json: options.Json = False) -> None:
    """Show the hardware and the backend that will be used."""
    import jax

    from jaxtraj_kernels import default_threads, host_width

    from ...flow.backends import BACKENDS, resolve
    from ...flow.tiles import device_memory

    found = []
    for device in jax.local_devices():
        with jax.default_device(device):
            memory = device_memory()
        found.append({"platform": device.platform, "kind": device.device_kind, "memory": memory})
    chosen = resolve("auto").name
    if as_json:
        threads, lanes = default_threads(), host_width()
        print_json({"backend": chosen, "threads": threads, "lanes": lanes, "devices": found})
        return
    print(f"backend auto: {chosen}")
    for name, backend in BACKENDS.items():
        print(*(f"{name + ':':<9}{line}" for line in backend.describe()), sep="\n")
    if jax.default_backend() == "cpu":
        print('JAX sees no GPU. For an NVIDIA one, pip install "jaxtraj[cuda]".')
