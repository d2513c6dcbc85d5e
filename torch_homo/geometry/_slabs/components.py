"""Finds the connected components of a cell that is cut into slabs."""

from __future__ import annotations

import numpy as np
import torch

from ..._distributed.ranks import Ranks
from ..._distributed.slabs import Slabs
from .._components import Components, label_box, links_between, merge_labels, periodic_links
from .._types import Integers, Mask


def find_components(mask: Mask, mirrored: bool, slabs: Slabs) -> Components:
    """Label this rank's slab, and merge the labels of all ranks.

    The result's ``labels`` cover this slab only. Its other entries describe the whole cell.
    """
    ranks, is_last = slabs.ranks, slabs.stop == slabs.planes
    labels, table = label_box(mask)
    np.add(labels, sum(ranks.all_gather(len(table))[: ranks.rank]), out=labels, where=mask)
    # Only the outer x faces of the first and the last slab are faces of the cell.
    table[:, 1] *= slabs.first == 0
    table[:, 4] *= is_last
    links = periodic_links(labels, () if mirrored else (1, 2))
    next_plane = slabs.fetch(torch.from_numpy(labels), [slabs.stop % slabs.planes])[0].numpy()
    if not (is_last and mirrored):
        links = np.vstack([links, links_between(labels[-1], next_plane, np.array([is_last, 0, 0]))])
    return merge_labels(labels, _gathered(ranks, table), _gathered(ranks, links), mirrored)


def _gathered(ranks: Ranks, rows: Integers) -> Integers:
    """The rows of all ranks, in the order of the ranks."""
    shapes = [(length, rows.shape[1]) for length in ranks.all_gather(len(rows))]
    return torch.cat(ranks.all_to_all([torch.from_numpy(rows)] * ranks.size, shapes)).numpy()
