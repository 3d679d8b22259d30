#!/usr/bin/env bash
# Install the Windows wheel into the Windows build of Python under Wine, and run real jobs and the tests there.
# It needs wine and micromamba, on x86 Linux. What it installs stays in .wine/ for the next time.
# TORCH=VERSION puts another torch there.
# Usage: check_windows.sh PYTHON [PYTEST ARGUMENT...]   (an interpreter that has pip and `build`)
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
shift
home=${VDENOISE_WINE:-$PWD/.wine}
windows=$home/python
export WINEPREFIX=$home/prefix WINEDEBUG=-all WINEPATH=Z:$windows/Library/bin
export WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe=;ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b"
# Wine 8 cannot tell OpenMP about the cores.
export KMP_AFFINITY=disabled

install() {
    "$python" -m pip install --quiet --no-compile --no-warn-conflicts --upgrade --target "$windows/Lib/site-packages" \
        --platform win_amd64 --python-version 3.12 --ignore-requires-python --only-binary=:all: "$@"
}

mkdir -p "$home"
rm -rf "$home/wheel"
VDENOISE_WHEEL=windows "$python" -m build --wheel --outdir "$home/wheel" . >/dev/null

if [ ! -e "$home/ready" ]; then
    rm -rf "$windows"
    CONDA_OVERRIDE_WIN=10 micromamba create --quiet --yes --prefix "$windows" --platform win-64 -c conda-forge python=3.12
    # pip judges markers by this machine, so it is given the dependencies that they have on Windows.
    { "$python" -m uv pip compile --quiet --no-config --python-platform windows --python-version 3.12 \
        --constraints constraints.txt pyproject.toml <(echo -e "pytest\nhypothesis\nmatplotlib\nscikit-image"); } >"$home/requirements.txt"
    install --no-deps --requirement "$home/requirements.txt"
    wine winecfg -v win10
    # Wine 8 lacks WMI, which Python then does without, and the source of random numbers that Rust libraries use.
    rm -f "$windows/DLLs/_wmi.pyd"
    "$python" -m pip install --quiet --upgrade --target "$home/zig" ziglang
    cat >"$home/random.c" <<'C'
unsigned char SystemFunction036(void *bytes, unsigned count);
__declspec(dllexport) int ProcessPrng(void *bytes, unsigned long long count) { return SystemFunction036(bytes, count); }
int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
C
    PYTHONPATH=$home/zig "$python" -m ziglang cc -target x86_64-windows-gnu -O2 -shared -nostdlib -fno-stack-protector \
        "$home/random.c" -ladvapi32 -o "$windows/bcryptprimitives.dll"
    touch "$home/ready"
fi
# Nor has it CopyFile2, which Python can do without too.
echo 'import _winapi; del _winapi.CopyFile2' >"$windows/Lib/site-packages/wine.pth"
install --no-deps "$home"/wheel/*.whl
if [ -n "${TORCH:-}" ]; then
    rm -rf "$windows"/Lib/site-packages/torch-*.dist-info
    install --no-deps "torch==$TORCH"
fi

# The tests run outside the clone, so that they import the installed wheel.
rm -rf "$home/work"
mkdir "$home/work"
cp -r docs tests scripts benchmarks pyproject.toml "$home/work"
cd "$home/work"
# Wine cannot give Python a standard stream that is a file opened for appending, so all goes through pipes.
in_wine() { true | wine "$windows/python.exe" "$@" 2>&1 | cat; }

in_wine -m vdenoise doctor
in_wine -c "from vdenoise.native.library import kernels; assert kernels(), 'the kernels did not load'"
in_wine -m vdenoise demo --frames 12
in_wine -m vdenoise run vdenoise-demo/noisy.mp4 out.mp4 --model stbn
in_wine -m vdenoise finetune --mf2f vdenoise-demo/noisy.mp4 --steps 5
# One sequence of two frames stands in for Set8, which is too large to download for this.
mkdir set8
in_wine -m vdenoise run out.mp4 set8/tractor/ --strength 0 --duration 0.08
in_wine -m vdenoise bench --dataset set8 --data-dir set8 --sigma 30
# The tests kill and resume a run, and use workers, pipes and names in other scripts.
in_wine -m pytest --quiet -rsf -p no:cacheprovider "${@:-tests}"
