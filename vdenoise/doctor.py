"""Find out whether vdenoise works on this machine."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from importlib import metadata

import av
import numpy as np
import torch

from vdenoise import __version__
from vdenoise.backends.device import Device
from vdenoise.backends.nvidia import unusable_card
from vdenoise.bench.metrics import psnr
from vdenoise.data.degradations import degradation
from vdenoise.data.demo_scene import demo_scene
from vdenoise.data.pairs import Degraded
from vdenoise.errors import ignore
from vdenoise.jobs.loading import make_pipeline
from vdenoise.media.frames import Frame, VideoInfo
from vdenoise.media.layout import Layout, levels_of
from vdenoise.media.picture import Picture
from vdenoise.media.samples import Samples
from vdenoise.media.video.encoders import EncoderChoice, plan_encoder
from vdenoise.native.library import SLOW_PATH, are_missing, kernels
from vdenoise.options import Options
from vdenoise.weights.manifest import Entry, manifest

_ENCODERS = (
    "libx264 libx265 libsvtav1 libvpx-vp9 prores_ks ffv1 h264_nvenc hevc_nvenc av1_nvenc "
    "h264_qsv hevc_qsv h264_amf hevc_amf h264_videotoolbox hevc_videotoolbox"
)
_DEFAULT_ENCODER = "libx264"
_MIN_AGREEMENT_DB = 46.0
"""Reduced precision agrees with float32 to over 50 dB. A wrong kernel gives about what the noise has, 25 to 30, but
one that only shifts the brightness gives up to 44, since the finishing stages take most of that back."""
_FRAMES = 4
_SMALL_SIZE_PIXELS = (48, 64)
_LARGE_SIZE = (288, 384)
"""Rows and columns enough for every level of the flow's pyramid, and for the widest filters."""
_MODEL_ON_LARGE_FRAMES = "swift"
"""The stages around the network are the same for the others."""
_YUV420 = Layout("yuv", subsampling="420", full_range=False)


@dataclass(frozen=True)
class ModelCheck:
    model: str
    weights: str
    precision: str | None = None
    agreement_db: float | None = None
    """The PSNR of its worst frame against the CPU in float32."""
    error: str | None = None

    @property
    def passed(self) -> bool:
        return self.agreement_db is not None and self.agreement_db >= _MIN_AGREEMENT_DB


def versions() -> dict[str, str]:
    found = {"vdenoise": __version__, "python": platform.python_version(), "system": platform.platform()}
    found["ffmpeg"] = av.ffmpeg_version_info
    try:
        requirements = metadata.requires("vdenoise") or []
    except metadata.PackageNotFoundError:
        requirements = ["av", "numpy", "torch"]
    for name in (re.split(r"[^\w.-]", line)[0] for line in requirements if "extra ==" not in line):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    # Only torch's own version says which CUDA it was built for.
    return found | {"torch": str(torch.__version__)}


def cpu_path() -> dict[str, str]:
    """The native kernels in use, torch's instructions, and the precision of `swift` and of other work."""
    cpu = Device.choose("cpu")
    loaded = kernels()
    return {
        "kernels": loaded.instructions if loaded else "none",
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "swift": "int8" if cpu.int8 else cpu.precision,
        "others": cpu.precision,
    }


def encoders() -> dict[str, bool]:
    """FFmpeg lists hardware encoders whatever the hardware, so each is really opened."""
    info = VideoInfo(320, 240, _YUV420, Fraction(25), Fraction(1, 25))
    listed = [name for name in _ENCODERS.split() if name in av.codecs_available]
    return {name: plan_encoder("matroska", info, EncoderChoice(name), ignore).opens() for name in listed}


def bundled_weights() -> list[Entry]:
    return [entry for named in manifest().values() for entry in named.values() if entry.source == "bundled"]


def check_model(entry: Entry, machine: Options) -> ModelCheck:
    """Denoise a short clip with the device and precision of `machine`, and again on the CPU in float32."""
    options = replace(machine, model=entry.model, weights=entry.name)
    is_bayer = entry.name == "raw"
    scene = demo_scene(_FRAMES, _LARGE_SIZE if entry.model == _MODEL_ON_LARGE_FRAMES else _SMALL_SIZE_PIXELS)
    pair = degradation("raw" if is_bayer else "camera")(scene, np.random.default_rng(0))
    try:
        expected = _denoise(pair, replace(options, device="cpu", precision="float32"), is_bayer)[0]
        results, precision = _denoise(pair, options, is_bayer)
    except Exception as error:  # A broken driver can raise anything, and finding that is the point.
        return ModelCheck(entry.model, entry.name, error=(str(error).splitlines() or [type(error).__name__])[0])
    return ModelCheck(entry.model, entry.name, precision, round(min(map(psnr, results, expected)), 1))


def _denoise(pair: Degraded, options: Options, is_bayer: bool) -> tuple[list[Picture], str]:
    """Colour goes in and comes out as video does, in 8 bits, with dither."""
    pipeline = make_pipeline(options, bayer=is_bayer)
    if is_bayer:
        return list(pipeline.denoise_pictures(pair.noisy, sigma=pair.sigma)), pipeline.precision
    frames = (Frame(time, 1, Samples.rounded(picture, levels_of(_YUV420))) for time, picture in enumerate(pair.noisy))
    return [result.picture() for result in pipeline.run(frames)], pipeline.precision


def advice(device: Device, doubts: list[str], checks: list[ModelCheck], opened: dict[str, bool]) -> Iterator[str]:
    """What the user should do about each thing that is wrong. `doubts` are the notices from choosing `device`."""
    yield from [problem] if (problem := unusable_card()) else doubts
    if are_missing():
        yield SLOW_PATH
    if not opened.get(_DEFAULT_ENCODER):
        yield f"the default encoder, {_DEFAULT_ENCODER}, does not open. Reinstall av from PyPI, or pass --codec."
    if failed := [check for check in checks if not check.passed]:
        names = ", ".join(f"{check.model}/{check.weights}" for check in failed)
        remedies = ["--precision float32"] if any(check.precision != "float32" for check in failed) else []
        if device.where.type != "cpu":
            remedies.append("--device cpu")
        remedy = (
            f"Pass {' or else '.join(remedies)}, and update torch." if remedies else "Reinstall vdenoise and torch."
        )
        yield f"wrong results on {device} from {names}. {remedy}"
