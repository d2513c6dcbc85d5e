"""An independent check that a ball can drain a cell, by SciPy on a block of cells."""

import itertools

import numpy as np
from scipy import ndimage


def _spanning(mask):
    """The part of a periodic mask that is joined to one of its own images in a block of 3³."""
    labels, (x, y, z) = ndimage.label(np.tile(mask, (3, 3, 3)))[0], mask.shape
    cells = [labels[i * x :, j * y :, k * z :][:x, :y, :z] for i, j, k in np.ndindex(3, 3, 3)]
    middle = cells.pop(13)
    joined = np.concatenate([np.unique(middle[middle == other]) for other in cells])
    # A path may leave the block, so the verdict of any image of a piece holds for all of them.
    found = np.isin(middle, joined) & mask
    for other in cells:
        found |= np.isin(other, np.unique(other[found])) & mask
    return found


def faults(solid, diameter):
    """Why a ball that moves along the voxels' edges cannot reach every pore; empty if it can."""
    solid, margin = np.asarray(solid), int(diameter) + 1
    corners = np.any([np.roll(solid, c, (0, 1, 2)) for c in itertools.product((0, 1), repeat=3)], 0)
    distances = ndimage.distance_transform_edt(np.pad(~corners, margin, "wrap"))
    centres = distances[(slice(margin, -margin),) * 3] >= diameter / 2
    found = [] if centres.any() else ["the ball fits nowhere"]
    found += ["a pore is closed to the ball"] * bool((centres & ~_spanning(centres)).any())
    return found + ["a cavity is closed"] * bool((~solid & ~_spanning(~solid)).any())
