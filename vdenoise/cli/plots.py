"""The plots of `analyze --plot` and `bench --plot`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.files import atomic, check_output

if TYPE_CHECKING:
    from vdenoise.jobs.analyze import MappedFrame

_MARKERS = "os^vDP*X"


def check_plot(path: Path) -> None:
    """Refuse, before any long work, a plot that could not be drawn."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise UsageError(f"cannot draw {path}. Name a .png, .svg or .pdf.")
    if find_spec("matplotlib") is None:
        raise VdenoiseError('--plot needs matplotlib. Install the extra: pip install ".[plot]".')
    check_output(path, overwrite=True)


@contextmanager
def _panels(path: Path, count: int, rows: int = 1) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure((5.5 * count, 4.2 * rows), layout="constrained")
    panels = figure.subplots(rows, count, squeeze=False).ravel()
    yield panels
    for axes in panels:
        if not axes.images:
            axes.grid(alpha=0.25)
    with atomic(path) as partial:
        figure.savefig(partial, dpi=110)


def plot_noise(scenes: list[dict[str, Any]], frame: MappedFrame, path: Path) -> None:
    """Above, the noise of the longest scenes against brightness. Below, the noise map over one frame."""
    with _panels(path, 2, rows=2) as panels:
        _draw_maps(panels[2:], frame)
        for axes, part in zip(panels[:2], ("luma", "chroma"), strict=True):
            for scene in sorted(scenes, key=lambda scene: -scene["frames"])[:10]:
                points = scene["by_brightness"]
                axes.plot(
                    [p["brightness"] for p in points],
                    [p[part] for p in points],
                    "o-",
                    label=f"from frame {scene['first_frame']}",
                )
            axes.set(
                title=f"{part} noise",
                xlabel="brightness",
                ylabel="sigma, 8-bit units",
                xlim=(0, 255),
                ylim=(0, None),
            )
        panels[0].legend()


def _draw_maps(panels: Any, frame: MappedFrame) -> None:
    from vdenoise.noise.maps import BLOCK_PIXELS
    from vdenoise.noise.profile import chroma_sigma, luma_sigma

    (height, width), (rows, columns) = frame.rgb.shape[:2], frame.levels.shape[1:]
    extent = (0, columns * BLOCK_PIXELS, rows * BLOCK_PIXELS, 0)
    for axes, part, sigma in zip(panels, ("luma", "chroma"), (luma_sigma, chroma_sigma), strict=True):
        axes.imshow(frame.rgb.mean(axis=2), cmap="gray", extent=(0, width, height, 0))
        heat = axes.imshow(
            sigma(frame.levels) * 255, cmap="inferno", vmin=0, alpha=0.6, extent=extent, interpolation="bilinear"
        )
        axes.set(title=f"{part} noise in frame {frame.number}", xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[])
        axes.figure.colorbar(heat, ax=axes, label="sigma, 8-bit units", shrink=0.7)


def plot_quality(means: list[dict[str, Any]], path: Path) -> None:
    """Quality against speed, a panel for each noise. Peers are hollow."""
    noises = list(dict.fromkeys(mean["noise"] for mean in means))
    with _panels(path, len(noises)) as panels:
        for axes, noise in zip(panels, noises, strict=True):
            under_noise = [mean for mean in means if mean["noise"] == noise]
            for mean, marker in zip(under_noise, cycle(_MARKERS)):
                style = {} if "macs_per_pixel" in mean else {"color": "black", "fillstyle": "none"}
                axes.plot(mean["fps"], mean["psnr"], marker, label=mean["model"], **style)
            axes.set(title=noise, xlabel="frames a second", ylabel="PSNR, dB", xscale="log")
            axes.margins(0.1)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
