#!/usr/bin/env bash
# Run the tests of the native kernels under AddressSanitizer. It needs GCC, on x86 Linux.
# Usage: check_kernels.sh PYTHON
set -euo pipefail
if [ "$(uname -m)" != x86_64 ]; then
    echo "The kernels are for x86 only."
    exit
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

CC=gcc "$1" vdenoise/native/build.py "$scratch" -O1 -fsanitize=address -Wall -Werror
# Python is not built with the sanitizer, so its library must come first, and C++'s must be there for torch's exceptions.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 VDENOISE_KERNELS=$scratch OMP_NUM_THREADS=1 \
    "$1" -m pytest --quiet --capture=sys tests/native -k "not without_the_libraries"
