"""Compile the kernels. hatch_build.py does so at installation; this file needs nothing but Python itself.

Usage: python vdenoise/native/build.py [FOLDER [COMPILER FLAG...]]
"""

from __future__ import annotations

import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent
_AVX2 = ("-mavx2", "-mfma", "-mtune=skylake-avx512")
INSTRUCTIONS = {
    "avx2": _AVX2,
    "avx512": (
        *_AVX2,
        "-mavx512f",
        "-mavx512bw",
        "-mavx512dq",
        "-mavx512vl",
        "-mavx512vnni",
        "-mprefer-vector-width=512",
    ),
}
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-fwrapv")
_ARITHMETIC = ("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")


def is_x86() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


def library_name(instructions: str) -> str:
    return f"libkernels-{instructions}.so"


def compile_kernels(folder: Path, more_flags: Sequence[str] = ()) -> list[Path]:
    """One library for each set of instructions. Raises OSError or CalledProcessError without GCC 12 or Clang."""
    compiler, sources = shlex.split(os.environ.get("CC", "cc")), sorted(map(str, SOURCES.glob("*.c")))
    libraries = [folder / library_name(instructions) for instructions in INSTRUCTIONS]
    for library, flags in zip(libraries, INSTRUCTIONS.values(), strict=True):
        subprocess.run([*compiler, *_FLAGS, *_ARITHMETIC, *flags, *more_flags, *sources, "-o", library], check=True)
    return libraries


if __name__ == "__main__":
    compile_kernels(Path(sys.argv[1]) if sys.argv[1:] else SOURCES, sys.argv[2:])
