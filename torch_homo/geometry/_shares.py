"""What the solid's shares of the voxels tell about a geometry, besides its stiffness.

Fields are the reduced cell ``[x, y, z]``, which is periodic or else ``mirrored``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from torch import Tensor

#: A voxel with more solid than this counts as full. So a hairline between two bodies is no gap.
_FULL = 0.98


def unresolved(shares: Tensor, mirrored: bool) -> tuple[float, float]:
    """The share of the solid in members that fill no voxel, and in gaps that empty none.

    The solver takes the first for a soft solid, and joins the two sides of the second.
    """
    if not (total := float(shares.sum())):
        return 0.0, 0.0
    thin = shares[~_near(shares > 0.9, mirrored) & (shares > 0)].sum()
    bridged = (~_near(shares == 0, mirrored) & (shares < _FULL)).count_nonzero()
    return float(thin) / total, float(bridged) / total


def missed(
    shares: Tensor, shape: Sequence[int], mirrored: bool, points: Tensor, inside: Tensor
) -> float:
    """The share of the points ``[3, point]`` whose being ``inside`` no voxel near them shows."""
    places = (points.minimum(1 - points) if mirrored else points) * points.new_tensor(shape)[
        :, None
    ]
    x, y, z = (at.long().clamp(max=n - 1) for at, n in zip(places, shares.shape, strict=True))
    solid, void = (_near(mask, mirrored)[x, y, z] for mask in (shares > 0, shares < 1))
    return 1 - int(solid.where(inside, void).sum()) / len(inside)


def _near(mask: Tensor, mirrored: bool) -> Tensor:
    """The voxels that are in the mask, or share a corner with one that is."""
    for axis, n in enumerate(mask.shape):
        grown = mask.clone()
        pairs = [(0, 1, n - 1), (1, 0, n - 1)] + [(0, n - 1, 1), (n - 1, 0, 1)] * (not mirrored)
        for target, source, length in pairs:
            grown.narrow(axis, target, length).logical_or_(mask.narrow(axis, source, length))
        mask = grown
    return mask


def is_seam(changes: Sequence[float]) -> bool:
    """Whether a cell's opposite faces, listed first, differ far more than other neighbours."""
    return len(changes) > 2 and bool(changes[0] > 2 * max(changes[1:]))


def notes_on_faces(shares: Tensor, mirrored: bool) -> Iterator[str]:
    """Notes on signs that the box is not the solid's period."""
    seams, tips = [], []
    for axis, name in enumerate("xyz"):
        planes, dims = shares.movedim(axis, 0), (1, 2)
        areas = planes.sum(dims)
        if not mirrored:
            changes = [float((planes[n] - planes[n - 1]).abs_().sum()) for n in range(len(planes))]
            seams += [name] * is_seam(changes) * (changes[0] > 0.05 * float(areas[0] + areas[-1]))
        if 0 < areas[0] < 0.15 * areas[1 : len(areas) // (4 if mirrored else 8) + 2].max():
            tips.append(name)
    if seams:
        yield f"opposite faces do not match along {', '.join(seams)}; is the cell one whole period?"
    if tips:
        yield (
            f"the solid barely reaches the faces along {', '.join(tips)}; if its struts stick out "
            "of the true cell, give that as bounds="
        )
