"""Settle how a video's fields are treated, from the user's options, its picture and its flags, in that order."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

from vdenoise.errors import Notify
from vdenoise.media.video.combing import FieldOrder, Scan, scan_of
from vdenoise.media.video.fields import FIELD_RATE, FILM, FRAME_RATE, Progressive
from vdenoise.media.video.reader import VideoReader
from vdenoise.options import Options

_MOST_INTERLACED_ROWS = 1088


def with_fields_settled(video: VideoReader, options: Options, notify: Notify) -> VideoReader | Progressive:
    conversion = FILM if options.detelecine else FIELD_RATE if options.field_rate else FRAME_RATE
    converts, order = options.detelecine or options.field_rate or options.deinterlace, video.info.first_field
    if options.field_order:
        order = None if options.field_order == "progressive" else cast(FieldOrder, options.field_order)
    elif converts:
        scan = scan_of(video, thoroughly=True)
        _tell_before_converting(video, scan, options, notify)
        order = scan.first_field or order
    if converts and (order or conversion != FRAME_RATE):
        return Progressive(video, conversion, order or "top")
    video.info = replace(video.info, first_field=order)
    return video


def _flags(video: VideoReader) -> str:
    return str(Scan("interlaced", video.info.first_field) if video.info.first_field else Scan("progressive"))


def _tell_before_converting(video: VideoReader, scan: Scan, options: Options, notify: Notify) -> None:
    flagged, looks = video.info.first_field, f"the picture of {video.path} is {scan}"
    if scan.first_field and scan.first_field != flagged:
        notify(f"{looks}, although the file is marked as {_flags(video)}. The picture is followed; see --field-order.")
    if options.detelecine:
        if scan.kind != "telecined":
            found = f"no 3:2 pulldown was found in {video.path}"
            notify(f"{found}. --detelecine still drops every fifth frame, which may make its motion jerk.")
    elif scan.kind == "telecined":
        notify(f"{video.path} has 3:2 pulldown, so --detelecine would give a better picture than deinterlacing.")
    elif not (scan.first_field or flagged):
        outcome = "its top field is taken to be first" if options.field_rate else "it is not deinterlaced"
        notify(f"{video.path} is marked as progressive and shows no combing, so {outcome}. See --field-order.")
    elif scan.kind == "progressive":
        notify(
            f"{looks}, although the file is marked as interlaced. It would stay sharper if it were not deinterlaced."
        )


def contradiction(video: VideoReader, scan: Scan) -> str | None:
    """What to tell a user who has asked for nothing, if the picture is not what the file says."""
    looks = f"the picture of {video.path} is {scan}, although the file is marked as {_flags(video)}"
    if scan.kind == "telecined":
        return f"{looks}. --detelecine would give back the frames of the film."
    if scan.kind == "unknown" or scan.first_field == video.info.first_field:
        return None
    if scan.kind == "progressive":
        return f"{looks}. It is denoised as progressive, and --field-order progressive would mark it so."
    return (
        f"{looks}. It is denoised by field. --field-order {scan.first_field} would mark it so; see also --deinterlace."
    )


def is_denoised_by_field(video: VideoReader, options: Options) -> bool:
    """As the picture shows it, or else as the flags say. The flags stay as they are."""
    is_flagged = bool(video.info.first_field)
    if options.field_order or not video.files or video.info.height > _MOST_INTERLACED_ROWS:
        return is_flagged
    contrary = ("progressive",) if is_flagged else ("interlaced", "telecined")
    return is_flagged != all(scan_of(video, thoroughly=thoroughly).kind in contrary for thoroughly in (False, True))
