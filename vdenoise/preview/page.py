"""Put the page's files and its data together as one HTML file."""

from __future__ import annotations

import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from vdenoise.files import atomic

_MARK = b'<meta name="generator" content="vdenoise preview">'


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
