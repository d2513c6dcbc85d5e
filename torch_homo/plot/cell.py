"""Renders a shaded picture of a cell, with no display and no GPU."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.atomic import PathLike, replacing
from ..geometry._types import Mask
from ..io.mesh import solid_of
from ..io.volume import Array

if TYPE_CHECKING:
    from PIL.Image import Image

#: Finer cells are downsampled to this many voxels per edge; smaller voxels would not fill a pixel.
_MAX_VOXELS = 192
_OVERSAMPLING = 2
#: How many colours a field of values is shown in.
LEVELS = 32
_TO_EYE = np.array([0.70, 0.50, 0.51])
_TO_LIGHT = np.array([0.55, 0.15, 0.82])
_SURFACE, _SECTION = np.array([120, 170, 225]), np.array([245, 160, 75])


def render(field: Field, size: int = 560, *, colour: Field | None = None, label: str = "") -> Image:
    """A Pillow image with two shaded views of a cell: whole, and with its near corner cut away.

    z points up. Faces that lie on the cell's boundary or on the cut are orange.

    Args:
        field: one cell, ``[x, y, z]``. Voxels above 0.5 are drawn.
        size: the image's height in pixels. Its width is twice that.
        colour: values ``[x, y, z]`` of 0 or more, such as a stress, that colour the solid instead.
        label: the title of their legend.
    """
    from PIL import Image

    size = arguments.whole_number(size, "size")
    whole = solid_of(field)
    solid = downsampled(whole, _MAX_VOXELS).cpu().numpy()
    levels, largest = (None, 0.0) if colour is None else levels_of(colour, whole, _MAX_VOXELS)
    kept = np.ones_like(solid)
    picture = Image.new("RGB", (2 * size, size))
    picture.paste(_view(solid, kept, levels, size), (0, 0))
    kept[tuple(slice(int(0.45 * n), None) for n in solid.shape)] = False
    picture.paste(_view(solid, kept, levels, size), (size, 0))
    return picture if levels is None else _with_legend(picture, largest, label)


def save_picture(
    path: PathLike, field: Field, size: int = 560, *, colour: Field | None = None, label: str = ""
) -> None:
    """Write the picture of :func:`render`, in the format that the path's extension selects.

    Args:
        path: the image file, such as ``cell.png``. The other arguments are those of :func:`render`.
    """
    picture = render(field, size, colour=colour, label=label)
    with replacing(path) as aside:
        picture.save(aside)


def palette() -> Array:
    """``[level, 3]``: the colours of the levels from 0 to ``LEVELS - 1``."""
    from matplotlib import colormaps

    return colormaps["turbo"](np.linspace(0.06, 0.97, LEVELS), bytes=True)[:, :3]


def levels_of(colour: Field, solid: Tensor, max_voxels: int) -> tuple[Array, float]:
    """Each voxel's level, and the value of the highest. A downsampled block shows its peak."""
    values = arguments.as_field(colour, "colour").detach().to(solid.device)
    if values.shape != solid.shape:
        raise ValueError(
            f"colour must have the cell's shape, {tuple(solid.shape)}, not {tuple(values.shape)}; "
            "of a stress, pass its von_mises or one component's magnitude"
        )
    arguments.check_values(values, "colour", "pass its magnitude")
    values = values * solid
    if (factor := -(-max(solid.shape) // max_voxels)) > 1:
        pool = torch.nn.functional.max_pool2d
        values = torch.cat(
            [pool(x.amax(0)[None], factor, ceil_mode=True) for x in values.split(factor)]
        )
    largest = values.max().item()
    return (values / (largest or 1) * (LEVELS - 1)).round().byte().cpu().numpy(), largest


def _with_legend(picture: Image, largest: float, label: str) -> Image:
    from PIL import Image, ImageDraw

    (width, height), line = picture.size, max(10, picture.height // 26)
    page = Image.new("RGB", (width, height + 3 * line), "white")
    page.paste(picture)
    bar = Image.fromarray(palette()[None]).resize((width // 2, line))
    page.paste(bar, (width // 4, height))
    draw, middle = ImageDraw.Draw(page), height + line // 2
    for place, text, anchor in (
        ((width // 4 - line // 2, middle), "0", "rm"),
        ((3 * width // 4 + line // 2, middle), f"{largest:.3g}", "lm"),
        ((width // 2, height + 2 * line), " ".join(str(label).split()), "mm"),
    ):
        draw.text(place, text, "#1d2530", anchor=anchor, font_size=line)
    return page


def downsampled(solid: Tensor, max_voxels: int) -> Tensor:
    """The booleans ``solid``, averaged over blocks to at most ``max_voxels`` per edge."""
    factor = -(-max(solid.shape) // max_voxels)
    if factor == 1:
        return solid
    pool = torch.nn.functional.avg_pool2d
    planes = (layer.float().mean(0)[None] for layer in solid.split(factor))
    return torch.cat([pool(plane, factor, ceil_mode=True) > 0.4 for plane in planes])


def _blurred(values: Array, reach: int) -> Array:
    """A periodic tent filter: a box forwards, then a box backwards, along each axis."""
    for axis, sign in itertools.product(range(3), (1, -1)):
        shifted = (np.roll(values, sign * shift, axis) for shift in range(1, reach + 1))
        values = sum(shifted, values) / np.float32(reach + 1)
    return values


def _next_along(mask: Mask, axis: int) -> Mask:
    """The value of each voxel's next neighbour along ``axis``; False beyond the cell."""
    return np.delete(np.insert(mask, mask.shape[axis], False, axis), 0, axis)


def _faces(solid: Mask, kept: Mask, levels: Array | None) -> tuple[Array, ...]:
    """The corners ``[face, 4, 3]``, colours and depths of the faces that point towards the eye.

    ``kept`` is the part of the cell that is not cut away. Normals come from the blurred solid,
    which hides the voxels' steps, and faces in narrow places are darkened.
    """
    shown = solid & kept
    gradient: Any = np.gradient(np.pad(_blurred(solid.astype(np.float32), 2), 1, mode="wrap"))
    margin = max(2, max(solid.shape) // 8)
    occlusion = _blurred(np.pad(shown, margin).astype(np.float32), margin)
    corners, colours, depths = [], [], []
    for axis, (out, side, up) in enumerate(np.roll(np.eye(3), -k, 0) for k in range(3)):
        voxels = np.argwhere(shown & ~_next_along(shown, axis))
        section = ~_next_along(kept, axis)[tuple(voxels.T)]
        normals = 0.02 * out - np.stack([each[tuple(voxels.T + 1)] for each in gradient], 1)
        normals[section] = out
        light = (normals @ _TO_LIGHT / np.linalg.norm(normals, axis=1).clip(1e-9)).clip(0)
        openness = (1.25 - 1.2 * occlusion[tuple(voxels.T + margin)]).clip(0.3, 1)
        base = np.where(section[:, None], _SECTION, _SURFACE * openness[:, None])
        if levels is not None:
            base = palette()[levels[tuple(voxels.T)]] * np.where(section, 1, openness**0.5)[:, None]
        corners.append(voxels[:, None] + out + np.array([0 * up, side, side + up, up]))
        colours.append(base * (0.5 + 0.58 * light[:, None]))
        depths.append(voxels @ _TO_EYE)
    return np.concatenate(corners), np.concatenate(colours), np.concatenate(depths)


def _view(solid: Mask, kept: Mask, levels: Array | None, size: int) -> Image:
    from PIL import Image, ImageDraw

    pixels, extent = _OVERSAMPLING * size, np.array(solid.shape)
    right = np.cross([0, 0, 1], _TO_EYE)
    down = np.cross(right, _TO_EYE)
    screen = np.stack([axis / np.linalg.norm(axis) for axis in (right, down)], 1)
    screen *= 0.94 * pixels / (extent @ np.abs(screen)).max()
    corners, colours, depths = _faces(solid, kept, levels)
    order = depths.argsort(kind="stable")  # the painter's algorithm: far voxels first
    polygons = ((corners[order] - extent / 2) @ screen + pixels / 2).reshape(-1, 8).tolist()
    image = Image.new("RGB", (pixels, pixels), "white")
    draw = ImageDraw.Draw(image)
    fills = colours[order].clip(0, 255).astype(int).tolist()
    for polygon, fill in zip(polygons, fills, strict=True):
        draw.polygon(polygon, fill=tuple(fill))
    return image.resize((size, size), Image.Resampling.LANCZOS)
