"""Any small clip, with any options, gives a right output or a clear error. FFmpeg's program alone judges the output.

`pytest --hypothesis-profile thorough` draws many more examples.
"""

import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from hypothesis import event, given
from hypothesis import strategies as st

import vdenoise
from tests.support.clips import ffmpeg, tone

PIXEL_FORMATS = ("yuv420p", "yuv444p", "yuv422p10le", "gray", "bgr0")
CODINGS = [
    *(
        (".mkv", f"-c:v ffv1 -level 1 -pix_fmt {name}")
        for name in ("yuv420p", "yuv444p", "yuv422p10le", "gray", "bgr0")
    ),
    *((suffix, f"-c:v libx264 -bf {b} -pix_fmt yuv420p") for suffix in (".mp4", ".mkv", ".ts") for b in (0, 3)),
    (".mov", "-c:v prores_ks -pix_fmt yuv422p10le"),
    (".avi", "-c:v mjpeg -pix_fmt yuvj420p"),
]
PICTURES = {
    "noisy": "noise=alls=20:allf=t",
    "flat": "lutyuv=y=90:u=110:v=140",
    "flat colour": "noise=c0s=20:c0f=t,lutyuv=u=128:v=128",
    "clipped": "noise=alls=30:allf=t,lutyuv=y=clip(4*val-400\\,0\\,255)",
    "blotchy": "noise=alls=60:allf=t,gblur=4",
}
OPTIONS = {
    "strength": st.sampled_from([0.5, 2.0, 4.0]),
    "chroma_strength": st.sampled_from([0.0, 4.0]),
    "coarse_strength": st.just(3.0),
    "sharpen": st.just(1.0),
    "keep_grain": st.just(0.5),
    "regrain": st.just(0.5),
    "dust": st.just(True),
    "deflicker": st.just(True),
    "scratches": st.just(True),
    "fixed_pattern": st.just(True),
    "depth": st.just(10),
    "salvage": st.just(True),
}


@dataclass(frozen=True)
class Clip:
    coding: tuple[str, str]
    picture: str
    width: int
    height: int
    frames: int
    rate: str
    has_sound: bool
    damage_at: float | None

    def write(self, folder):
        suffix, coding = self.coding
        step = 1 if "ffv1" in coding else 2
        size = f"{self.width // step * step}:{self.height // step * step}"
        pattern = f"testsrc2=s=64x48:r={self.rate},trim=end_frame={self.frames}"
        graph = f"{pattern},{PICTURES[self.picture]},scale={size},setsar=1"
        sound = tone(float(self.frames / Fraction(self.rate))) * self.has_sound
        ffmpeg("-f", "lavfi", "-i", graph, *sound, *coding.split(), path := folder / f"in{suffix}")
        return path

    def damaged(self, path):
        data = bytearray(path.read_bytes())
        if self.damage_at is not None:
            start = int(self.damage_at * len(data))
            data[start : start + len(data) // 8] = bytes(len(data[start : start + len(data) // 8]))
        path.write_bytes(data)
        return bytes(data)


clips = st.builds(
    Clip,
    st.sampled_from(CODINGS),
    st.sampled_from(list(PICTURES)),
    st.integers(16, 70),
    st.integers(16, 50),
    st.sampled_from([1, 2, 5, 9, 14, 53]),
    st.sampled_from(["25", "24000/1001", "60", "7"]),
    st.booleans(),
    st.sampled_from([None, None, None, None, 0.3, 0.7]),
    # FFmpeg cannot read its own transport stream of a few tiny frames.
).filter(lambda clip: clip.frames > 5 or clip.coding[0] != ".ts")
some_options = st.lists(st.sampled_from(list(OPTIONS)), max_size=3, unique=True).flatmap(
    lambda names: st.fixed_dictionaries({name: OPTIONS[name] for name in names})
)


@dataclass(frozen=True)
class Played:
    size: bytes
    times: np.ndarray
    means: np.ndarray
    sound_seconds: float

    @classmethod
    def of(cls, path, has_sound):
        video = ("-i", path, "-map", "0:v:0", "-fps_mode", "passthrough", "-enc_time_base", "1/10000")
        listing = ffmpeg(*video, "-f", "framecrc", "-")
        times = np.array(re.findall(rb"^0, +-?\d+, +(-?\d+)", listing, re.MULTILINE), float) / 10000
        colours = np.frombuffer(ffmpeg(*video, "-f", "rawvideo", "-pix_fmt", "yuv444p", "-"), "u1")
        sound = ffmpeg("-i", path, "-vn", "-ar", 48000, "-f", "u8", "-") if has_sound else b""
        means = colours.reshape(len(times), 3, -1).mean(axis=2)
        return cls(re.search(rb"dimensions 0: (\S+)", listing)[1], times - times[0], means, len(sound) / 48000)


def stop_at(count):
    def on_progress(done, total):
        if done == count:
            raise KeyboardInterrupt

    return on_progress


@given(clips, some_options, st.sampled_from([None, ".mkv", ".mp4"]), st.none() | st.integers(1, 53))
def test_a_run_gives_the_right_file_or_a_clear_error_and_loses_nothing(clip, options, suffix, interruption):
    with tempfile.TemporaryDirectory() as folder:
        source = clip.write(Path(folder))
        before, content = Played.of(source, clip.has_sound), clip.damaged(source)
        output, chosen = Path(folder, f"out{suffix or source.suffix}"), vdenoise.Options(preset="fast", **options)
        try:
            with suppress(KeyboardInterrupt):
                vdenoise.denoise_file(source, output, chosen, on_progress=stop_at(interruption), on_notice=len)
            if not output.exists():
                vdenoise.denoise_file(source, output, chosen, on_notice=len)
        except vdenoise.VdenoiseError as error:
            event("refused")
            assert clip.damage_at or "depth" in options, error
            assert "fault in vdenoise" not in str(error) and not output.exists()
            return
        finally:
            assert source.read_bytes() == content
        after = Played.of(output, clip.has_sound and not clip.damage_at)
        assert after.size == before.size
        if clip.damage_at and "salvage" in options:
            return
        assert len(after.times) == len(before.times) and np.abs(after.times - before.times).max() < 0.003
        if not clip.damage_at:
            # On a small frame, heavy noise has a mean of several levels, and more so if it is clipped.
            may_shift = "deflicker" in options or clip.picture == "clipped" or clip.width * clip.height < 500
            assert np.abs(after.means - before.means).max() < (12 if may_shift else 5)
            assert abs(after.sound_seconds - before.sound_seconds) < 0.06
