"""Compile the kernels. hatch_build.py does so at installation; this file needs nothing but Python itself.

Usage: python vdenoise/native/build.py [FOLDER [COMPILER FLAG...]]

The machine's own GCC or Clang is used if it works. Otherwise it is the Clang in PyPI's `ziglang`, which also builds
for another system. It gets no C library, which it would first have to compile for minutes.
"""

from __future__ import annotations

import argparse
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent
SYSTEM = "windows" if sys.platform == "win32" else sys.platform
ZIG = "ziglang>=0.17,<0.18"
_ZIG_TARGETS = {"windows": "x86_64-windows-gnu", "linux": "x86_64-linux-gnu"}
_AVX2 = ("-mavx2", "-mfma", "-mtune=skylake-avx512")
_AVX512 = tuple(f"-mavx512{name}" for name in ("f", "bw", "dq", "vl", "vnni"))
_WIDE = "-mprefer-vector-width=512"
INSTRUCTIONS = {"avx2": _AVX2, "avx512": (*_AVX2, *_AVX512, _WIDE)}
_ZIG_INSTRUCTIONS = {"avx2": ("-mcpu=haswell",), "avx512": ("-mcpu=cascadelake", _WIDE)}
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-fwrapv")
_ARITHMETIC = ("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")
_BARE = ("-nostdlib", "-ffreestanding", "-fbuiltin", "-fno-stack-protector", "-fno-sanitize=all", "-s")
_TRIAL = """#include <immintrin.h>
__m512i trial(__m512i x) { return _mm512_dpbusd_epi32(x, x, __builtin_shufflevector(x, x, 1, 0, 3, 2, 5, 4, 7, 6)); }
"""
"""GCC before 12 cannot compile this, nor the kernels."""


def is_x86() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


def library_name(instructions: str, system: str = SYSTEM) -> str:
    return f"libkernels-{instructions}.{'dll' if system == 'windows' else 'so'}"


def own_compiler() -> list[str] | None:
    """The command of `CC`, or `cc`, if that can build the kernels.

    On Windows it never can be trusted to: Microsoft's lacks the vector types, and GCC misaligns them on the stack.
    """
    if SYSTEM == "windows":
        return None
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "trial.c")).write_text(_TRIAL)
        command = [*compiler, *_FLAGS, *INSTRUCTIONS["avx512"], str(source), "-o", f"{source}.so"]
        try:
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return None
    return compiler


def compile_kernels(folder: Path, more_flags: Sequence[str] = (), *, portable_for: str | None = None) -> list[Path]:
    """One library for each set of instructions. Raises OSError or CalledProcessError if no compiler works.

    Libraries that are `portable_for` a system, `linux` or `windows`, run on any version of it.
    """
    system = portable_for or SYSTEM
    compiler = None if portable_for else own_compiler()
    instructions: dict[str, tuple[str, ...]] = dict(INSTRUCTIONS if compiler else _ZIG_INSTRUCTIONS)
    if not compiler and system not in _ZIG_TARGETS:
        raise OSError(f"there is no C compiler for {system}")
    compiler = compiler or [sys.executable, "-m", "ziglang", "cc", "-target", _ZIG_TARGETS[system], *_BARE]
    sources = sorted(SOURCES.glob("*.c"))
    libraries = [folder / library_name(name, system) for name in instructions]
    for library, flags in zip(libraries, instructions.values(), strict=True):
        subprocess.run([*compiler, *_FLAGS, *_ARITHMETIC, *flags, *more_flags, *sources, "-o", library], check=True)
    return libraries


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", nargs="?", type=Path, default=SOURCES)
    parser.add_argument("flags", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    compile_kernels(arguments.folder, arguments.flags)
