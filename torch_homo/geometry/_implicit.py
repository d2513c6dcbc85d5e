"""Fields that are functions of position, and so can be sampled on any grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.arrays import wide_device
from .._solver.symmetry import orbits
from ._orbits import Orbits

_CPU = torch.device("cpu")
#: Points that are evaluated at once, which bounds the memory when no gradient is wanted.
_CHUNK = 1 << 14
#: Features are kept between calls for at most this many points.
_MOST_KEPT = 1 << 19


class _Grid(NamedTuple):
    key: tuple[object, ...]
    #: Chunks ``[point, 3]`` of the centres of the independent voxels, as fractions of the cell.
    points: Sequence[Tensor]
    features: Sequence[Tensor] | None
    #: The point of each voxel of the flattened cell; None if each has its own.
    point_of: Tensor | None


class ImplicitField(torch.nn.Module):
    """A periodic function, evaluated at one voxel of each orbit of ``symmetry``."""

    def __init__(self, symmetry: str | None) -> None:
        super().__init__()
        orbits.check_name(symmetry)
        self.symmetry = symmetry
        self._grid: _Grid | None = None

    def extra_repr(self) -> str:
        return f"symmetry={self.symmetry!r}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a saved module lays out its own grid."""
        return {**super().__getstate__(), "_grid": None}

    def _features(self, points: Tensor) -> Tensor:
        """``[point, ...]``: whatever depends on the float64 points alone, and on no parameter."""
        return points

    def _sample(self, shape: int | Sequence[int], function: Callable[[Tensor], Tensor]) -> Tensor:
        """``[..., x, y, z]`` from a function that maps features to ``[..., point]``."""
        sizes, like = arguments.grid_shape(shape, "shape"), next(self.parameters())
        key = (sizes, self.symmetry, like.dtype, like.device)
        if (grid := self._grid) is None or grid.key != key:
            compiling = torch.compiler.is_compiling()
            lay_out = torch.compiler.disable(self._lay_out) if compiling else self._lay_out
            grid = self._grid = lay_out(sizes, key, like.dtype, like.device)
        features = grid.features or (self._features(chunk).to(like) for chunk in grid.points)
        values = torch.cat([function(chunk) for chunk in features], -1)
        if grid.point_of is not None:
            values = values.index_select(-1, grid.point_of)
        return values.reshape(*values.shape[:-1], *sizes)

    def _lay_out(
        self,
        sizes: Sequence[int],
        key: tuple[object, ...],
        dtype: torch.dtype,
        device: torch.device,
    ) -> _Grid:
        orbits.check_shape(self.symmetry, sizes)
        needed = 16 * math.prod(sizes) + 56 * math.prod(orbits.reduced_shape(self.symmetry, sizes))
        memory.require(needed, _CPU, f"a field of shape {tuple(sizes)}", "use a coarser grid")
        # What is kept must outlive any inference mode or transform around this call.
        with torch.inference_mode(False), torch._C._DisableFuncTorch(), _CPU:
            cell = Orbits(sizes, self.symmetry, _CPU)
            axes = [(torch.arange(n, dtype=torch.float64) + 0.5) / n for n in sizes]
            kept = [axis[:n] for axis, n in zip(axes, cell.reduced_shape, strict=True)]
            centres = cell.pick(torch.stack(torch.meshgrid(kept, indexing="ij"))).T
            points = centres.to(wide_device(device)).split(_CHUNK)
            features = point_of = None
            if len(centres) <= _MOST_KEPT:
                features = [self._features(p).to(dtype).to(device).contiguous() for p in points]
            if self.symmetry is not None:
                point_of = cell.whole(torch.arange(len(centres))).flatten().to(device)
        return _Grid(key, points, features, point_of)
