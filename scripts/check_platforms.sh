#!/usr/bin/env bash
# Resolve the dependencies from wheels alone, for each system and Python that the README names. It needs the package index.
# Usage: check_platforms.sh PYTHON   (an interpreter that has uv)
set -euo pipefail
export MACOSX_DEPLOYMENT_TARGET=14.0
for platform in x86_64-pc-windows-msvc aarch64-apple-darwin aarch64-manylinux_2_28; do
    for version in 3.11 3.12 3.13 3.14; do
        "$1" -m uv pip compile --quiet --only-binary :all: --python-platform $platform --python-version $version \
            pyproject.toml >/dev/null
        echo "$platform, Python $version: every dependency has a wheel"
    done
done
