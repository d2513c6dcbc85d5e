"""Shapes with a few learnable parameters: minimal surfaces and strut lattices.

Lengths are fractions of the cell's edge, so a grid that is not a cube stretches the shape.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, cos, nn, sin

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import Array, wide_device
from ._implicit import ImplicitField
from ._orbits import symmetry_matrices
from ._types import Integers
from .volume import Volume, exact_volume

#: Level-set functions of the angles 2 pi (x, y, z). Their zero sets approximate the minimal
#: surfaces: Schwarz P, the gyroid, Schwarz D and Schoen's I-WP.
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
#: The generating struts of each named lattice, by their two ends. The lattice consists of their
#: images under the 48 symmetries of the cube.
LATTICES: dict[str, list[list[tuple[float, float, float]]]] = {
    "cubic": [[(0, 0, 0), (1, 0, 0)]],
    "bcc": [[(0, 0, 0), (0.5, 0.5, 0.5)]],
    "octet": [[(0, 0, 0), (0.5, 0.5, 0)], [(0.5, 0.5, 0), (0.5, 0, 0.5)]],
    "kelvin": [[(0.5, 0.25, 0), (0.25, 0.5, 0)], [(0.5, 0.25, 0), (0.5, 0, 0.25)]],
}

#: Struts are cut into segments no longer than this along any axis. For every point within 3/8 of a
#: segment, the nearest periodic image of the segment is then the one with the nearest midpoint.
_LONGEST_SEGMENT = 0.25
#: Points that are this close are the same node.
_COINCIDENT = 1e-5


class Shape(ImplicitField):
    """A solid that is defined by its signed distance function, :meth:`depth`."""

    def __init__(self, symmetry: str | None, blur: float) -> None:
        super().__init__(symmetry)
        self.blur = arguments.positive(blur, "blur")

    def forward(self, shape: int | Sequence[int], volume: Volume | None = None) -> Tensor:
        """Densities ``[x, y, z]``, which rise from 0 to 1 over about ``blur`` voxels.

        Args:
            shape: the number of voxels along x, y and z, or one number for a cube.
            volume: if given, the whole surface is offset by the distance that gives this solid
                fraction.
        """
        voxels = max(arguments.grid_shape(shape, "shape"))
        logits = self.depth(shape) * (4 * voxels / self.blur)
        return logits.sigmoid() if volume is None else exact_volume(logits, volume)

    def depth(self, shape: int | Sequence[int]) -> Tensor:
        """The signed distance ``[x, y, z]`` to the surface, positive in the solid.

        It is in fractions of the cell's edge, and is accurate only near the surface.
        """
        return self._sample(shape, self._depth)

    def depth_at(self, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """:meth:`depth` at any points, whose coordinates broadcast."""
        points, like = torch.stack(torch.broadcast_tensors(x, y, z), -1), next(self.parameters())
        features = self._features(points.view(-1, 3).to(wide_device(like.device)).double())
        return self._depth(features.to(like)).view(points.shape[:-1])

    def _depth(self, features: Tensor) -> Tensor:
        raise NotImplementedError


class TPMS(Shape):
    """A wall on a triply periodic minimal surface, or the solid on one side of that surface.

    The surface is where a weighted sum of level-set functions equals ``level``. The learnable
    parameters are ``weights``, ``level`` and ``thickness``. Call the module with a resolution to
    get densities ``[x, y, z]``.

    Args:
        surfaces: ``"P"``, ``"G"``, ``"D"`` or ``"IWP"``, or a mapping from some of them to weights.
        thickness: the thickness of the wall, as a fraction of the cell's edge. With None there is
            no wall, and the solid is the side where the sum is below ``level``.
        level: the value of the sum on the surface. A single function is closest to its minimal
            surface at 0.
        symmetry: a symmetry that the shape has, so that fewer voxels are evaluated. G and D have
            none.
        blur: the width of the transition from void to solid, in voxels.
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
        self.surfaces = tuple(known_name(name, SURFACES, "surface") for name in mix)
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
        """Raise unless each function has the same value at all images of one generic point."""
        images = torch.from_numpy(symmetry_matrices(self.symmetry) @ [0.11, 0.23, 0.42] + 0.5)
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
        """``[point, 4, surface]``: each function, then its gradient by central differences."""
        h = 1e-6
        steps = h * torch.eye(3, dtype=points.dtype, device=points.device)
        ahead, behind = (self._functions(points[:, None] + sign * steps) for sign in (1, -1))
        return torch.cat([self._functions(points)[:, None], (ahead - behind) / (2 * h)], 1)

    def _depth(self, features: Tensor) -> Tensor:
        mixed = (features * self.weights).sum(-1)
        # The small second term keeps the distance finite where the gradient vanishes.
        gradient_norm = (mixed[:, 1:].square().sum(-1) + 1e-4 * self.weights.square().sum()).sqrt()
        distance = (self.level - mixed[:, 0]) / gradient_norm
        return distance if self.thickness is None else self.thickness / 2 - distance.abs()


