"""Clips that the tests make, and what can be read back from files."""

import hashlib
import json
import subprocess
import sys
from dataclasses import dataclass
from functools import cache

import av
import numpy as np

from vdenoise.bench.metrics import psnr
from vdenoise.media.ffmpeg import local, run_ffmpeg
from vdenoise.media.picture import Picture
from vdenoise.media.probe import open_input
from vdenoise.media.reader import VideoReader
from vdenoise.media.showcase import showcase
from vdenoise.noise.kinds import as_video
from vdenoise.noise.synth import gaussian

COMMAND = [sys.executable, "-m", "vdenoise"]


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
    return showcase(frames, size, seed, pan=pan)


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


def pictures(path):
    return [frame.picture() for frame in VideoReader(path).frames()]


def rgb_pictures(clip):
    return [Picture.from_rgb(frame) for frame in clip]


def mean_psnr(results, references):
    return float(np.mean([psnr(a, b) for a, b in zip(results, references, strict=True)]))


def raw_samples(path, pixel_format):
    """Every sample, decoded by the ffmpeg program and so independently of the code under test."""
    return ffmpeg(
        "-noautorotate",
        "-i",
        local(path),
        "-map",
        "0:v:0",
        "-fps_mode",
        "passthrough",
        "-f",
        "rawvideo",
        "-pix_fmt",
        pixel_format,
        "-",
    )


def frame_times(path):
    with open_input(path) as container:
        return [frame.time for frame in container.decode(video=0)]


def audio_tracks(path):
    """For each track: its codec, its language, the time of its last packet, and a hash of its packets."""
    tracks = []
    with open_input(path) as container:
        count = len(container.streams.audio)
    for index in range(count):
        with open_input(path) as container:
            stream = container.streams.audio[index]
            packets = [packet for packet in container.demux(stream) if packet.size]
            digest = hashlib.sha256(b"".join(map(bytes, packets))).hexdigest()
            last = float(packets[-1].pts * packets[-1].time_base)
            tracks.append(Track(stream.codec_context.name, stream.metadata.get("language", "und"), last, digest))
    return tracks


@dataclass
class Track:
    codec: str
    language: str
    last_time: float
    digest: str

    def __eq__(self, other):
        same = (self.codec, self.language, self.digest) == (other.codec, other.language, other.digest)
        return same and abs(self.last_time - other.last_time) < 0.002


def looks(path):
    """What decides how a player shows the picture."""
    info = VideoReader(path).info
    names = "width height matrix primaries transfer display_matrix first_field hdr"
    return {name: getattr(info, name) for name in names.split()} | {
        "layout": info.layout,
        "aspect": info.pixel_aspect or 1,
    }


def streams(path):
    with av.open(local(path)) as container:
        return [(s.type, s.codec_context.codec.canonical_name if s.codec_context else None) for s in container.streams]


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def in_subprocess(*arguments, **settings):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, check=False, **settings)
