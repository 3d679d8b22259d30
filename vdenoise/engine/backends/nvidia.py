"""Notice an NVIDIA card that torch cannot use."""

from __future__ import annotations

import os
import shutil
import subprocess
from pathlib import Path

import torch

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
_TIMEOUT_SECONDS = 10


def _driver_sees_a_card() -> bool:
    if (program := shutil.which("nvidia-smi")) is None:
        return False
    try:
        done = subprocess.run([program, "-L"], capture_output=True, timeout=_TIMEOUT_SECONDS, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0 and bool(done.stdout.strip()) and b"No devices" not in done.stdout


def _bus_has_a_card() -> bool:
    """Linux lists a card even when it has no driver."""
    try:
        return any(
            (device / "vendor").read_text().strip() == _NVIDIA
            and (device / "class").read_text().startswith(_DISPLAY_CLASS)
            for device in _PCI_DEVICES.iterdir()
        )
    except OSError:
        return False


def unusable_card() -> str | None:
    """Why an NVIDIA card that is present cannot be used, and what to do. None if there is no such card."""
    is_hidden_on_purpose = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden_on_purpose or torch.cuda.is_available() or not (_driver_sees_a_card() or _bus_has_a_card()):
        return None
    if torch.version.cuda is None:
        return (
            f"an NVIDIA card is present, but torch {torch.__version__} was built without CUDA and cannot use it.\n"
            "Install a CUDA build, by the command that https://pytorch.org/get-started/locally gives."
        )
    return (
        f"an NVIDIA card is present, but torch cannot use it. It needs a driver for CUDA {torch.version.cuda}.\n"
        "Update the NVIDIA driver, or install a build of torch for the CUDA version that nvidia-smi shows."
    )
