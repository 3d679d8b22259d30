"""From what the user calls some weights to a file on this machine."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.files import cache_folder
from vdenoise.options import Options
from vdenoise.weights.download import Progress, download, sha256_of
from vdenoise.weights.manifest import BUNDLED, Entry, find_entry, manifest

if TYPE_CHECKING:
    from vdenoise.models.base import Denoiser

_HUB = "hf://"


@dataclass(frozen=True)
class Weights:
    path: Path
    model: str | None = None
    """The model that the user expects them to be for."""
    name: str | None = None
    """As `model/name`, if they are in the manifest."""

    def load(self) -> Denoiser:
        from vdenoise.weights import checkpoint

        return checkpoint.load(self.path, self.model)

    @property
    def is_bundled(self) -> bool:
        return self.path.parent == BUNDLED

    def digest(self) -> str:
        return sha256_of(self.path)


def _is_file_of_weights(name: str) -> bool:
    """A file that happens to have the name of listed weights counts only if it begins as weights do."""
    if not Path(name).is_file() or all(name not in named for named in manifest().values()):
        return Path(name).is_file()
    with Path(name).open("rb") as file:
        start = file.read(9)
    return start[8:] == b"{" or start.startswith((b"PK", b"\x80"))


def find_weights(
    model: str | None, name: str | None, progress: Progress | None = None, *, may_be_file: bool = True
) -> Weights:
    """`name` is one in the manifest, a file, or `hf://owner/repo/file`. Whatever is not here yet is downloaded."""
    default = find_entry(model, None)
    assert default is not None
    if name is not None and may_be_file and _is_file_of_weights(name):
        return Weights(Path(name).absolute(), model)
    try:
        if name is not None and name.startswith(_HUB):
            return Weights(_from_hub(name.removeprefix(_HUB), "", progress), model)
        if entry := find_entry(model, name):
            default = next(iter(manifest()[entry.model].values()))
            return Weights(fetch(entry, progress), entry.model, f"{entry.model}/{entry.name}")
    except UsageError:
        raise
    except VdenoiseError as error:
        raise VdenoiseError(
            f"{error}\nThe bundled weights work offline: --model {default.model} --weights {default.name}."
        ) from error
    names = ", ".join(manifest()[default.model])
    raise VdenoiseError(f"there is no weights file {name}. The named weights of {default.model} are: {names}.")


def choose_weights(options: Options, *, bayer: bool = False, on_download: Progress | None = None) -> Weights:
    if options.paper and not (options.model or options.weights or options.preset or bayer):
        return find_weights("fastdvdnet", None, on_download)
    is_default_model = options.model in (None, "swift")
    if options.preset not in (None, "balanced") and not is_default_model:
        raise UsageError(f"--preset is for swift; {options.model} has one speed.")
    name = options.weights or (("raw" if bayer else options.preset) if is_default_model else None)
    return find_weights(options.model, name, on_download, may_be_file=bool(options.weights))


def cached_path(entry: Entry) -> Path:
    if entry.source == "bundled":
        return entry.bundled_path
    if entry.source == "huggingface":
        return _hub_path(entry.location)
    return cache_folder() / "weights" / f"{entry.model}-{entry.name}{Path(entry.location).suffix}"


def fetch(entry: Entry, progress: Progress | None = None) -> Path:
    if entry.source == "manual":
        raise VdenoiseError(
            f"the {entry.name} weights of {entry.model} must be downloaded by hand, from {entry.location}\n"
            f"Licence: {entry.licence}.\nThen pass --model {entry.model} --weights FILE."
        )
    if entry.source == "huggingface":
        return _from_hub(entry.location, entry.sha256, progress)
    if entry.source == "url":
        return download(entry.location, cached_path(entry), sha256=entry.sha256, progress=progress)
    return entry.bundled_path


def _hub_path(location: str) -> Path:
    parts = location.split("/")
    if len(parts) < 3 or any(part in ("", ".", "..") or "\\" in part for part in parts):
        raise UsageError(f"cannot read {_HUB}{location}. Write it as {_HUB}owner/repo/file.")
    return cache_folder().joinpath("hub", *parts)


def _from_hub(location: str, sha256: str, progress: Progress | None) -> Path:
    # The hub's own downloader checks no hash and retries for 23 seconds offline, so only its login is used.
    from huggingface_hub import get_token, hf_hub_url

    target = _hub_path(location)
    owner, repo, file = location.split("/", 2)
    known = (e.sha256 for named in manifest().values() for e in named.values() if e.location == location)
    try:
        url = hf_hub_url(f"{owner}/{repo}", file, endpoint=os.environ.get("HF_ENDPOINT"))
    except ValueError as error:
        raise UsageError(f"cannot read {_HUB}{location}: {error}") from error
    return download(url, target, sha256=sha256 or next(known, ""), token=get_token(), progress=progress)
