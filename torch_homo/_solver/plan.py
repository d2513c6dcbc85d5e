"""How a solve is laid out in memory, how much it needs, and which plan fits."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend import brick
from .._core import memory
from .energy import Displacements
from .multigrid.cycle import Multigrid
from .multigrid.scheme import Scheme
from .options import OFFLOADS, Offload, Solver
from .packed.solver import bytes_of, systems_of
from .packed.storage import PackedDisplacements, solid_nodes
from .paper.scheme import PaperScheme, uses_paper
from .symmetry.reduction import Reduction
from .vectors import BY_OFFLOAD, Vectors

#: The most nodes in the systems that are solved together. Larger groups share the cost of Python
#: and of kernel launches, and fill the SIMD lanes. Smaller ones need less memory, so on a CPU
#: the group may have only ``_GROUP_NODES_PER_CELL`` for each cell of the batch.
_GROUP_NODES_ON_CPU, _GROUP_NODES_PER_CELL, _GROUP_NODES_ELSEWHERE = 1_600_000, 420_000, 8_000_000
#: For C and its gradient, offloaded displacements are copied to the device in this many chunks.
_CHUNKS = 64
#: Cells are packed from the start if at most this share of their nodes touches the solid, for each
#: system that is solved. A packed solve costs nearly the same for one system as for six.
_PACKED_SHARE = 0.03
#: Below this many voxels, the fixed cost of packing outweighs what it saves.
_PACKED_VOXELS = 48**3
#: That share is estimated from this many nodes, which is right to about 0.005.
_SAMPLE = 4096


@dataclass(frozen=True)
class Plan:
    """A way to solve ``cells`` cells. If ``packed``, only their solid is ever stored."""

    reduction: Reduction
    cells: int
    dtype: torch.dtype
    device: torch.device
    options: Solver
    offload: Offload
    packed: bool = False

    @functools.cached_property
    def scheme(self) -> Scheme:
        """The levels of the preconditioner."""
        reduction, kind = self.reduction, PaperScheme if uses_paper(self.options) else Scheme
        whole = kind(reduction.grid, reduction.medium.comparison, self.options)
        return reduction.domain.distribute(whole)

    @property
    def home(self) -> torch.device:
        """Where the displacements are kept."""
        return self.device if self.offload == "none" else memory.HOST

    @property
    def chunk(self) -> int | None:
        """How many planes of offloaded or packed displacements are laid out at once."""
        planes = self.reduction.domain.stored.shape[0]
        return None if self.offload == "none" and not self.packed else math.ceil(planes / _CHUNKS)

    @functools.cached_property
    def systems(self) -> tuple[int, int]:
        """How many cells, and how many of their load cases, are solved together."""
        reduction = self.reduction
        on_cpu = min(_GROUP_NODES_ON_CPU, _GROUP_NODES_PER_CELL * self.cells)
        budget = on_cpu if self.device.type == "cpu" else _GROUP_NODES_ELSEWHERE
        room = budget * reduction.domain.parts // math.prod(reduction.grid.nodes)
        room, cases = max(1, room * (self.offload == "none")), len(reduction.solved)
        together = max(
            n for n in range(1, min(room, reduction.law.most_cases) + 1) if cases % n == 0
        )
        groups = math.ceil(self.cells / max(1, room // cases))
        return math.ceil(self.cells / groups), together

    def allocate(self, cells: int, like: Tensor) -> tuple[Vectors, Multigrid]:
        """CG's vectors and the preconditioner, for a group of this many cells."""
        reduction, systems = self.reduction, (cells, self.systems[1])
        vectors = BY_OFFLOAD[self.offload](reduction.domain, reduction.medium, systems, like)
        return vectors, self.scheme.multigrid(systems, like)

    def displacements(self, u: Tensor, inverse_diagonal: Tensor) -> Displacements:
        """The stored load cases ``u``, for their energies and sensitivities."""
        reduction = self.reduction
        stored = u, reduction.domain, reduction.cases, reduction.medium, self.chunk
        if self.packed:
            return PackedDisplacements(*stored, [solid_nodes(each) for each in inverse_diagonal])
        return Displacements(*stored)

    @property
    def solution_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.reduction.displacement_shape(self.cells))

    @property
    def transient_bytes(self) -> int:
        """What each solve allocates anew. The gradient later takes the scaled field's place."""
        reduction, domain = self.reduction, self.reduction.domain
        grid, fields = domain.stored, len(reduction.medium.table)
        planes = domain.buffer_planes * self._vector_bytes
        planes += 0 if self.chunk is None else self.solution_bytes * (self.chunk + 1)
        values = (fields + reduction.scratch_fields) * math.prod(grid.shape) + math.prod(grid.nodes)
        if reduction.whole and reduction.symmetry is not None:
            # The check of the symmetry, and the gradient, work on images of the whole field.
            values += fields * (2 * math.prod(reduction.shape) // domain.parts)
        return planes // grid.nodes[0] + self.cells * self.dtype.itemsize * values

    @property
    def device_bytes(self) -> int:
        """The peak on the device during a cold solve and its gradient, besides the field itself."""
        vectors = BY_OFFLOAD[self.offload].on_device * self._vector_bytes
        group, cells = vectors + self.scheme.bytes(self.systems, self.dtype), self.systems[0]
        last_group = group * (self.cells % cells) // cells  # a smaller one has its own workspace
        solution = self.solution_bytes * (self.offload == "none")
        return group + last_group + solution + self.transient_bytes

    def packed_bytes(self, solid: float) -> int:
        """:attr:`device_bytes` of a packed plan, for cells with this :func:`sparse_share`."""
        systems = systems_of(self.reduction, self.dtype, self.device)
        solving = bytes_of(systems, solid * math.prod(self.reduction.grid.nodes))
        solved = 2 * solid * self.solution_bytes * (self.cells > 1)  # they are stacked at the end
        return int(solving + solved) + self.transient_bytes

    @property
    def host_bytes(self) -> int:
        """What is offloaded to host memory."""
        vectors = BY_OFFLOAD[self.offload].on_host * self._vector_bytes
        return vectors + self.solution_bytes * (self.offload != "none")

    @property
    def _vector_bytes(self) -> int:
        nodes = math.prod(self.reduction.domain.stored.nodes)
        return 3 * self.dtype.itemsize * math.prod(self.systems) * nodes


def sparse_share(reduction: Reduction, field: Tensor, cells: int, options: Solver) -> float | None:
    """The share of nodes that touch the solid in the fullest cell, if so few that packing pays."""
    if not reduction.whole or reduction.domain.parts > 1 or uses_paper(options):
        return None
    if math.prod(reduction.grid.shape) < _PACKED_VOXELS or options.offload not in ("auto", "none"):
        return None
    x, y, z = _sample(reduction.shape, field.device)
    sample = field.detach()[..., x, y, z].reshape(cells, -1, _SAMPLE)
    share = int((sample != 0).any(1).sum(1).max()) / _SAMPLE
    return share if share <= _PACKED_SHARE * min(len(reduction.components), 6) else None


@functools.lru_cache(maxsize=16)
def _sample(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, ...]:
    """``[8, node]`` for each axis: the voxels around some fixed, random nodes."""
    nodes = np.random.default_rng(0).integers(shape, size=(_SAMPLE, 3))
    voxels = (nodes + np.array(brick.CORNERS)[:, None]) % shape
    with torch.inference_mode(False):
        return torch.from_numpy(voxels).to(device, non_blocking=True).unbind(2)


def choose_plan(
    reduction: Reduction, cells: int, dtype: torch.dtype, device: torch.device, options: Solver,
    what: str, extra_bytes: int = 0, solid: float | None = None,
) -> Plan:  # fmt: skip
    """The fastest plan that leaves ``extra_bytes`` free on the device; MemoryError if none does.

    ``solid`` is the :func:`sparse_share`.
    """
    domain, remedy = reduction.domain, "use a coarser grid, a smaller batch, float32 or a symmetry"
    if solid is not None:
        plan = Plan(reduction, cells, dtype, device, options, "none", packed=True)
        needed = plan.packed_bytes(solid) + extra_bytes
        leanest = dataclasses.replace(plan, packed=False).device_bytes + extra_bytes > needed
        if memory.fits(needed, device) or (leanest and device == memory.HOST):
            domain.require(needed, device, what, remedy)
            return plan
    offloads: tuple[Offload, ...] = OFFLOADS if device != memory.HOST else ("none",)
    for offload in offloads if options.offload == "auto" else (options.offload,):
        plan = Plan(reduction, cells, dtype, device, options, offload)
        needed = plan.device_bytes + extra_bytes
        if not domain.any(not memory.fits(needed, device)):
            break
    domain.require(needed + plan.host_bytes * (device == memory.HOST), device, what, remedy)
    domain.require(plan.host_bytes, memory.HOST, what, remedy)
    return plan
