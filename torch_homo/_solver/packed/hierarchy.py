"""The levels of one packed cell: how deep they go, and for how long they are kept."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..grid import Grid
from ..medium import Medium
from . import costs
from .levels import SOFT, BlockLevel, Level, MeshLevel
from .mesh import Mesh
from .sparse import Indices
from .systems import Systems

#: Coarse levels still serve a field whose every voxel is within this factor of theirs.
_DRIFT = 4.0
#: The same with a factor on the finest level. Applied twice, it must not overshoot twofold.
_DRIFT_OF_FACTOR = 1.9


class Hierarchy:
    """The mesh, and coarse levels down to the first that can be factored with ``most_work``.

    If a level is too large only because of soft material, its stiff nodes are factored, and the
    levels go on for the sake of the rest. ``scale`` is ``[field, element of the grid]``, and
    ``inverse_diagonal`` belongs to the ``nodes``. Both are on the host.

    Attributes:
        shift: that of the direct solve; see ``factor.py``.
        stale: whether the coarse levels are those of an earlier field.
    """

    def __init__(
        self, grid: Grid, medium: Medium, systems: Systems, nodes: Indices, scale: Tensor,
        inverse_diagonal: Tensor, shift: float,
    ) -> None:  # fmt: skip
        mesh = Mesh(grid, scale, nodes)
        self.fine, self.systems, self.shift = MeshLevel(mesh, medium, systems), systems, shift
        self.fine.fill(mesh.scale_of(scale), inverse_diagonal)
        self.most_work = costs.first_factor(len(nodes), systems.size)
        self.rebuild()

    def rebuild(self) -> None:
        """Build the coarse levels for the mesh's present field."""
        self.coarse: list[BlockLevel] = []
        self.fine.factor, self.fine.solved, self.stale = None, False, False
        self._built_for = self.fine.scale
        self._fewest_steps, self._extra_steps = np.inf, 0.0
        self.strengthen(self.most_work)

    def strengthen(self, most_work: float) -> bool:
        """Factor the finest level that this work allows. Says whether that is a new one."""
        self.most_work, stiffness = most_work, self.fine.stiffness
        seek_stiff = bool(stiffness.min() < SOFT * stiffness.max())
        level: Level = self.fine
        depth, changed = 0, False
        while not level.solved:
            # The cycle's double visits magnify the factor's answer, and so undo part of its shift.
            shift = self.shift * 5 ** max(0, depth - 2)
            if level.try_factor(most_work, False, shift):
                del self.coarse[depth:]
                return True
            if level.factor is None and seek_stiff:
                changed = level.try_factor(most_work, True, shift)
            elif changed:  # the finer level's factor takes its place
                level.factor = None
            seek_stiff &= level.factor is None
            if depth == len(self.coarse):
                if not level.places.axes_to_halve():
                    break
                self.coarse.append(level.coarser())
            level, depth = self.coarse[depth], depth + 1
        return changed

    def refill(self, nodes: Indices, scale: Tensor, inverse_diagonal: Tensor) -> bool:
        """Take another field and keep the coarse levels, if they still pay. Returns whether so."""
        fine, size = self.fine, self.systems.size
        wasted = self._extra_steps * costs.packed_step(fine.nodes, size)
        if wasted > costs.set_up(fine.nodes, size) or not np.array_equal(nodes, fine.mesh.nodes):
            return False
        fields, old = fine.mesh.scale_of(scale).to(self.systems.dtype), self._built_for
        new = fields[:, : old.shape[1]]  # those of the comparison medium
        drift = _DRIFT_OF_FACTOR if fine.factor else _DRIFT
        if torch.count_nonzero(fields) != torch.count_nonzero(scale):
            return False
        if not ((new <= drift * old) & (old <= drift * new)).all():
            return False
        fine.fill(fields, inverse_diagonal)
        self.stale = not torch.equal(new, old)
        return True

    def record(self, steps: int) -> None:
        """Note the steps of a solve. Those above the fewest so far are the price of staleness."""
        self._fewest_steps = min(self._fewest_steps, steps)
        self._extra_steps += (steps - self._fewest_steps) * self.stale
