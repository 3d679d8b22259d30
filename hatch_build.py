"""Compile the CPU kernels into the wheel, if there is a compiler. Without one, vdenoise takes its slower path."""

from __future__ import annotations

import runpy
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = Path(self.root, "vdenoise", "native")
        build = runpy.run_path(str(folder / "build.py"))
        if not build["is_x86"]():
            return
        try:
            libraries = build["compile_kernels"](folder)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"vdenoise's CPU kernels were not compiled, so it will be slower: {error}")
            return
        build_data["artifacts"] += [library.relative_to(self.root).as_posix() for library in libraries]
        # They are loaded by ctypes, so one wheel serves every version of Python.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{platform}"
