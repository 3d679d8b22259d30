"""What can be read back from files."""

import hashlib
from dataclasses import dataclass

import av
import numpy as np

from tests.support.clips import ffmpeg
from vdenoise.bench.metrics import psnr
from vdenoise.media.video.ffmpeg import local
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.reader import VideoReader


def pictures(path):
    return [frame.picture() for frame in VideoReader(path).frames()]


def mean_psnr(results, references):
    return float(np.mean([psnr(a, b) for a, b in zip(results, references, strict=True)]))


def raw_samples(path, pixel_format, *decoding):
    """Every sample, decoded by the ffmpeg program and so independently of the code under test."""
    reading = ["-noautorotate", *decoding, "-i", local(path), "-map", "0:v:0", "-fps_mode", "passthrough"]
    return ffmpeg(*reading, "-f", "rawvideo", "-pix_fmt", pixel_format, "-")


def planes_of(path, *decoding):
    """The three (T, h, w) planes of 4:2:0, in 8-bit codes with whatever fractions the file has."""
    info = VideoReader(path).info
    pixels, samples = info.width * info.height, np.frombuffer(raw_samples(path, "yuv420p16le", *decoding), "<u2") / 256
    luma, *chroma = np.split(samples.reshape(-1, pixels * 3 // 2), [pixels, pixels * 5 // 4], axis=1)
    return [luma.reshape(-1, info.height, info.width), *(c.reshape(len(c), info.height // 2, -1) for c in chroma)]


def luma_of(path):
    return planes_of(path)[0]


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


def names_in(folder):
    """Without the record that a folder's run keeps of its outputs."""
    return sorted(path.name for path in folder.iterdir() if path.name != ".vdenoise-outputs.json")
