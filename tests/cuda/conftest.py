"""A card for the CUDA back end: this host's NVIDIA GPU, or else `ptx_machine` on the CPU."""

import os

import jax
import pytest

import cuda_tools
import ptx_machine
from jaxtraj.backends import gpus, tiles

FAST_CARD = gpus.Report(
    None,
    0.0,
    (gpus.LaunchTiming(16, 2.0, 1.0), gpus.LaunchTiming(64, 1.0, 2.0)),
    cpu_rate=0.0,  # So even the smallest batch goes to the card.
    solve_rate=64.0,
    cpu_solve_rate=1.0,
)


# Compiled programs outlive a test, and go on calling the card that they first saw.
_CARD = ptx_machine.Card()
_GPUS = gpus.nvidia_gpus()


def pytest_report_header():
    return f"CUDA kernels run on: {_GPUS[0].device_kind if _GPUS else 'an emulator, on the CPU'}"


@pytest.fixture
def gpu():
    if not _GPUS:
        pytest.skip("there is no NVIDIA GPU")


@pytest.fixture
def no_gpu():
    if _GPUS:
        pytest.skip("this is about a host with no NVIDIA GPU")


@pytest.fixture
def card(monkeypatch):
    """One that has passed its check. It prefers a thread for each column under 32 members.

    Even a real GPU is presented as a small one, so that the batches are the same everywhere.
    """
    device = jax.local_devices()[0]
    _CARD.__init__(_CARD.real_call if _GPUS else None)
    monkeypatch.setattr(jax.ffi, "ffi_call", _CARD.ffi_call)
    monkeypatch.setattr(type(device), "core_count", 1, raising=False)
    monkeypatch.setattr(type(device), "compute_capability", "8.0", raising=False)
    monkeypatch.setattr(gpus, "nvidia_gpus", lambda: [device])
    monkeypatch.setattr(gpus, "_reports", {device.device_kind: FAST_CARD})
    for module in (tiles, gpus):
        monkeypatch.setattr(module, "device_memory", lambda: 2**30)
    monkeypatch.setattr(tiles, "_SETTINGS", tiles._SETTINGS._replace(largest_tile=16))
    return _CARD


@pytest.fixture
def tools():
    """Where the folder is named, as it is in CI, its absence is a failure."""
    if not cuda_tools.FOLDER.exists() and "JAXTRAJ_CUDA_TOOLS" not in os.environ:
        pytest.skip("NVIDIA's compilers are not installed; run `make cuda-tools`")
    return cuda_tools
