"""From a ranking of the voxels to a solid that can be manufactured.

Such a solid has no loose pieces and no corner contacts. Those are voxels that touch only along an
edge or at a point: the finite elements pass force there, and a real part would not.

Fields here have one value for each orbit, unless they are called ``reduced``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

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


def densest(domain: DesignDomain, density: Tensor, voxels: int) -> Tensor:
    """The passive solid plus the densest free orbits, with at most ``voxels`` voxels in all."""
    order, solid = Ranking(domain.cell, density, domain.free), domain.kept_solid.clone()
    solid[order.leading(voxels - domain.cell.count(solid))] = True
    return solid


def repaired(
    domain: DesignDomain, base: Tensor, order: Ranking, count: int, priority: Tensor, gaps: Tensor
) -> Tensor | None:
    """``base`` plus up to ``count`` voxels from ``order``, repaired and within the volume.

    The repair fills the void of highest ``priority`` at each corner contact, and those of ``gaps``
    that lie between two pieces. It then removes loose pieces. If the solid is now too large, the
    repair is repeated with fewer voxels from ``order``. The result is None if none are left.
    """
    cell, left_out = domain.cell, 0
    reduced_priority = cell.spread(priority.where(domain.free, -math.inf))
    while True:
        solid = base.clone()
        solid[order.leading(count - left_out)] = True
        reduced = _without_corner_contacts(cell, cell.spread(solid), reduced_priority)
        found = pieces(cell, reduced)
        if len(found.sizes) > 1:
            labels = torch.from_numpy(found.labels).to(reduced.device)
            between = _with_halo(cell, _corner_contacts.between_pieces, labels)
            bridged = reduced | (between & cell.spread(gaps & domain.free))
            reduced = _without_corner_contacts(cell, bridged, reduced_priority)
            found = pieces(cell, reduced)
        solid = cell.pick(_without_loose_pieces(domain, reduced, found)) | domain.kept_solid
        if (excess := cell.count(solid) - domain.budget()) <= 0:
            return solid
        if left_out >= count:
            return None
        left_out += max(excess, left_out // 4)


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
