"""The base class of fields that are functions of position, and can be sampled on any grid."""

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

#: The number of points that are evaluated at once. It bounds the memory when no gradient is needed.
_CHUNK = 1 << 14
#: The features of a grid are cached between calls if it has at most this many points.
_MAX_CACHED_POINTS = 1 << 19


class _Grid(NamedTuple):
    """The sample points of one grid, and their cached features. ``key`` identifies the grid."""

    key: tuple[object, ...]
    #: The centre of one voxel of each orbit, as fractions of the cell, in chunks ``[point, 3]``.
    points: Sequence[Tensor]
    features: Sequence[Tensor] | None
    #: For each voxel of the flattened cell, the index of its point; None if there is no symmetry.
    point_of: Tensor | None


class ImplicitField(torch.nn.Module):
    """A periodic function of position, which is evaluated once per orbit of ``symmetry``."""

    def __init__(self, symmetry: str | None) -> None:
        super().__init__()
        orbits.check_name(symmetry)
        self.symmetry = symmetry
        self._grid: _Grid | None = None

    def extra_repr(self) -> str:
        return f"symmetry={self.symmetry!r}"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached grid out of copies and saved modules; they rebuild it when called."""
        return {**super().__getstate__(), "_grid": None}

    def _features(self, points: Tensor) -> Tensor:
        """``[point, ...]``: the terms that depend only on the float64 points, and can be cached."""
        return points

    def _sample(self, shape: int | Sequence[int], function: Callable[[Tensor], Tensor]) -> Tensor:
        """Evaluate ``function``, which maps features to ``[..., point]``, as ``[..., x, y, z]``."""
        sizes, like = arguments.grid_shape(shape, "shape"), next(self.parameters())
        key = (sizes, self.symmetry, like.dtype, like.device)
        if (grid := self._grid) is None or grid.key != key:
            compiling = torch.compiler.is_compiling()
            build = torch.compiler.disable(self._build_grid) if compiling else self._build_grid
            grid = self._grid = build(*key)
        features = grid.features or (self._features(chunk).to(like) for chunk in grid.points)
        values = torch.cat([function(chunk) for chunk in features], -1)
        if grid.point_of is not None:
            values = values.index_select(-1, grid.point_of)
        return values.reshape(*values.shape[:-1], *sizes)

    def _build_grid(
        self, sizes: Sequence[int], symmetry: str | None, dtype: torch.dtype, device: torch.device
    ) -> _Grid:
        needed = 16 * math.prod(sizes) + 56 * math.prod(orbits.reduced_shape(symmetry, sizes))
        memory.require(needed, memory.HOST, f"a field of shape {tuple(sizes)}")
        # The cached tensors must stay usable outside any inference mode or ``torch.func`` transform
        # that surrounds this call.
        with torch.inference_mode(False), torch._C._DisableFuncTorch(), memory.HOST:
            cell = Orbits(sizes, symmetry, memory.HOST)
            centres = cell.pick(torch.stack(torch.meshgrid(cell.centres(), indexing="ij"))).T
            points = centres.to(wide_device(device)).split(_CHUNK)
            features = point_of = None
            if len(centres) <= _MAX_CACHED_POINTS:
                features = [self._features(p).to(dtype).to(device).contiguous() for p in points]
            if symmetry is not None:
                point_of = cell.whole(torch.arange(len(centres))).flatten().to(device)
        return _Grid((sizes, symmetry, dtype, device), points, features, point_of)
