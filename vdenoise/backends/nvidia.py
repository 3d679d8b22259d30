"""Notice an NVIDIA card that torch cannot use."""

from __future__ import annotations

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import torch

_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"
_TIMEOUT_SECONDS = 10
_CUDA_13_CAPABILITY, _CUDA_13_DRIVER = 7.5, 580


def _asked(*question: str) -> str:
    """What the driver's program answers, or nothing."""
    if (program := shutil.which("nvidia-smi")) is None:
        return ""
    try:
        done = subprocess.run([program, *question], capture_output=True, timeout=_TIMEOUT_SECONDS, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout.decode(errors="replace").strip()


def _driver_sees_a_card() -> bool:
    return bool(cards := _asked("-L")) and "No devices" not in cards


def install_command() -> str:
    """For the newest build of torch that the card and its driver can run."""
    found = re.match(r"([\d.]+), (\d+)", _asked("--query-gpu=compute_cap,driver_version", "--format=csv,noheader"))
    is_old = found and (float(found[1]) < _CUDA_13_CAPABILITY or int(found[2]) < _CUDA_13_DRIVER)
    index = f"https://download.pytorch.org/whl/{'cu126' if is_old else 'cu130'}"
    python = subprocess.list2cmdline([sys.executable]) if os.name == "nt" else shlex.quote(sys.executable)
    has_pip = importlib.util.find_spec("pip") is not None
    installer = f"{python} -m pip install" if has_pip else f"uv pip install --python {python}"
    return f"{installer} --force-reinstall torch --index-url {index}"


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
            f"Install a CUDA build: {install_command()}"
        )
    return (
        f"an NVIDIA card is present, but torch cannot use it. It needs a driver for CUDA {torch.version.cuda}.\n"
        f"Update the NVIDIA driver, or install a build of torch that suits it: {install_command()}"
    )