class StrutLattice(Shape):
    """A lattice of round struts, repeated periodically and by the operations of ``symmetry``.

    The learnable parameters are ``radii``, ``[strut]``, and the nodes' displacements ``shifts``,
    ``[node, 3]``. Ends that meet stay joined, and a node on a mirror plane or a rotation axis stays
    on it. Call the module with a resolution to get densities ``[x, y, z]``.

    Args:
        struts: the ends of the struts, ``[strut, 2, 3]``, as fractions of the cell's edge. Or
            ``"cubic"``, ``"bcc"``, ``"octet"`` or ``"kelvin"``, or a list of these names. The named
            lattices always keep the full symmetry of the cube.
        radius: one radius for all struts or one for each, as a fraction of the cell's edge. The
            octet and Kelvin lattices have two kinds of strut each.
        symmetry: the symmetry whose images of the struts are added. It also lowers the cost.
        blur: the width of the transition from void to solid, in voxels.
    """

    # These buffers are keys of saved state dicts, so their names are fixed.
    _rest: Tensor  # [strut, 2, 3]: the ends before any shift
    _node_of: Tensor  # [strut, 2]: the node at each end
    _motions: Tensor  # [strut, 2, 3, 3]: maps the node's shift to the end's
    _strut_of: Tensor  # [segment]: the listed strut of which the segment is an image
    _turns: Tensor  # [segment, 3, 3]: the symmetry operation that gives that image
    _spans: Tensor  # [segment, 2]: its midpoint and half-length, as fractions of the strut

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
        checked = [arguments.positive(r, "radius") for r in np.resize(radii, len(ends))]
        self.radii = nn.Parameter(torch.tensor(checked))
        group = symmetry_matrices("reflect6" if named else symmetry)
        node_of, shift_maps = _nodes(ends - 0.5, group)
        self.shifts = nn.Parameter(torch.zeros(int(node_of.max()) + 1, 3))
        names = ("_rest", "_node_of", "_motions", "_strut_of", "_turns", "_spans")
        tables = (ends, node_of, shift_maps, *_segments(ends - 0.5, group))
        for name, table in zip(names, tables, strict=True):
            dtype = torch.long if table.dtype.kind == "i" else self.radii.dtype
            self.register_buffer(name, torch.tensor(table, dtype=dtype))

    @property
    def ends(self) -> Tensor:
        """``[strut, 2, 3]``: the current ends of the listed struts, with ``shifts`` applied."""
        return self._rest + _matvec(self._motions, self.shifts[self._node_of])

    def _depth(self, features: Tensor) -> Tensor:
        first, last = _matvec(self._turns[:, None], self.ends[self._strut_of] - 0.5).unbind(1)
        middles = 0.5 + first + self._spans[:, :1] * (last - first)
        segments = (middles, self._spans[:, 1:] * (last - first), self.radii[self._strut_of])
        # Only each point's nearest segment is differentiated, so the autograd graph does not grow
        # with the number of segments.
        constants = [table.detach() for table in segments]
        chunks = features[:, None].split(max(1, (1 << 16) // len(middles)))
        nearest = torch.cat([_capsule(chunk, *constants).argmax(-1) for chunk in chunks])
        return _capsule(features, *(table[nearest] for table in segments))


def _matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """A batched matrix-vector product. Unlike ``@``, it keeps its precision under autocast."""
    return (matrices * vectors[..., None, :]).sum(-1)


def _capsule(points: Tensor, middle: Tensor, half: Tensor, radius: Tensor) -> Tensor:
    """The signed distance into a round-ended rod from ``middle - half`` to ``middle + half``."""
    offset = points - middle
    offset = offset - offset.round()
    along = (offset * half).sum(-1) / half.square().sum(-1).clamp(min=1e-12)
    across = offset - along.clamp(-1, 1)[..., None] * half
    return radius - across.square().sum(-1).clamp(min=1e-14).sqrt()


def known_name(name: object, table: Iterable[str], what: str) -> str:
    """The entry of ``table`` that equals ``name`` apart from case; ValueError if there is none."""
    for known in table:
        if known.lower() == str(name).lower():
            return known
    raise ValueError(f"the {what} must be one of {', '.join(table)}, not {name!r}")


def _ends_of(struts: object) -> tuple[Array, bool]:
    """The struts' ends ``[strut, 2, 3]``, and whether they came from named lattices."""
    given = np.atleast_1d(np.asarray(struts.tolist() if isinstance(struts, Tensor) else struts))
    if given.dtype.kind == "U":
        names = [known_name(name, LATTICES, "lattice") for name in given.tolist()]
        return np.array([ends for name in names for ends in LATTICES[name]], np.float64), True
    if given.shape[1:] != (2, 3) or not len(given):
        raise ValueError(f"struts must be names or ends [strut, 2, 3], not of shape {given.shape}")
    ends = given.astype(float)
    if not (np.abs(ends - 0.5) <= 2.5).all():
        raise ValueError(
            "the ends of struts are fractions of the cell's edge, and must lie in [-2, 3]"
        )
    return ends, False


def _coincide(a: Array, b: Array) -> Array:
    """Whether points are periodic images of each other."""
    return np.asarray((np.abs((a - b + 0.5) % 1 - 0.5) < _COINCIDENT).all(-1))


def _nodes(ends: Array, group: Array) -> tuple[Integers, Array]:
    """The node at each end, ``[strut, 2]``, and the matrix from the node's shift to the end's.

    That matrix is the mean of the symmetry operations that map the node onto the end. Taking the
    mean also removes any part of the shift that would move the node off its mirror or axis.
    """
    points = ends.reshape(-1, 3)
    images = np.einsum("gij,pj->pgi", group, points)
    firsts, shift_maps = [], []
    for point in points:
        hits = _coincide(images, point)
        firsts.append(hits.any(1).argmax())
        shift_maps.append(group[hits[firsts[-1]]].mean(0))
    node_of = np.unique(firsts, return_inverse=True)[1]
    return node_of.reshape(-1, 2), np.reshape(shift_maps, (-1, 2, 3, 3))


def _segments(ends: Array, group: Array) -> tuple[Array, ...]:
    """Cut each distinct image of each strut into segments.

    Returns for each segment its strut, its symmetry operation, and its midpoint and half-length as
    fractions of the strut.
    """
    segments = []
    for strut, (first, last) in enumerate(ends):
        middles, axes = group @ (first + last) / 2, group @ (last - first)
        gaps = np.minimum(*(np.abs(axes[:, None] - sign * axes).max(-1) for sign in (1, -1)))
        same = (gaps < _COINCIDENT) & _coincide(middles[:, None], middles)
        count = max(1, math.ceil(np.abs(last - first).max() / _LONGEST_SEGMENT))
        for matrix, k in itertools.product(group[np.unique(same.argmax(1))], range(count)):
            segments.append((strut, matrix, ((k + 0.5) / count, 0.5 / count)))
    return tuple(np.array(column) for column in zip(*segments, strict=True))
