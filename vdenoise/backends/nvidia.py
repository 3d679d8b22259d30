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
_NVIDIA = "0x10de"
_DISPLAY_CLASS = "0x03"
_TIMEOUT_SECONDS = 10
_CUDA_13_OLDEST_CAPABILITY = 7.5
_CUDA_13_OLDEST_DRIVER = 580
_CUDA_12_NEWEST_CAPABILITY = 9.0
"""The cu126 build has no kernels for later cards, such as the RTX 50 series."""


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


def how_to_install() -> str:
    """The way to the newest build of torch that the card can run."""
    found = re.match(r"([\d.]+), (\d+)", _asked("--query-gpu=compute_cap,driver_version", "--format=csv,noheader"))
    if not found:
        return f"Install a CUDA build of torch: {_install_command('cu130')}"
    capability = float(found[1])
    has_old_driver = int(found[2]) < _CUDA_13_OLDEST_DRIVER
    if has_old_driver and capability > _CUDA_12_NEWEST_CAPABILITY:
        return (
            f"Update the NVIDIA driver to version {_CUDA_13_OLDEST_DRIVER} or later, "
            f"and then install the build of torch for this card: {_install_command('cu130')}"
        )
    build = "cu126" if has_old_driver or capability < _CUDA_13_OLDEST_CAPABILITY else "cu130"
    return f"Install the build of torch for this card and driver: {_install_command(build)}"


def _install_command(build: str) -> str:
    python = subprocess.list2cmdline([sys.executable]) if os.name == "nt" else shlex.quote(sys.executable)
    has_pip = importlib.util.find_spec("pip") is not None
    installer = f"{python} -m pip install" if has_pip else f"uv pip install --python {python}"
    return f"{installer} --force-reinstall torch --index-url https://download.pytorch.org/whl/{build}"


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
        reason = f"torch {torch.__version__} was built without CUDA"
    else:
        reason = f"its driver is missing, or too old for CUDA {torch.version.cuda}"
    return f"an NVIDIA card is present, but cannot be used, since {reason}.\n{how_to_install()}"
