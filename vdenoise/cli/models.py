"""`vdenoise models`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated

from vdenoise.cli import console, flags
from vdenoise.errors import UsageError

EXAMPLES = flags.examples("vdenoise models", "vdenoise models --download fastdvdnet")


def models(
    download: Annotated[
        str | None,
        flags.option("Fetch these weights ahead of time: MODEL, MODEL/NAME or hf://owner/repo/file.", metavar="NAME"),
    ] = None,
    json: flags.Json = False,
) -> None:
    """List the models, with their weights, licences and measured figures."""
    from vdenoise.weights.manifest import manifest
    from vdenoise.weights.store import cached_path

    if download:
        path = _download(download)
        if json:
            console.print_json({"path": path})
        else:
            print(path)
        return
    entries = [entry for named in manifest().values() for entry in named.values()]
    if json:
        console.print_json(
            {"models": [asdict(entry) | {"available": cached_path(entry).is_file()} for entry in entries]}
        )
        return
    places = {"bundled": "bundled", "manual": "by hand"}
    rows = [
        [
            e.model,
            e.name,
            places.get(e.source) or ("cached" if cached_path(e).is_file() else "download"),
            e.licence,
            e.measured,
            e.about,
        ]
        for e in entries
    ]
    console.print_table(["model", "weights", "where", "licence", "measured", "about"], rows)
    console.say("Measured: PSNR in dB under camera noise; docs/benchmarks.md has the method.")


def _download(name: str) -> str:
    from vdenoise.weights.manifest import manifest
    from vdenoise.weights.store import find_weights

    model, _, weights = name.partition("/")
    if model in manifest() and not weights:
        weights = "official"
        if weights not in manifest()[model]:
            raise UsageError(f"there is nothing to download for {model}: all of its weights are bundled.")
    with console.download_bar() as progress:
        return str(
            (find_weights(model, weights, progress) if model in manifest() else find_weights(None, name, progress)).path
        )
