"""Which of the 8 voxels around a node are joined there through their faces.

Bit k of a node's *code* says whether one of these voxels is solid. Voxels k and l share a face if
their numbers differ in one bit. Voxels of different groups touch only at a bare edge or corner.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray


@functools.cache
def corner_groups() -> NDArray[np.int8]:
    """``[code, voxel]``: the group of each solid voxel, counted from 0, and -1 for the void."""
    groups = np.full((256, 8), -1, np.int8)
    for code, row in enumerate(groups):
        for first in range(8):
            group, waiting = row.max() + 1, [first]
            while waiting:
                if code >> (voxel := waiting.pop()) & 1 and row[voxel] < 0:
                    row[voxel] = group
                    waiting += [voxel ^ bit for bit in (1, 2, 4)]
    return groups
