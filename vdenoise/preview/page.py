"""Put the page's files and its data together as one HTML file."""

from __future__ import annotations

import base64
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import cv2
import numpy as np

from vdenoise.files import atomic
from vdenoise.media.picture import Array

_MARK = b'<meta name="generator" content="vdenoise preview">'


def png_url(rgb: Array) -> str:
    _, data = cv2.imencode(".png", np.ascontiguousarray(rgb[..., ::-1]), [cv2.IMWRITE_PNG_COMPRESSION, 2])
    return "data:image/png;base64," + base64.b64encode(data.tobytes()).decode()


def write_page(data: dict[str, Any], path: Path) -> None:
    html, style, script = (
        (files("vdenoise.preview") / "assets" / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    # With no < in it, no file name can end the element that holds the data.
    text = json.dumps(data).replace("<", "\\u003c")
    with atomic(path) as partial:
        partial.write_text(Template(html).substitute(style=style, script=script, data=text), "utf-8")


def is_a_preview(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK in file.read(400)
