"""Clips and files that the tests make."""

from functools import cache

import cv2
import numpy as np
import tifffile

from vdenoise.data.demo_scene import demo_scene
from vdenoise.data.pairs import as_video
from vdenoise.data.synthetic_noise import gaussian
from vdenoise.media.picture import Picture
from vdenoise.media.video.ffmpeg import local, run_ffmpeg


def ffmpeg(*arguments, feed=b""):
    done = run_ffmpeg("-v", "error", *arguments, feed=feed)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def make_video(path, *options, size="64x48", frames=8, inputs=(), filters=""):
    """A noisy test pattern at 25 frames a second. `inputs` are further ffmpeg inputs."""
    graph = f"testsrc2=s=128x96:r=25:d={frames / 25},scale={size},noise=alls=14:allf=t{filters and ','}{filters}"
    ffmpeg("-f", "lavfi", "-i", graph, *inputs, *options, local(path))
    return path


def tone(seconds=0.32, pitch=440):
    return ["-f", "lavfi", "-i", f"sine=f={pitch}:r=48000:d={seconds}"]


@cache
def scene(frames=6, size=(96, 128), seed=3, pan=1.3):
    return demo_scene(frames, size, seed, pan=pan)


def noisy_video(sigma=20, **how):
    """Clean and noisy 4:2:0 pictures of a scene."""
    clean = scene(**how)
    return as_video(clean, gaussian(clean, sigma / 255, np.random.default_rng(0)))


def write_lossless(path, clip):
    """(T, H, W, 3) floats as 4:2:0 FFV1."""
    raw = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{clip.shape[2]}x{clip.shape[1]}", "-r", 25, "-i", "-"]
    ffmpeg(
        *raw,
        "-pix_fmt",
        "yuv420p",
        "-c:v",
        "ffv1",
        local(path),
        feed=(clip.clip(0, 1) * 255 + 0.5).astype("u1").tobytes(),
    )
    return path


def write_yuv(path, luma, blue, red, *options, rate=25):
    """(T, H, W) luma and its 4:2:0 chroma, in 8-bit codes, as FFV1."""
    samples = np.hstack([plane.reshape(len(luma), -1) for plane in (luma, blue, red)]).round().clip(0, 255)
    raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{luma.shape[2]}x{luma.shape[1]}", "-r", rate, "-i", "-"]
    ffmpeg(*raw, *options, "-c:v", "ffv1", local(path), feed=samples.astype("u1").tobytes())
    return path


def write_luma(path, luma, *options, rate=25):
    grey = np.full(luma[:, ::2, ::2].shape, 128)
    return write_yuv(path, luma, grey, grey, *options, rate=rate)


def rgb_pictures(clip):
    return [Picture.from_rgb(frame) for frame in clip]


def save_frames(folder, frames):
    folder.mkdir(parents=True)
    for number, frame in enumerate(frames):
        cv2.imwrite(
            str(folder / f"{number}.png"), frame if frame.dtype == np.uint8 else (frame.clip(0, 1) * 255).astype("u1")
        )
    return folder


def write_crvd(folder, number):
    (leaf := folder / f"scene{number}" / "ISO12800").mkdir(parents=True)
    for index, frame in enumerate(scene(frames=3)[..., 1] * 1500 + 240, start=1):
        noisy = frame + np.random.default_rng(index).normal(0, np.sqrt(26.6 * (frame - 240) + 484))
        tifffile.imwrite(leaf / f"frame{index}_clean_and_slightly_denoised.tiff", frame.astype("u2"))
        tifffile.imwrite(leaf / f"frame{index}_noisy0.tiff", noisy.clip(0, 4095).astype("u2"))


def long_video(path, options="", filters="", frames=110):
    return make_video(
        path,
        "-pix_fmt",
        "yuv420p",
        *options.split(),
        inputs=tone(frames / 25),
        size="48x32",
        frames=frames,
        filters=filters,
    )
