"""What a container holds once for a whole video stream, such as a crop, a projection or Dolby Vision's record.

PyAV can give a new stream that side data only by copying a stream of the same codec, which is called a template.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av

from vdenoise.media.video import dolby_vision
from vdenoise.media.video.encoders import EncoderPlan
from vdenoise.media.video.ffmpeg import local, run_ffmpeg
from vdenoise.media.video.probe import open_input
from vdenoise.media.video.quicktime import add_crop
from vdenoise.media.video.reader import VideoReader
from vdenoise.media.video.side_data import DOLBY_VISION

_QUICK_SETTINGS = {
    "h264": ["-c:v", "libx264", "-preset", "ultrafast"],
    "hevc": ["-c:v", "libx265", "-preset", "ultrafast"],
    "av1": ["-c:v", "libaom-av1", "-usage", "realtime", "-cpu-used", "8"],
    "vp9": ["-c:v", "libvpx-vp9", "-deadline", "realtime", "-cpu-used", "8"],
}


@contextmanager
def template_for(video: VideoReader, plan: EncoderPlan, *, in_matroska: bool) -> Iterator[av.VideoStream | None]:
    """The source's own stream if that suits; or else one frame of it, which the ffmpeg program encodes.

    Only Matroska gives back all of a sphere's pose and a stereo layout, and only MOV has Apple's kinds.
    """
    own, target = video.info, plan.target
    is_alike = (own.crop, DOLBY_VISION in own.side_data) == (target.crop, target.dolby_vision)
    if own.codec == plan.codec and is_alike and own.side_data == target.side_data:
        with open_input(video.path) as container:
            yield next(stream for stream in container.streams.video if stream.index == video.stream_index)
        return
    reading = ["-protocol_whitelist", "file", "-noautorotate", "-apply_cropping", "codec", "-i", local(video.path)]
    encoding = ["-map", f"0:{video.stream_index}", "-frames:v", "1", "-pix_fmt", plan.pixel_format]
    encoding += _QUICK_SETTINGS.get(plan.codec, ["-c:v", plan.codec])
    options = {"dolbyvision": "0"} | dolby_vision.encoder_options(plan.name, target)
    encoding += [word for key, value in options.items() for word in (f"-{key}", value)]
    suffixes = ("mkv", "mov") if in_matroska and not target.crop else ("mov", "mp4", "mkv")
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, f"template.{suffix}") for suffix in suffixes):
            if not run_ffmpeg("-v", "error", *reading, *encoding, "-strict", "unofficial", local(path)).returncode:
                if target.crop and path.suffix != ".mkv":
                    add_crop(path, target.crop)
                with av.open(local(path)) as made:
                    yield made.streams.video[0]
                return
    yield None
