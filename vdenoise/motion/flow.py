"""Quick optical flow: dense inverse search (DIS), and then Lucas-Kanade steps that take the noise out of it.

This is the form for the host, in OpenCV and the native kernels. `tensor_flow` has the form for any device.

Everywhere in this package flow(a, b) lives on frame a and points into frame b: sampling b at
p + flow(p) aligns it with a. Its channels are x then y, in pixels of the grid it lives on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import cv2
import numpy as np
import torch
from torch import Tensor

from vdenoise.media.picture import Array
from vdenoise.native.library import run, suits
from vdenoise.tensors.operations import PLAIN, Operations

FlowQuality = Literal["steady", "quick", "layered", "fine"]
"""`steady` gives each place the motion of the background, unless its own is clearly better. The others follow the
noise more readily: `layered` is a `quick` that stops at the edges of things."""
_PATCHES = {"steady": (8, 4, 8), "quick": (8, 4, 12), "layered": (8, 6, 8), "fine": (12, 6, 12)}
"""The side of the patches that DIS matches, the distance between them, and the steps that each takes."""
_SMALLEST_SIDE = 48
"""DIS refuses, or crashes on, images that cannot hold a patch at its coarsest scale."""
CHANCE_CORRECTION = 0.02
"""A share of the difference between two frames. On a still scene, following the noise explains about 0.01."""
CHANCE_FLOW = 0.03
LAYER_MARGIN = 1.15
"""A pixel takes the background's motion if its own leaves so many times the error."""
LAYER_WINDOW = 7
"""The side of the window that this is judged in, in pixels of the guide."""
STILL_MARGIN = 0.2
"""The camera stands still unless the opposite of its motion leaves more error, by this logarithm. The two are
interpolated alike, and so smooth the noise alike."""
OWN_MARGIN = 0.1
"""The share of the error that a place's own motion must save, against the background's."""
OWN_MARGIN_WHEN_STILL = 0.3
OWN_WINDOWS = (5, 13)
"""The sides of the windows in which an own motion is found worse, and better. In cells of 2x2 pixels of the guide."""


def guide_of(luma: Tensor, ops: Operations = PLAIN) -> Tensor:
    """What motion is found in: half-size `luma`, lightly blurred, in whole levels from 0 to 255."""
    return (ops.gaussian(luma, 0.6, radius=1) * 255).clamp_(0, 255).round_()


def guide(luma: Array) -> Array:
    """`guide_of` an (h, w) array, as the bytes that DIS takes."""
    return guide_of(torch.from_numpy(np.ascontiguousarray(luma, np.float32))[None, None])[0, 0].byte().numpy()


def dis_flow(first: Array, second: Array, quality: FlowQuality = "quick") -> Array:
    """flow(first, second) of two guides, as (h, w, 2)."""
    height, width = first.shape
    first, second = (np.asarray(_large_enough(plane), np.float32) for plane in (first, second))
    return _flow(first, second, quality)[:height, :width]


def _large_enough(plane: Array) -> Array:
    padding = [(0, max(0, _SMALLEST_SIDE - side)) for side in plane.shape]
    return np.pad(plane, padding, mode="edge") if min(plane.shape) < _SMALLEST_SIDE else plane


def _flow(first: Array, second: Array, quality: FlowQuality) -> Array:
    if quality == "steady":
        flow = _solved(_halved(first), _halved(second), quality)
        flow = _correct(first, second, _smooth(first, second, resize_flow(flow, first.shape)))
        return _steadied(first, second, flow)
    flow = _solved(first, second, quality)
    return _with_background(first, second, flow) if quality == "layered" else flow


def _solved(first: Array, second: Array, quality: FlowQuality) -> Array:
    return _correct(first, second, _smooth(first, second, _search(first, second, quality)))


def _search(first: Array, second: Array, quality: FlowQuality) -> Array:
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setVariationalRefinementIterations(0)
    search.setFinestScale(0 if quality == "fine" else 1)
    side, stride, steps = _PATCHES[quality]
    search.setPatchSize(side)
    search.setPatchStride(stride)
    search.setGradientDescentIterations(steps)
    in_bytes = [_large_enough(cv2.convertScaleAbs(plane)) for plane in (first, second)]
    flow = search.calc(*in_bytes, None)  # type: ignore[call-overload]
    return np.ascontiguousarray(flow[: first.shape[0], : first.shape[1]])


