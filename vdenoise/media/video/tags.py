"""Which of a file's tags still hold once its video is encoded anew."""

from __future__ import annotations

import re

from av.container import InputContainer
from av.stream import Stream

_OF_ANY_FILE = "encoder major_brand minor_version compatible_brands"
_OF_AN_MXF_FILE = (
    "uid generation_uid company_name product_name product_version product_version_num product_uid toolkit_version_num "
    "application_platform modification_date operational_pattern_ul material_package_umid file_package_umid"
)
"""Its record of the program that wrote it."""
_OF_A_STREAM = re.compile(
    r"encoder|encoder_options|alpha_mode|(duration|bps|number_of_frames|number_of_bytes|_statistics_\w+)(-[a-z]{3})?"
)


def kept_tags(holder: InputContainer | Stream) -> dict[str, str]:
    """Of a file or of a stream, without those that describe how it was coded."""
    container = holder.container if isinstance(holder, Stream) else holder
    stale = {*_OF_ANY_FILE.split(), *(_OF_AN_MXF_FILE.split() if container.format.name == "mxf" else ())}
    kept = {
        key: value
        for key, value in holder.metadata.items()
        if key.lower() not in stale and not (isinstance(holder, Stream) and _OF_A_STREAM.fullmatch(key.lower()))
    }
    # FFmpeg joins the times of a file that has two, and then cannot parse them.
    return {key: value.partition(";")[0] if key == "creation_time" else value for key, value in kept.items()}
