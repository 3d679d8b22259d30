"""What decides the result of a job, apart from the content of its input. It is the same however it was spelled."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from vdenoise.media.video.reader import video_file
from vdenoise.media.video.writer import VideoWriter
from vdenoise.options import REPAIRS, Scope, flag_of
from vdenoise.options.values import as_text
from vdenoise.weights.store import Weights

if TYPE_CHECKING:
    from vdenoise.jobs.job import Job

NAMES = "the pattern"
_RESOLVED = (
    *("preset", "model", "weights", "chroma_strength", "noise_sample"),
    *("start", "end", "duration", "stream", "fps", "field_order"),
    *("codec", "crf", "encoder_options", "depth", "subsampling"),
    *(name + ending for name in REPAIRS for ending in ("", "_amount")),
)
"""Options that count by what they come to."""
_OF_THE_LAST_STEP = ("salvage", "drop_streams")
"""Options that accept a loss. Finished frames are the same with them and without."""


@dataclass(frozen=True)
class Description:
    files: int
    """Of the input. A pipe has none."""
    settings: dict[str, str]
    """Under the names by which a message calls them."""
    weights: str
    """Their SHA-256."""
    weights_name: str | None
    """If they are listed ones, which an upgrade may renew."""

    @property
    def key(self) -> bytes:
        return json.dumps(asdict(self), sort_keys=True).encode()

    def differences_from(self, earlier: Description) -> list[str]:
        found = [
            f"{name} was {earlier.settings.get(name, 'not set')}, and is now {self.settings.get(name, 'not set')}"
            for name in earlier.settings | self.settings
            if earlier.settings.get(name) != self.settings.get(name)
        ]
        if self.weights != earlier.weights and (self.weights_name is None or self.weights_name != earlier.weights_name):
            before, now = earlier.weights_name or "a file's", self.weights_name or "another file's"
            found.append(f"the weights were {before}, and are now {now}")
        if self.files != earlier.files:
            found.append(f"the input had {earlier.files} file(s), and now has {self.files}")
        return found


def describe(job: Job, weights: Weights) -> Description:
    options, info, output = job.options, job.info, job.outputs[0]
    given = options.given(Scope.PICTURE, Scope.READING, Scope.WRITING)
    plain = {name: value for name, value in given.items() if name not in _RESOLVED + _OF_THE_LAST_STEP}
    plain |= options.repairs
    if options.colour_strength != options.strength:
        plain["chroma_strength"] = options.colour_strength
    if job.input.is_bayer and options.preset == "best":
        plain["preset"] = options.preset
    settings = {flag_of(name): _shown(value) for name, value in plain.items()}
    stream = f"stream {video.stream_index}, " if (video := video_file(job.source)) else ""
    by_field = ", by field" if job.input.clip.transform.by_field else ""
    settings["the reading"] = f"{stream}{info.width}x{info.height} at {info.rate} a second{by_field}"
    if output.pattern:
        settings[NAMES] = output.pattern.name
    if job.section:
        settings["the section"] = "{:.3f} s to {:.3f} s".format(*job.section.seconds)
    if isinstance(output.sink, VideoWriter):
        plan = output.sink.plan
        encoder_options = [f"{key}={value}" for key, value in sorted(plan.options.items())]
        first_field = [f"{plan.target.first_field} field first"] if plan.target.first_field else []
        settings["the encoding"] = " ".join([plan.name, plan.pixel_format, *encoder_options, *first_field])
    elif output.layout:
        settings["the encoding"] = f"{output.layout.bits} bits of {output.layout.colour} {output.layout.subsampling}"
    return Description(len(job.source.files), settings, weights.digest(), weights.name)


def _shown(value: object) -> str:
    """A by-product counts by its format alone."""
    return "set" if value is True else f"a {value.suffix} file" if isinstance(value, Path) else as_text(value)
