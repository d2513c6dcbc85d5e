"""What :func:`optimize` returns, and its warning about unmet requirements."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .._distributed.dtensor import is_sharded
from .runs import Step


class DesignWarning(UserWarning):
    """A design does not meet one of its requirements, or its objective is NaN."""


@dataclass(frozen=True, eq=False)
class Design:
    """The result of :func:`optimize`. In a process group, ``density`` and ``solid`` are DTensors.

    Attributes:
        density: ``[x, y, z]``, the last grey density that was solved.
        solid: the binary design, as booleans. It fills at most the requested volume.
        C: the stiffness of ``solid``, with true void and solved to a tight tolerance.
        history: the objective at each step from the best start to this design.
        steps: the same steps, each with its volume, cost and stage.
        converged: whether the recipe ran to its own end, rather than to ``max_iterations``.
        notes: unmet requirements, and anything else to know before using ``C``.
        feasible: whether the volume, the constraints, the target and the feature size are met,
            and the objective is finite.
        origin: the name of the start that this design grew from.
        settings: the arguments of :func:`optimize` as JSON values, with the defaults filled in.
        conductivity: the 3 x 3 conductivity of ``solid``, if the physics includes conduction.
        smooth_C, smooth_conductivity: the same for the surface that ``save_mesh(..., smooth=True)``
            writes, from voxels two or three times finer. None if a note says that it is unchecked.
        smooth_strength: that surface's :func:`yield_strength` under each of the six stresses xx,
            yy, zz, yz, xz and xy alone, in the unit of ``yield_stress``.
    """

    density: Tensor = field(repr=False)
    solid: Tensor = field(repr=False)
    C: Tensor
    history: list[float] = field(repr=False)
    steps: list[Step] = field(repr=False)
    converged: bool
    notes: tuple[str, ...]
    feasible: bool = True
    origin: str = "random"
    settings: dict[str, Any] = field(default_factory=dict, repr=False)
    conductivity: Tensor | None = None
    #: The number of solid voxels. Counting those of a sharded design would need all ranks.
    _voxels: int | None = field(default=None, repr=False)
    smooth_C: Tensor | None = field(default=None, repr=False)
    smooth_conductivity: Tensor | None = field(default=None, repr=False)
    smooth_strength: Tensor | None = field(default=None, repr=False)

    @property
    def volume(self) -> float:
        """The fraction of the cell that is solid."""
        voxels = self._voxels if is_sharded(self.solid) else None
        return (int(self.solid.count_nonzero()) if voxels is None else voxels) / self.solid.numel()
