"""A convolutional network from a few numbers to the logits of a periodic cell."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..._core import arguments
from ..._core.arguments import Field
from ..._core.arrays import Array
from ..._solver.symmetry import orbits
from ..symmetry import symmetrize
from .networks import seeded, seeded_linear

#: The coarsest grid has at most this many voxels along an axis.
_COARSEST = 4
#: Each finer grid has half the channels, but at least this many.
_FEWEST_CHANNELS = 8


class ConvolutionalDecoder(nn.Module):
    """Maps a code, such as target properties or a latent vector, to the logits of a cell.

    A perceptron fills a coarse grid. Each further layer interpolates to a grid twice as fine, and
    convolves across the cell's faces and mirror planes, so the field has no seams. Pass the logits
    to :func:`exact_volume` to get densities.

    Args:
        inputs: the length of a code. Scale its entries to about 1.
        resolution: the number of voxels along x, y and z, or one number for a cube.
        symmetry: a symmetry that the logits have exactly. With mirrors, only an octant is computed.
        channels: the number of channels on the coarsest grid.
        seed: the seed of the initial weights. torch's global generator is not used.
    """

    def __init__(
        self,
        inputs: int,
        resolution: int | Sequence[int],
        symmetry: str | None = None,
        *,
        channels: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.inputs, self.symmetry = arguments.whole_number(inputs, "inputs"), symmetry
        self.shape = arguments.grid_shape(resolution, "resolution")
        orbits.check_shape(symmetry, self.shape)
        grids, widths = [self.shape], [arguments.whole_number(channels, "channels")]
        while len(grids) < 2 or max(grids[0]) > _COARSEST:
            grids.insert(0, tuple((n + 1) // 2 for n in grids[0]))
            widths.append(max(widths[-1] // 2, min(channels, _FEWEST_CHANNELS)))
        self._coarsest = (channels, *orbits.reduced_shape(symmetry, grids[0]))
        random = torch.Generator().manual_seed(arguments.whole_number(seed, "seed", 0))
        sizes = itertools.pairwise([inputs, 4 * channels, 4 * channels, math.prod(self._coarsest)])
        self.perceptron = nn.ModuleList(seeded_linear(m, n, random) for m, n in sizes)
        self.layers = nn.ModuleList(
            _Refinement(coarse, fine, symmetry, seeded(nn.Conv3d(m, n, 3, device="meta"), random))
            for (coarse, m), (fine, n) in itertools.pairwise(zip(grids, widths, strict=True))
        )
        self.head = seeded(nn.Conv3d(widths[-1], 1, 1, device="meta"), random)

    def forward(self, code: Field | Sequence[float]) -> Tensor:
        """The logits ``[..., x, y, z]`` for the codes ``[..., inputs]``."""
        like = self.head.weight
        values = torch.as_tensor(code, dtype=like.dtype, device=like.device)
        if values.shape[-1:] != (self.inputs,):
            raise ValueError(
                f"code must have the shape [..., {self.inputs}], "
                f"but its shape is {tuple(values.shape)}"
            )
        batch = values.shape[:-1]
        for layer in self.perceptron:
            values = nn.functional.silu(layer(values))
        values = values.reshape(-1, *self._coarsest)
        for layer in self.layers:
            values = nn.functional.silu(layer(values))
        logits: Tensor = self.head(values)[:, 0]
        if orbits.has_mirrors(self.symmetry):  # `orbits.unfold` writes in place, which vmap refuses
            for dim, n in enumerate(self.shape, 1):
                logits = torch.cat([logits, logits.narrow(dim, 0, n // 2).flip(dim)], dim)
        logits = logits.reshape(*batch, *self.shape)
        return symmetrize(logits, self.symmetry) if orbits.is_cubic(self.symmetry) else logits

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, resolution={self.shape}, symmetry={self.symmetry!r}"


class _Refinement(nn.Module):
    """Interpolates from a ``coarse`` grid to a ``fine`` one with a margin, and convolves.

    Matrices do the interpolation, since torch's own neither wraps around nor is deterministic.
    """

    def __init__(
        self, coarse: Sequence[int], fine: Sequence[int], symmetry: str | None, layer: nn.Conv3d
    ) -> None:
        super().__init__()
        self.convolution = layer
        for axis, m, n in zip("xyz", coarse, fine, strict=True):
            weights = torch.from_numpy(_interpolation(m, n, orbits.has_mirrors(symmetry)))
            self.register_buffer(axis, weights.to(layer.weight), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        for weights in (self.z, self.y, self.x):
            values = nn.functional.linear(values, weights).movedim(-1, -3)  # type: ignore[arg-type]
        return self.convolution(values)  # type: ignore[no-any-return]


def _interpolation(coarse: int, fine: int, mirrored: bool) -> Array:
    """``[fine voxel, coarse voxel]``, from voxel -1 to the one past the last that is stored."""
    rows, columns = ((n + 1) // 2 if mirrored else n for n in (fine, coarse))
    places = (np.arange(-1, rows + 1) + 0.5) * coarse / fine - 0.5
    weights = np.zeros((len(places), columns))
    for source in (np.floor(places), np.floor(places) + 1):
        stored = source.astype(int) % coarse
        stored = np.minimum(stored, coarse - 1 - stored) if mirrored else stored
        weights[np.arange(len(places)), stored] += 1 - np.abs(places - source)
    return weights
