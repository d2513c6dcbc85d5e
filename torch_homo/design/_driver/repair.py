"""From a ranking of the voxels to a solid that can be manufactured.

Such a solid has no loose pieces and no corner contacts. Those are voxels that touch only along an
edge or at a point: the finite elements pass force there, and a real part would not.

Fields here have one value for each orbit, unless they are called ``reduced``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.boundaries import MIRROR
from ..._solver.symmetry import orbits
from ...geometry import _corner_contacts
from ...geometry._orbits import Orbits
from ...geometry.connectivity import Components, connected_components
from .._ranking import Ranking
from .domain import DesignDomain

#: Loose pieces are removed only if they make up at most this fraction of the solid.
_MOST_REMOVED = 0.3
#: A solid is drained at most this many times.
_TURNS = 6


def densest(domain: DesignDomain, density: Tensor, voxels: int) -> Tensor:
    """The passive solid plus the densest free orbits, with at most ``voxels`` voxels in all."""
    order, solid = Ranking(domain.cell, density, domain.free), domain.kept_solid.clone()
    solid[order.leading(voxels - domain.cell.count(solid))] = True
    return solid


class Repaired(NamedTuple):
    """A binary design, and the channels that keep it drained if it has to be."""

    solid: Tensor
    channels: Tensor | None


def fillable(domain: DesignDomain, channels: Tensor | None) -> Tensor:
    """The orbits that a binary design may make solid."""
    return domain.free if channels is None else domain.free & ~channels


def repaired(
    domain: DesignDomain, base: Repaired, order: Ranking, count: int, priority: Tensor, gaps: Tensor
) -> Repaired | None:
    """``base`` plus up to ``count`` voxels from ``order``, repaired and within the volume.

    If the repaired solid is too large, the repair is repeated with fewer voxels from ``order``. The
    result is None if none are left.
    """
    cell, left_out = domain.cell, 0
    while True:
        solid, channels = base.solid.clone(), base.channels
        solid[order.leading(count - left_out)] = True
        solid = _joined(domain, solid, priority, gaps, fillable(domain, channels))
        # Each of the two repairs may undo the other, so they take turns. The drain has the last.
        for turn in range(_TURNS):
            if domain.drain is None or domain.drain.is_drained(solid):
                break
            solid, more = domain.drain.opened(solid)
            channels = more if channels is None else channels | more
            if turn < _TURNS - 2:
                solid = _joined(domain, solid, priority, gaps, fillable(domain, channels))
        if (excess := cell.count(solid) - domain.budget()) <= 0:
            return Repaired(solid, channels)
        if left_out >= count:
            return None
        left_out += max(excess, left_out // 4)


def _joined(
    domain: DesignDomain, solid: Tensor, priority: Tensor, gaps: Tensor, free: Tensor
) -> Tensor:
    """Fill the void of highest ``priority`` at each corner contact, and then remove loose pieces.

    Those of ``gaps`` that lie between two pieces are filled too. Only ``free`` orbits are filled.
    """
    cell = domain.cell
    reduced_priority = cell.spread(priority.where(free, -math.inf))
    reduced = _without_corner_contacts(cell, cell.spread(solid), reduced_priority)
    found = pieces(cell, reduced)
    if len(found.sizes) > 1:
        labels = torch.from_numpy(found.labels).to(reduced.device)
        between = _with_halo(cell, _corner_contacts.between_pieces, labels)
        bridged = reduced | (between & cell.spread(gaps & free))
        reduced = _without_corner_contacts(cell, bridged, reduced_priority)
        found = pieces(cell, reduced)
    return cell.pick(_without_loose_pieces(domain, reduced, found)) | domain.kept_solid


def pieces(cell: Orbits, reduced: Tensor) -> Components:
    """The face-connected pieces of a solid."""
    mirrored = orbits.has_mirrors(cell.symmetry)
    return connected_components(reduced.cpu().numpy(), mirrored, cell.slabs)


def is_one_piece(domain: DesignDomain, reduced: Tensor) -> bool:
    """Whether the solid is a single piece that spans the cell along all three axes."""
    found = pieces(domain.cell, reduced)
    return len(found.sizes) == 1 and bool(found.spans.all())


def in_corner_contact(cell: Orbits, reduced: Tensor) -> Tensor:
    """The voxels of a solid that have a corner contact."""
    return _with_halo(cell, _corner_contacts.in_contact, reduced)


def _without_loose_pieces(domain: DesignDomain, reduced: Tensor, found: Components) -> Tensor:
    """Keep the pieces that span the cell, or only the largest if one piece is required."""
    kept, spanning_sizes = found.spans.any(1), found.sizes * found.spans.all(1)
    if domain.formulation.one_piece and spanning_sizes.any():
        kept = spanning_sizes == spanning_sizes.max()
    if kept.all() or found.sizes[kept].sum() < (1 - _MOST_REMOVED) * found.sizes.sum():
        return reduced
    return torch.from_numpy(np.append(False, kept)[found.labels]).to(reduced.device)


def _without_corner_contacts(cell: Orbits, reduced: Tensor, reduced_priority: Tensor) -> Tensor:
    rule = _corner_contacts.at_corner_contacts
    while cell.anywhere(added := _with_halo(cell, rule, reduced, reduced_priority)):
        reduced = reduced | added
    return reduced


def _with_halo(cell: Orbits, rule: Callable[..., Tensor], *reduced: Tensor) -> Tensor:
    """Apply a rule that reads each voxel's neighbours, to fields padded by one plane along x.

    The padding is what lies there in the whole cell, so the rule need not know where a field ends.
    """
    padded = (cell.slabs.padded(field, 1, cell.boundary[0]) for field in reduced)
    return rule(*padded, (MIRROR, *cell.boundary[1:]))[1:-1]
