"""The reduced problem of a cell that is cut into slabs, where a mirror image is another rank's."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields

from torch import Tensor

from ..._backend import stencil
from ..._distributed.ranks import Ranks
from ..._distributed.slabs import Slabs
from ..domain import VECTOR
from ..symmetry import orbits
from ..symmetry.reduction import Reduction
from .subdomain import Subdomain


@dataclass(frozen=True, kw_only=True)
class SlabReduction(Reduction):
    """Every field is this rank's slab, as :meth:`Slabs.deal` gives it. Matrices are the cell's."""

    ranks: Ranks

    @functools.cached_property
    def domain(self) -> Subdomain:
        return Subdomain(self.grid, self.ranks)

    @functools.cached_property
    def undivided(self) -> Reduction:
        return Reduction(*(getattr(self, field.name) for field in fields(Reduction)))

    @functools.cached_property
    def slabs(self) -> Slabs:
        """The slabs of the whole cell."""
        return Slabs.deal(self.shape[0], self.ranks)

    @property
    def scratch_fields(self) -> int:
        """Redistributing a slab, averaging it along y and z, and rotating it each take a copy."""
        return super().scratch_fields + len(self.medium.table) + 3 * self.cubic

    def reduce(self, field: Tensor) -> Tensor:
        if not orbits.has_mirrors(self.symmetry):
            return field
        _, y, z = self.grid.shape
        return self.slabs.take(field[..., :y, :z], self.domain.slabs.spans)

    def unfold(self, field: Tensor, signs: Sequence[int] = (1, 1, 1)) -> Tensor:
        half, n = self.domain.slabs, self.shape[0]
        if half.planes < n:
            field = half.take(field, [[min(i, n - 1 - i) for i in s] for s in self.slabs.spans])
            if signs[0] < 0:
                field[..., max(0, half.planes - self.slabs.first) :, :, :].neg_()
        return orbits.unfold(field, (self.slabs.count, *self.shape[1:]), signs)

    def images(self, field: Tensor) -> orbits.Images:
        if orbits.has_mirrors(self.symmetry):
            half, last = self.domain.slabs.spans, self.shape[0] - 1
            image = self.slabs.take(field, [[last - i for i in span] for span in half])
            field = self.slabs.take(field, half)
            yield "the mirror normal to x", field, image
        yield from orbits.images(field, self.symmetry, "yz", self.domain.exchanged)

    def unfold_nodes(self, u: Tensor, case: int, axes: Sequence[int] = (1, 2)) -> Tensor:
        """On the planes of nodes around this rank's slab, which are one more than its elements."""
        n, stored, slabs = self.shape[0], self.grid.nodes[0], self.slabs
        wanted = [[i if i < stored else n - i for i in (*s, s.stop % n)] for s in slabs.spans]
        u = self.domain.node_slabs.take(u[:, :, self.domain.nodes], wanted, VECTOR)
        images = slice(max(0, stored - slabs.first), n - slabs.first)
        u[:, :, images] *= stencil.parities(u, [case], 0)
        return super().unfold_nodes(u, case, axes)
