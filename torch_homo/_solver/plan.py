"""How much memory a solve needs, and which plan fits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .._core import memory
from .grid import Grid
from .iterate import HOST
from .multigrid.hierarchy import hierarchy_bytes
from .options import OFFLOADS, Offload, Solver
from .symmetry.reduction import Reduction

#: Nodes in the systems that are solved together. More share the cost of Python and of launches;
#: fewer stay in a CPU's cache, and leave fewer finished systems waiting for a slow one.
_GROUP_NODES = {"cpu": 300_000}
_GROUP_NODES_ELSEWHERE = 8_000_000
#: Offloaded displacements visit the device in this many slabs, for C and for its gradient.
_SLABS = 64
#: The planes of a vector that are on their way to and from other ranks, at most.
_MESSAGE_PLANES = 9


@dataclass(frozen=True)
class Plan:
    """A way to solve ``cells`` cells."""

    reduction: Reduction
    cells: int
    dtype: torch.dtype
    device: torch.device
    options: Solver
    offload: Offload

    @property
    def home(self) -> torch.device:
        """Where the displacements are kept."""
        return self.device if self.offload == "none" else HOST

    @property
    def slab(self) -> int | None:
        """How many planes of offloaded displacements visit the device at once."""
        return None if self.offload == "none" else math.ceil(self._stored.shape[0] / _SLABS)

    @property
    def systems(self) -> tuple[int, int]:
        """How many cells, and how many of their load cases, are solved together."""
        budget = _GROUP_NODES.get(self.device.type, _GROUP_NODES_ELSEWHERE) * (
            self.offload == "none"
        )
        nodes = math.prod(self.reduction.grid.nodes)  # of the whole cell, so that ranks agree
        systems, cases = (
            max(1, budget * self.reduction.ranks.size // nodes),
            len(self.reduction.solved),
        )
        if systems < cases:
            return 1, max(n for n in range(1, systems + 1) if cases % n == 0)
        return math.ceil(self.cells / math.ceil(self.cells / (systems // cases))), cases

    @property
    def solution_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.reduction.displacement_shape(self.cells))

    @property
    def passing_bytes(self) -> int:
        """What each solve allocates anew. The gradient later takes the scaled field's place."""
        grid, ranks = self._stored, self.reduction.ranks.size
        slab = 0 if self.slab is None else self.solution_bytes * (self.slab + 1) // grid.nodes[0]
        # A symmetry's check and its gradient work on images of the whole field.
        whole = (
            2
            * math.prod(self.reduction.shape)
            * (self.reduction.symmetry is not None and self.reduction.whole)
            // ranks
        )
        fields = len(self.reduction.medium.table)
        # Several fields are summed for the diagonal, and a heated cell has a load to form.
        sums = 3 * (fields > 1) + 9 * self.reduction.heated
        if ranks > 1:  # a slab is dealt anew, averaged along y and z, and turned, in copies
            sums += fields + 3 * self.reduction.cubic
            slab += _MESSAGE_PLANES * self._vector_bytes // grid.nodes[0]
        return slab + self.cells * self.dtype.itemsize * (
            (fields + sums) * math.prod(grid.shape) + math.prod(grid.nodes) + fields * whole
        )

    @property
    def device_bytes(self) -> int:
        """The peak on the device, of a cold solve and its gradient, besides the field itself."""
        vectors = {"none": 1, "solutions": 2, "directions": 0}[self.offload]
        grid, medium = self.reduction.grid, self.reduction.medium
        work = hierarchy_bytes(
            grid, medium, self.systems, self.dtype, self.options, self.reduction.ranks
        )
        kept = work + vectors * self._vector_bytes + self.solution_bytes * (self.offload == "none")
        return kept + self.passing_bytes

    @property
    def host_bytes(self) -> int:
        """What is offloaded."""
        return (
            0
            if self.offload == "none"
            else self.solution_bytes + self._vector_bytes * (self.offload == "directions")
        )

    @property
    def _vector_bytes(self) -> int:
        return 3 * self.dtype.itemsize * math.prod(self.systems) * math.prod(self._stored.nodes)

    @property
    def _stored(self) -> Grid:
        return self.reduction.part.stored


def choose(
    reduction: Reduction, cells: int, dtype: torch.dtype, device: torch.device, options: Solver,
    what: str, extra_bytes: int = 0,
) -> Plan:  # fmt: skip
    """The fastest plan that leaves ``extra_bytes`` on the device; MemoryError if none does."""
    offloads: tuple[Offload, ...] = OFFLOADS if device != HOST else ("none",)
    for offload in offloads if options.offload == "auto" else (options.offload,):
        plan = Plan(reduction, cells, dtype, device, options, offload)
        if not reduction.ranks.any(not memory.fits(plan.device_bytes + extra_bytes, device)):
            break
    remedy = "use a coarser grid, a smaller batch, float32 or a symmetry"
    needed = plan.device_bytes + extra_bytes + plan.host_bytes * (device == HOST)
    reduction.require(needed, device, what, remedy)
    reduction.require(plan.host_bytes, HOST, what, remedy)
    return plan