def inverted(flow: Array) -> Array:
    """flow(b, a) from flow(a, b), which must be smooth."""
    small = resize_flow(flow, [(side + 1) // 2 for side in flow.shape[:2]])
    reverse = -small
    for _ in range(2):
        reverse = -remap(small, reverse, cv2.INTER_LINEAR)
    return resize_flow(reverse, flow.shape[:2])


def flow_pair(earlier: Array, later: Array, quality: FlowQuality) -> tuple[Array, Array]:
    """flow(later, earlier) and flow(earlier, later)."""
    back = dis_flow(later, earlier, quality)
    return back, dis_flow(earlier, later, quality) if quality == "fine" else inverted(back)


def _blur(plane: Array, sigma: float) -> Array:
    return cv2.GaussianBlur(plane, (0, 0), sigma)


def _halved(plane: Array) -> Array:
    """An odd last row or column is left out, which keeps OpenCV on its fast path."""
    height, width = (side // 2 for side in plane.shape)
    return cv2.resize(plane[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)


def _shrink(plane: Array) -> Array:
    return cv2.resize(plane, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)


def _equations(
    first: Array, aligned: Array, wanted: Array, *, mismatch: Array, floor: float, flow: Array | None = None
) -> list[Array]:
    """The least-squares equations, at a quarter size, for a flow whose product with the slopes is `wanted`.

    With `flow`, that product is wanted on top of its own. Pixels count by 1 / (`mismatch` + `floor`).
    """
    if suits(first, aligned, wanted, mismatch):
        height, width = first.shape
        sums = np.empty((5, round(height / 4), round(width / 4)), np.float32)
        given = (first, aligned, wanted, None if flow is None else planar_flow(flow), mismatch, float(floor))
        run("flow_equations", sums.shape[1], *given, sums, sums.shape[2], height, width)
        return list(sums)
    across, down = (cv2.Sobel(first + aligned, cv2.CV_32F, *order, ksize=1, scale=0.25) for order in ((1, 0), (0, 1)))
    if flow is not None:
        wanted = wanted + across * flow[..., 0] + down * flow[..., 1]
    gx, gy = across / (mismatch + floor), down / (mismatch + floor)
    return [_shrink(product) for product in (gx * across, gx * down, gy * down, gx * wanted, gy * wanted)]


def _solve(sums: list[Array], window: float, stiffness: float, prior: Sequence[Array | float]) -> list[Array]:
    """Solve `sums` over Gaussian windows. Where there is no texture the answer falls back on `prior`."""
    xx, xy, yy, x, y = (_blur(plane, window) for plane in sums)
    xx, yy, x, y = xx + stiffness, yy + stiffness, x + stiffness * prior[0], y + stiffness * prior[1]
    determinant = np.maximum(xx * yy - xy * xy, stiffness**2)
    return [(yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant]


def _smooth(first: Array, second: Array, flow: Array) -> Array:
    """DIS matches small patches, and so follows the noise too. Solve again over wider windows.

    Pixels that match badly count less.
    """
    aligned = remap(second, flow, cv2.INTER_LINEAR)
    wanted = first - aligned
    wanted -= cv2.blur(wanted, (15, 15))
    mismatch = cv2.blur(wanted * wanted, (5, 5))
    floor = float(np.median(mismatch[::8, ::8])) + 0.3
    sums = _equations(first, aligned, wanted, mismatch=mismatch, floor=floor, flow=flow)
    wide = _solve(sums, 3.0, 0.05, cv2.split(_blur(_shrink(flow), 1.5)))
    return cv2.resize(cv2.merge(_solve(sums, 1.25, 0.5, wide)), first.shape[::-1])


def _correct(first: Array, second: Array, flow: Array) -> Array:
    """A window has one flow, which is wrong in most of it where things zoom or turn. Add what is still missing.

    A correction, or a whole flow, that explains no more than noise would is dropped. What is still then stays still.
    """
    aligned = remap(second, flow)
    wanted = first - aligned
    sums = _equations(first, aligned, wanted, mismatch=cv2.blur(wanted * wanted, (5, 5)), floor=1)
    xx, xy, yy, x, y = sums
    du, dv = _solve(sums, 1.0, 0.1, (0.0, 0.0))
    explained = _blur(du * _blur(x, 1.0) + dv * _blur(y, 1.0), 1.5)
    share = explained**2 / (explained**2 + CHANCE_CORRECTION**2)
    du, dv = du * share, dv * share
    u, v = cv2.split(_shrink(flow) + cv2.merge([du, dv]))
    moves = np.clip(_blur(xx * u * u + 2 * xy * u * v + yy * v * v, 3.0) / CHANCE_FLOW - 1, 0, 1)
    step, kept = (cv2.resize(cv2.merge(pair), first.shape[::-1]) for pair in ([du, dv], [moves, moves]))
    return np.asarray((flow + step) * kept)


def _median_motion(flow: Array) -> Array:
    vectors = flow[::8, ::8].reshape(-1, 2)
    return np.asarray(np.sort(vectors, axis=0)[len(vectors) // 2])


def _shifted(plane: Array, motion: Array) -> Array:
    height, width = plane.shape
    across, down = motion.tolist()
    return cv2.getRectSubPix(plane, (width, height), ((width - 1) / 2 + across, (height - 1) / 2 + down))


def _steadied(first: Array, second: Array, flow: Array) -> Array:
    """Where the picture is faint, a flow follows the noise and smears a long average. The background's does not."""
    narrow, wide = ((side, side) for side in OWN_WINDOWS)

    def error(aligned: Array) -> Array:
        # Interpolation smooths the finest noise, which would favour any motion over none.
        return cv2.blur(np.square(_halved(first - aligned)), narrow) + np.float32(0.02)

    background = _median_motion(flow)
    margin = OWN_MARGIN
    own, other = error(remap(second, flow, cv2.INTER_LINEAR)), error(_shifted(second, background))
    opposite = error(_shifted(second, -background))
    if np.log(opposite[::2, ::2] / other[::2, ::2]).mean() < STILL_MARGIN:
        background = np.zeros_like(background)
        other = error(second)
        margin = OWN_MARGIN_WHEN_STILL
    share = np.clip((cv2.blur(other, wide) / cv2.blur(own, wide) - 1) / margin - 0.5, 0, 1)
    share[own > LAYER_MARGIN * other + float(np.median(own[::4, ::4])) + 0.3] = 0
    shift = (*background.tolist(), 0, 0)
    shares = cv2.resize(cv2.merge([share, share]), first.shape[::-1])
    return cv2.add(cv2.subtract(flow, shift) * shares, shift)  # type: ignore[call-overload]


def _with_background(first: Array, second: Array, flow: Array) -> Array:
    """Smoothing drags the ground along with whatever moves over it. Give that ground the frame's median motion."""
    background = _median_motion(flow)
    window = (LAYER_WINDOW, LAYER_WINDOW)
    shifted = _shifted(second, background)
    own, other = (
        cv2.blur((first - aligned) ** 2, window) for aligned in (remap(second, flow, cv2.INTER_LINEAR), shifted)
    )
    # Noise alone makes either look better, but by less than the usual error.
    flow[own > LAYER_MARGIN * other + float(np.median(own[::8, ::8])) + 0.3] = background
    return flow


def resize_flow(flow: Array, shape: Sequence[int]) -> Array:
    """A (h, w, 2) flow on a grid of another (height, width)."""
    if flow.shape[:2] == tuple(shape):
        return flow
    scale = np.diag([shape[1] / flow.shape[1], shape[0] / flow.shape[0]])
    return cv2.transform(cv2.resize(flow, (shape[1], shape[0]), interpolation=cv2.INTER_LINEAR), scale)


def positions(across: Array, down: Array) -> tuple[Array, Array]:
    """Where the two planes of a flow point."""
    height, width = across.shape
    return across + np.arange(width, dtype=np.float32), down + np.arange(height, dtype=np.float32)[:, None]


def planar_flow(flow: Array) -> Array:
    """(h, w, 2) to (2, h, w)."""
    return np.asarray(cv2.transpose(flow.reshape(-1, 2)).reshape(2, *flow.shape[:2]))


def warp_planes(planes: Array, flow: Array, *, bicubic: bool, has_cells: bool = False) -> Array:
    """(C, h, w) along a (2, h, w) flow, by the native kernels. With `has_cells`, four planes are one image."""
    channels, height, width = planes.shape
    warped = np.empty_like(planes)
    assert flow.shape == (2, height, width)
    kernel, more = ("warp_bicubic", [has_cells]) if bicubic else ("warp_bilinear", [])
    run(kernel, height, planes, flow, warped, channels, width, *more, shared=channels > 2)
    return warped


def remap(plane: Array, flow: Array, interpolation: int = cv2.INTER_CUBIC) -> Array:
    """Sample `plane` at each pixel plus `flow` (h, w, 2), repeating the border."""
    if interpolation != cv2.INTER_NEAREST and plane.shape == flow.shape[:2] and suits(plane, flow):
        return np.asarray(warp_planes(plane[None], planar_flow(flow), bicubic=interpolation == cv2.INTER_CUBIC)[0])
    x, y = positions(flow[..., 0], flow[..., 1])
    return cv2.remap(plane, x, y, interpolation, borderMode=cv2.BORDER_REPLICATE)


def remap_packed(frame: Array, flow: Array) -> Array:
    """Warp a (6, h, w) `yuv420` frame along a (2, h, w) flow, bicubically. Its four lumas are one image."""
    if suits(frame, flow):
        return warp_planes(frame, flow, bicubic=True, has_cells=True)
    _, height, width = frame.shape
    x, y = positions(*flow)
    luma, warped = np.empty((height, 2, width, 2), np.float32), np.empty(frame.shape, np.float32)
    for corner in range(4):
        luma[:, corner // 2, :, corner % 2] = frame[corner]
    whole = luma.reshape(2 * height, 2 * width)
    across = (2 * x, 2 * x + 1)
    down = (2 * y, 2 * y + 1)
    sources = [(whole, across[k % 2], down[k // 2]) for k in range(4)] + [(plane, x, y) for plane in frame[4:]]
    for (source, columns, rows), plane in zip(sources, warped, strict=True):
        cv2.remap(source, columns, rows, cv2.INTER_CUBIC, plane, cv2.BORDER_REPLICATE)
    return warped
