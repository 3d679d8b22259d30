"""Compile the CPU kernels into the wheel. Where that cannot be done, vdenoise takes its slower path.

`VDENOISE_WHEEL` builds a wheel for other machines: `linux`, `windows`, or `pure` for one without kernels.
"""

from __future__ import annotations

import os
import runpy
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PLATFORMS = {"linux": "manylinux_2_17_x86_64", "windows": "win_amd64"}
_PLACE = "vdenoise/native"


class KernelsHook(BuildHookInterface):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.build = runpy.run_path(str(Path(self.root, _PLACE, "build.py")))
        self.wanted, self.scratch = os.environ.get("VDENOISE_WHEEL") or None, ""
        if self.wanted not in (None, "pure", *_PLATFORMS):
            raise ValueError(f"VDENOISE_WHEEL must be linux, windows or pure, not {self.wanted}")
        self.has_kernels = self.wanted in _PLATFORMS if self.wanted else self.build["is_x86"]()

    def dependencies(self) -> list[str]:
        needs_compiler = self.has_kernels and (self.wanted or not self.build["own_compiler"]())
        return [self.build["ZIG"]] if needs_compiler else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not self.has_kernels:
            return
        self.scratch = tempfile.mkdtemp()
        folder = Path(self.root, _PLACE) if version == "editable" else Path(self.scratch)
        try:
            libraries = self.build["compile_kernels"](folder, portable_for=self.wanted)
        except (OSError, subprocess.CalledProcessError) as error:
            if self.wanted:
                raise
            self.app.display_warning(f"vdenoise's CPU kernels were not compiled, so it will be slower: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(library): f"{_PLACE}/{library.name}" for library in libraries}
        # They are loaded by ctypes, so one wheel serves every version of Python.
        platform = _PLATFORMS.get(self.wanted or "") or sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{platform}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
