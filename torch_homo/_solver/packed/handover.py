"""Noticing that a cell converges slowly on the whole grid, and is better solved packed."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array
from ..stopping import Monitor
from ..symmetry.reduction import Reduction
from . import costs
from .solver import bytes_of, systems_of

#: The steps that a forecast needs.
_FIRST_LOOK = 3
#: A cell that is forecast to take no more steps than this in all stays on the grid.
_EASY_STEPS = 14
#: CG slows down as it reaches the softer modes, so a forecast is about this much too short.
_OPTIMISM = 3.5
#: From this step of a cold solve on, a cell that heads for more than ``_MOST_STEPS`` is handed over
#: even if that seems to be ``_CAUTION`` times the work. The packed solve's time is nearly certain,
#: and that on the grid has no bound.
_LATE, _MOST_STEPS, _CAUTION = 7, 19, 4


class Handover:
    """Watches the cells of a batch. ``inverse_diagonal`` shows their nodes, once it is filled.

    Attributes:
        hard: for each cell, whether it is left to the packed solver.
    """

    def __init__(self, reduction: Reduction, inverse_diagonal: Tensor) -> None:
        self._reduction, self._inverse_diagonal = reduction, inverse_diagonal
        self.hard = np.zeros(len(inverse_diagonal), bool)
        self._too_large = np.zeros_like(self.hard)
        self._nodes: dict[int, Array] = {}

    def watch(self, group: slice, monitor: Monitor, warm: bool) -> None:
        """Look at a group after a step, and stop its hard cells."""
        if (taken := monitor.effective_steps) >= _FIRST_LOOK and monitor.active.any():
            forecast = monitor.steps_to_go().max(1)
            to_go = _OPTIMISM * np.maximum(forecast, taken / 2 - _EASY_STEPS / 2)
            slow = (taken + forecast > _EASY_STEPS) & (forecast > 2)
            if taken >= _LATE and not warm:
                slow |= (late := (taken + to_go > _MOST_STEPS) & (forecast > 2))
                to_go *= np.where(late, _CAUTION, 1)
            if monitor.criteria.tol is not None:
                # A residual may rise for some steps and then fall fast, so its forecast is poor.
                to_go = np.minimum(to_go, 2 * taken)
            if (slow := slow & ~self._too_large[group]).any():
                self._weigh(group, slow, to_go)
        monitor.active &= ~self.hard[group, None]

    def _weigh(self, group: slice, slow: Array, to_go: Array) -> None:
        """Hand over those of the ``slow`` cells for which that is less work, if they fit."""
        reduction, inverse = self._reduction, self._inverse_diagonal[group]
        domain, systems = reduction.domain, systems_of(reduction, inverse.dtype, inverse.device)
        if group.start not in self._nodes:
            counts = torch.count_nonzero(inverse[:, domain.nodes], (1, 2, 3))
            self._nodes[group.start] = domain.stack(counts).cpu().numpy().sum(0)
        nodes = self._nodes[group.start]
        # Ranks share the work on the grid, and so do the cells of a group on a GPU.
        sharing = domain.parts * (1 if inverse.device.type == "cpu" else len(inverse))
        voxels = math.prod(reduction.grid.shape) / sharing
        step = costs.grid_step(voxels, len(reduction.solved), len(inverse))
        for cell in np.flatnonzero(slow):
            if to_go[cell] * step <= costs.packed_solve(nodes[cell], systems.size):
                continue
            try:
                domain.require(bytes_of(systems, nodes[cell]), inverse.device, "", "")
                self.hard[group][cell] = True
            except MemoryError:
                self._too_large[group][cell] = True
