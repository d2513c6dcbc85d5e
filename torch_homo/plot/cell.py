"""A picture of a cell, drawn with no display and no GPU."""

from __future__ import annotations

import itertools
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.atomic import replacing
from ..io.mesh import solid_of

if TYPE_CHECKING:
    from PIL.Image import Image

#: Finer cells are averaged down to this many voxels an edge: more would be smaller than a pixel.
_MOST_VOXELS = 192
_OVERSAMPLING = 2
_TO_EYE = np.array([0.70, 0.50, 0.51])
_TO_LIGHT = np.array([0.55, 0.15, 0.82])
_SURFACE, _SECTION = np.array([120, 170, 225]), np.array([245, 160, 75])


def render(field: Field, size: int = 560) -> Image:
    """Two shaded views of the voxels above 0.5: the whole cell, and with its near corner cut away.

    z points up. Faces on the cell's boundary and on the cut are orange. ``size`` is the height in
    pixels.
    """
    from PIL import Image

    size = arguments.whole_number(size, "size")
    solid = shrunk(solid_of(field), _MOST_VOXELS).cpu().numpy()
    kept = np.ones_like(solid)
    picture = Image.new("RGB", (2 * size, size))
    picture.paste(_view(solid, kept, size), (0, 0))
    kept[tuple(slice(int(0.45 * n), None) for n in solid.shape)] = False
    picture.paste(_view(solid, kept, size), (size, 0))
    return picture


def save_picture(path: str | os.PathLike[str], field: Field, size: int = 560) -> None:
    """Write :func:`render`'s picture, in the format that the path's extension names."""
    picture = render(field, size)
    with replacing(path) as aside:
        picture.save(aside)


def shrunk(solid: Tensor, most: int) -> Tensor:
    """``solid`` averaged down to at most this many voxels an edge."""
    factor = -(-max(solid.shape) // most)
    if factor == 1:
        return solid
    pool = torch.nn.functional.avg_pool2d
    slabs = (
        pool(slab.float().mean(0)[None], factor, ceil_mode=True)[0] for slab in solid.split(factor)
    )
    return torch.stack([slab > 0.4 for slab in slabs])


def _blurred(values: NDArray[np.float32], reach: int) -> NDArray[np.float32]:
    """A periodic tent filter: a box forwards, then a box backwards, along each axis."""
    for axis, sign in itertools.product(range(3), (1, -1)):
        shifted = (np.roll(values, sign * shift, axis) for shift in range(1, reach + 1))
        values = sum(shifted, values) / np.float32(reach + 1)
    return values


def _faces(solid: NDArray[np.bool_], kept: NDArray[np.bool_]) -> tuple[NDArray[np.float64], ...]:
    """The corners ``[face, 4, 3]``, colours and depths of the faces that look towards the eye."""
    shown = solid & kept
    slopes: Any = np.gradient(np.pad(_blurred(solid.astype(np.float32), 2), 1, mode="wrap"))
    margin = max(2, max(solid.shape) // 8)
    crowding = _blurred(np.pad(shown, margin).astype(np.float32), margin)
    corners, colours, depths = [], [], []
    for axis, (out, side, up) in enumerate(np.roll(np.eye(3), -k, 0) for k in range(3)):
        covered, inside = (
            np.delete(np.insert(a, a.shape[axis], False, axis), 0, axis) for a in (shown, kept)
        )
        voxels = np.argwhere(shown & ~covered)
        section = ~inside[tuple(voxels.T)]
        normals = 0.02 * out - np.stack([slope[tuple(voxels.T + 1)] for slope in slopes], 1)
        normals[section] = out
        light = (normals @ _TO_LIGHT / np.linalg.norm(normals, axis=1).clip(1e-9)).clip(0)
        openness = (1.25 - 1.2 * crowding[tuple(voxels.T + margin)]).clip(0.3, 1)
        base = np.where(section[:, None], _SECTION, _SURFACE * openness[:, None])
        corners.append(voxels[:, None] + out + np.array([0 * up, side, side + up, up]))
        colours.append(base * (0.5 + 0.58 * light[:, None]))
        depths.append(voxels @ _TO_EYE)
    return np.concatenate(corners), np.concatenate(colours), np.concatenate(depths)


def _view(solid: NDArray[np.bool_], kept: NDArray[np.bool_], size: int) -> Image:
    from PIL import Image, ImageDraw

    pixels, extent = _OVERSAMPLING * size, np.array(solid.shape)
    right = np.cross([0, 0, 1], _TO_EYE)
    screen = np.stack(
        [axis / np.linalg.norm(axis) for axis in (right, np.cross(right, _TO_EYE))], 1
    )
    screen *= 0.94 * pixels / (extent @ np.abs(screen)).max()
    corners, colours, depths = _faces(solid, kept)
    order = depths.argsort(kind="stable")  # far voxels first
    polygons = ((corners[order] - extent / 2) @ screen + pixels / 2).reshape(-1, 8).tolist()
    image = Image.new("RGB", (pixels, pixels), "white")
    draw = ImageDraw.Draw(image)
    for polygon, colour in zip(
        polygons, colours[order].clip(0, 255).astype(int).tolist(), strict=True
    ):
        draw.polygon(polygon, fill=tuple(colour))
    return image.resize((size, size), Image.Resampling.LANCZOS)
