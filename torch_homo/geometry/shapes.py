"""Shapes with a few learnable parameters: minimal surfaces and strut lattices.

Lengths are fractions of the cell's edge, so a grid that is not a cube stretches the shape.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, cos, nn, sin

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import Array
from .._solver.symmetry import orbits
from ._implicit import ImplicitField
from .volume import Volume, exact_volume

#: Functions of 2 pi times the coordinates, whose zero sets approximate the minimal surfaces.
SURFACES: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "P": lambda x, y, z: cos(x) + cos(y) + cos(z),
    "G": lambda x, y, z: sin(x) * cos(y) + sin(y) * cos(z) + sin(z) * cos(x),
    "D": lambda x, y, z: cos(x) * cos(y) * cos(z) - sin(x) * sin(y) * sin(z),
    "IWP": lambda x, y, z: (
        2 * (cos(x) * cos(y) + cos(y) * cos(z) + cos(z) * cos(x))
        - cos(2 * x)
        - cos(2 * y)
        - cos(2 * z)
    ),
}
#: The ends of the struts whose images under the cube's symmetries make each lattice.
LATTICES: dict[str, list[list[tuple[float, float, float]]]] = {
    "cubic": [[(0, 0, 0), (1, 0, 0)]],
    "bcc": [[(0, 0, 0), (0.5, 0.5, 0.5)]],
    "octet": [[(0, 0, 0), (0.5, 0.5, 0)], [(0.5, 0.5, 0), (0.5, 0, 0.5)]],
    "kelvin": [[(0.5, 0.25, 0), (0.25, 0.5, 0)], [(0.5, 0.25, 0), (0.5, 0, 0.25)]],
}

#: Struts are cut into pieces no longer than this along any axis. The nearest periodic image of a
#: piece is then that of its midpoint, for every point within 3/8 of it.
_LONGEST_PIECE = 0.25
#: Points that are this close are the same node.
_COINCIDENT = 1e-5


class Shape(ImplicitField):
    """A solid given by the depth of each point below its surface."""

    def __init__(self, symmetry: str | None, blur: float) -> None:
        super().__init__(symmetry)
        self.blur = arguments.positive(blur, "blur")

    def forward(self, shape: int | Sequence[int], volume: Volume | None = None) -> Tensor:
        """Densities ``[x, y, z]``, which pass from 0 to 1 over about ``blur`` voxels.

        With a ``volume``, the whole surface moves in or out by the one distance that gives it.
        """
        voxels = max(arguments.grid_shape(shape, "shape"))
        logits = self.depth(shape) * (4 * voxels / self.blur)
        return logits.sigmoid() if volume is None else exact_volume(logits, volume)

    def depth(self, shape: int | Sequence[int]) -> Tensor:
        """``[x, y, z]``: the signed distance to the surface, near it; positive in the solid."""
        return self._sample(shape, self._depth)

    def _depth(self, features: Tensor) -> Tensor:
        raise NotImplementedError


class TPMS(Shape):
    """A wall on a triply periodic minimal surface, or the solid on one side of it.

    The surface is where the sum of ``weights`` times the surfaces' functions equals ``level``.
    Those two and ``thickness`` are the parameters.

    Args:
        surfaces: ``"P"``, ``"G"``, ``"D"`` or ``"IWP"``, or a mapping from some of them to weights.
        thickness: the wall's. None gives the network: the side where the sum is below ``level``.
        level: at 0, a single function is nearest to its minimal surface.
        symmetry: a symmetry of the shape, which lowers the cost. G and D have none.
        blur: the width in voxels of the step from void to solid.
    """

    def __init__(
        self,
        surfaces: str | Mapping[str, float] = "G",
        *,
        thickness: float | None = 0.1,
        level: float = 0.0,
        symmetry: str | None = None,
        blur: float = 1.0,
    ) -> None:
        super().__init__(symmetry, blur)
        mix = surfaces if isinstance(surfaces, Mapping) else {str(surfaces): 1.0}
        self.surfaces = tuple(_known(name, SURFACES, "surface") for name in mix)
        weights = [arguments.real(weight, "a surface's weight") for weight in mix.values()]
        if not any(weights):
            raise ValueError("surfaces needs at least one surface with a weight other than 0")
        self._check_symmetry()
        self.weights = nn.Parameter(torch.tensor(weights))
        self.level = nn.Parameter(torch.tensor(arguments.real(level, "level")))
        self.thickness = None
        if thickness is not None:
            self.thickness = nn.Parameter(torch.tensor(arguments.positive(thickness, "thickness")))

    def _check_symmetry(self) -> None:
        images = torch.from_numpy(_group(self.symmetry) @ [0.11, 0.23, 0.42] + 0.5)
        for name, values in zip(self.surfaces, self._functions(images).T, strict=True):
            if values.max() - values.min() > 1e-9:
                raise ValueError(
                    f"the surface {name!r} does not have the symmetry {self.symmetry!r}; "
                    "use symmetry=None"
                )

    def _functions(self, points: Tensor) -> Tensor:
        angles = (2 * math.pi * points).unbind(-1)
        return torch.stack([SURFACES[name](*angles) for name in self.surfaces], -1)

    def _features(self, points: Tensor) -> Tensor:
        """``[point, 4, surface]``: each function, and its slopes by central differences."""
        h = 1e-6
        steps = h * torch.eye(3, dtype=points.dtype, device=points.device)
        ahead, behind = (self._functions(points[:, None] + sign * steps) for sign in (1, -1))
        return torch.cat([self._functions(points)[:, None], (ahead - behind) / (2 * h)], 1)

    def _depth(self, features: Tensor) -> Tensor:
        mixed = (features * self.weights).sum(-1)
        # The small term keeps the distance finite where the function has no slope.
        slope = (mixed[:, 1:].square().sum(-1) + 1e-4 * self.weights.square().sum()).sqrt()
        distance = (self.level - mixed[:, 0]) / slope
        return distance if self.thickness is None else self.thickness / 2 - distance.abs()


class StrutLattice(Shape):
    """Round struts, with their periodic images and their images under ``symmetry``.

    The parameters are ``radii``, one for each strut that is listed, and ``shifts``, one for each
    distinct node. Ends that meet stay joined, and a node on a mirror or an axis stays on it.

    Args:
        struts: their ends, ``[strut, 2, 3]``. Or ``"cubic"``, ``"bcc"``, ``"octet"`` or
            ``"kelvin"``, or a list of these names; they keep the full symmetry of the cube.
        radius: one for all, or one for each strut. The octet and Kelvin lattices list two each.
        symmetry: the symmetry that adds images of the struts, and lowers the cost.
        blur: the width in voxels of the step from void to solid.
    """

    _rest: Tensor
    _node_of: Tensor
    _motions: Tensor
    _strut_of: Tensor
    _turns: Tensor
    _spans: Tensor

    def __init__(
        self,
        struts: str | Sequence[str] | Sequence[Sequence[Sequence[float]]] | Field = "octet",
        radius: float | Sequence[float] | Field = 0.05,
        *,
        symmetry: str | None = None,
        blur: float = 1.0,
    ) -> None:
        super().__init__(symmetry, blur)
        ends, named = _ends_of(struts)
        radii = np.asarray(radius.tolist() if isinstance(radius, Tensor) else radius)
        if radii.shape not in ((), (len(ends),)):
            raise ValueError(f"radius must be one number or {len(ends)}, one a strut, not {radius}")
        self.radii = nn.Parameter(
            torch.tensor([arguments.positive(r, "radius") for r in np.resize(radii, len(ends))])
        )
        group = _group("reflect6" if named else symmetry)
        node_of, motions = _nodes(ends - 0.5, group)
        self.shifts = nn.Parameter(torch.zeros(int(node_of.max()) + 1, 3))
        names = ("_rest", "_node_of", "_motions", "_strut_of", "_turns", "_spans")
        tables = (ends, node_of, motions, *_pieces(ends - 0.5, group))
        for name, table in zip(names, tables, strict=True):
            dtype = torch.long if table.dtype.kind == "i" else self.radii.dtype
            self.register_buffer(name, torch.tensor(table, dtype=dtype))

    @property
    def ends(self) -> Tensor:
        """``[strut, 2, 3]``: where the listed struts end now."""
        return self._rest + _times(self._motions, self.shifts[self._node_of])

    def _depth(self, features: Tensor) -> Tensor:
        first, last = _times(self._turns[:, None], self.ends[self._strut_of] - 0.5).unbind(1)
        middles = 0.5 + first + self._spans[:, :1] * (last - first)
        pieces = (middles, self._spans[:, 1:] * (last - first), self.radii[self._strut_of])
        # Only the nearest piece is differentiated, so the graph does not grow with their number.
        constants = [table.detach() for table in pieces]
        chunks = features[:, None].split(max(1, (1 << 16) // len(middles)))
        nearest = torch.cat([_capsule(chunk, *constants).argmax(-1) for chunk in chunks])
        return _capsule(features, *(table[nearest] for table in pieces))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """A product that autocast leaves at full precision."""
    return (matrices * vectors[..., None, :]).sum(-1)


def _capsule(points: Tensor, middle: Tensor, half: Tensor, radius: Tensor) -> Tensor:
    """The depth in a rod with round ends, from ``middle - half`` to ``middle + half``."""
    offset = points - middle
    offset = offset - offset.round()
    along = (offset * half).sum(-1) / half.square().sum(-1).clamp(min=1e-12)
    across = offset - along.clamp(-1, 1)[..., None] * half
    return radius - across.square().sum(-1).clamp(min=1e-14).sqrt()


def _known(name: object, table: Mapping[str, object], what: str) -> str:
    for known in table:
        if known.lower() == str(name).lower():
            return known
    raise ValueError(f"the {what} must be one of {', '.join(table)}, not {name!r}")


def _ends_of(struts: object) -> tuple[Array, bool]:
    """``[strut, 2, 3]``, and whether they were given by name."""
    given = np.atleast_1d(np.asarray(struts.tolist() if isinstance(struts, Tensor) else struts))
    if given.dtype.kind == "U":
        names = [_known(name, LATTICES, "lattice") for name in given.tolist()]
        return np.array([ends for name in names for ends in LATTICES[name]], np.float64), True
    if given.shape[1:] != (2, 3) or not len(given):
        raise ValueError(f"struts must be names or ends [strut, 2, 3], not of shape {given.shape}")
    ends = given.astype(float)
    if not (np.abs(ends - 0.5) <= 2.5).all():
        raise ValueError(
            "the ends of struts are fractions of the cell's edge, and must lie in [-2, 3]"
        )
    return ends, False


def _group(symmetry: str | None) -> Array:
    """``[element, 3, 3]``: the symmetry's matrices, about the cell's centre."""
    orders = itertools.permutations(range(3)) if orbits.is_cubic(symmetry) else [(0, 1, 2)]
    signs = list(itertools.product((1, -1) if symmetry else (1,), repeat=3))
    matrices = np.array([np.diag(sign)[list(order)] for order in orders for sign in signs], float)
    return matrices[np.linalg.det(matrices) > 0] if symmetry == "rotate3" else matrices


def _coincide(a: Array, b: Array) -> Array:
    """Whether points are periodic images of each other."""
    return np.asarray((np.abs((a - b + 0.5) % 1 - 0.5) < _COINCIDENT).all(-1))


def _nodes(ends: Array, group: Array) -> tuple[NDArray[np.intp], Array]:
    """Each end's node ``[strut, 2]``, and the matrix that turns the node's shift into its own.

    That is the mean of the elements that take the node to the end, which also removes any part of
    the shift that would break the node's own symmetry.
    """
    points = ends.reshape(-1, 3)
    images = np.einsum("gij,pj->pgi", group, points)
    firsts, motions = [], []
    for point in points:
        hits = _coincide(images, point)
        firsts.append(hits.any(1).argmax())
        motions.append(group[hits[firsts[-1]]].mean(0))
    node_of = np.unique(firsts, return_inverse=True)[1]
    return node_of.reshape(-1, 2), np.reshape(motions, (-1, 2, 3, 3))


def _pieces(ends: Array, group: Array) -> tuple[Array, ...]:
    """The strut, the matrix and the span of each piece of each distinct image.

    A span is the piece's middle and half its length, as fractions of the strut.
    """
    pieces = []
    for strut, (first, last) in enumerate(ends):
        middles, axes = group @ (first + last) / 2, group @ (last - first)
        gaps = np.minimum(*(np.abs(axes[:, None] - sign * axes).max(-1) for sign in (1, -1)))
        same = (gaps < _COINCIDENT) & _coincide(middles[:, None], middles)
        count = max(1, math.ceil(np.abs(last - first).max() / _LONGEST_PIECE))
        for turn, k in itertools.product(group[np.unique(same.argmax(1))], range(count)):
            pieces.append((strut, turn, ((k + 0.5) / count, 0.5 / count)))
    return tuple(np.array(column) for column in zip(*pieces, strict=True))
