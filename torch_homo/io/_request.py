"""The options of :func:`read`, and the checks that every reader makes before it allocates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .._core import arguments, memory
from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from ._contents import Layout
from ._errors import BadFile, listing, option, size_text
from .volume import DType

MAX_VOXELS = 1024**3
#: The arrays that VTK's filters add to a user's own.
_VTK_MASKS = ("vtkValidPointMask", "vtkGhostType", "vtkGhostLevels")


@dataclass(frozen=True)
class Request:
    """The options of one call of :func:`read`, which describes them. Every reader gets one."""

    dataset: str | None = None
    channel: int | None = None
    extrude: int | None = None
    axes: str | None = None
    shape: tuple[int, ...] | None = None
    dtype: DType | None = None
    max_voxels: int = MAX_VOXELS
    ranks: Ranks = ALONE
    offset: int | None = None

    def __post_init__(self) -> None:
        arguments.whole_number(self.max_voxels, "max_voxels")
        if self.channel is not None:
            arguments.whole_number(self.channel, "channel", 0)
        if self.offset is not None:
            arguments.whole_number(self.offset, "offset", 0)
        if self.extrude is not None:
            arguments.whole_number(self.extrude, "extrude")
        if self.axes is not None and "".join(sorted(self.axes)) not in ("xy", "xyz", "cxy", "cxyz"):
            raise ValueError(
                f"axes is the stored order of x, y, z and any channel c, such as 'zyx', "
                f"not {self.axes!r}"
            )

    def choose(self, dimensions: Mapping[str, int], kind: str = "dataset") -> str:
        """The name of the dataset to read: the one asked for, or else the only plausible one.

        Args:
            dimensions: the number of dimensions of each dataset in the file, by name.
            kind: the format's word for a dataset, for messages.
        """
        names = list(dimensions)
        if not names:
            raise BadFile(f"is empty: it holds no {kind} of numbers")
        if self.dataset is not None:
            asked = self.dataset.strip("/")
            found = [name for name in names if name in (self.dataset, asked)]
            found = found or [name for name in names if name.endswith(f"/{asked}")]
            if len(found) != 1:
                raise BadFile(
                    f"has no {kind} {self.dataset!r}; pass one of {listing(found or names)} as "
                    + option("dataset")
                )
            return found[0]
        names = [name for name in names if not name.endswith(_VTK_MASKS)] or names
        best = min(3, max(dimensions[name] for name in names))
        found = [name for name in names if dimensions[name] >= best]
        if len(found) > 1:
            raise BadFile(
                f"holds several {kind.removesuffix('s')}s, {listing(found)}; choose one with "
                + option("dataset")
            )
        return found[0]

    def check_size(self, shape: Sequence[int], itemsize: int) -> None:
        """Raise if an array of ``shape`` exceeds ``max_voxels`` or would not fit in memory."""
        count = math.prod(map(int, shape))
        if count > self.max_voxels:
            raise BadFile(
                f"claims {size_text(shape)} voxels, over the size limit of {self.max_voxels:,}; "
                f"if that is right, raise the limit with {option('max_voxels')}"
            )
        # The values are held twice: in the stored order, and as [x, y, z].
        what = f"reading {size_text(shape)} voxels"
        needed = 2 * count * itemsize * self.ranks.sharing(memory.HOST) // self.ranks.size
        memory.require(needed, memory.HOST, what, "crop or coarsen the file")

    def planes(self, count: int) -> slice:
        """The x planes to read, out of ``count``: all of them, or this rank's slab."""
        if count < self.ranks.size:
            raise BadFile(
                f"has {count} planes along x, which is too few for {self.ranks.size} ranks; use at "
                f"most {count}"
            )
        return Slabs.deal(count, self.ranks).own

    def layout(
        self, shape: Sequence[int], dtype: DType, order: str, channels: str = "vector"
    ) -> Layout:
        """Check the array that a header describes, and work out how it becomes ``[x, y, z]``.

        Args:
            shape: the shape of the stored array.
            dtype: its type.
            order: the stored axes, slowest first, with ``c`` for channels, times and the like.
                Without a ``c`` it is just the format's usual order of x, y and z, and the array
                may have more axes or fewer.
            channels: the format's word for data with several channels. "colour" needs no
                ``channel`` if every pixel turns out to be grey.
        """
        shape = tuple(int(n) for n in shape)
        if dtype.kind not in "biuf":
            raise BadFile(f"holds values of the type {dtype}; a field needs real numbers")
        if min(shape, default=1) < 1:
            raise BadFile(f"is empty: its shape is {shape}")
        self.check_size(shape, dtype.itemsize)
        labels = self._label(shape, order)
        sizes = dict(zip(labels, shape, strict=True))
        count, refusal = sizes.get("c", 1), None
        if (self.channel is None and count > 1) or (self.channel or 0) >= count:
            refusal = BadFile(
                f"holds {channels if count > 1 else 'scalar'} data, with {count} value"
                f"{'s' * (count > 1)} a voxel; choose one with "
                + option("channel", f"0 to {count - 1}" if count > 1 else "0")
            )
            may_be_grey = channels == "colour" and self.channel is None
            if not (may_be_grey and ("z" in labels or self.extrude)):
                raise refusal
        plane = [sizes["x"], sizes["y"]]
        if "z" in labels and self.extrude is not None:
            raise BadFile(f"is 3D already; leave out {option('extrude')}")
        if "z" not in labels:
            if self.extrude is None:
                raise BadFile(
                    f"is 2D ({size_text(plane)}), and a cell is 3D; give a stack or a folder of "
                    f"slices, or repeat the image along z with {option('extrude')}"
                )
            self.check_size([*plane, self.extrude], dtype.itemsize)
        slab = tuple(self.planes(sizes["x"]) if axis == "x" else slice(None) for axis in labels)
        return Layout(shape, dtype, labels, slab, self.channel or 0, self.extrude or 1, refusal)

    def _label(self, shape: tuple[int, ...], order: str) -> str:
        """A letter for each stored axis, or a dash for a superfluous one of length 1."""
        if self.axes is not None and len(self.axes) == len(shape):
            return self.axes
        before = after = 0
        if "c" in order:
            spatial = iter((self.axes or order).replace("c", ""))
            labels = "".join(
                next(spatial, "?") if axis != "c" else "c" if n > 1 else "-"
                for axis, n in zip(order, shape, strict=True)
            )
            labels += "".join(spatial)
        else:
            while len(shape) > 3 and 1 in (shape[0], shape[-1]):
                last = shape[-1] == 1
                shape, before, after = (
                    shape[:-1] if last else shape[1:],
                    before + 1 - last,
                    after + last,
                )
            labels = self.axes or order
            if len(shape) == 2 and self.axes is None:
                labels = labels.replace("z", "")
            if len(shape) == 4 and "c" not in labels:
                if (shape[0] <= 6) == (shape[-1] <= 6):
                    raise BadFile(
                        f"holds vector data or several fields, of the shape {shape}; name its axes "
                        f"with {option('axes', f'c{order} or {order}c')}, and choose one with "
                        + option("channel")
                    )
                labels = f"c{labels}" if shape[0] <= 6 else f"{labels}c"
        if not 2 <= (count := len(shape) - labels.count("-")) <= 4 or labels.count("c") > 1:
            raise BadFile(f"holds a {count}D array of the shape {shape}, and a cell is 3D")
        if "".join(sorted(labels)).strip("-c") not in ("xy", "xyz") or len(labels) != len(shape):
            raise BadFile(f"has the shape {shape}, which does not fit the axes {self.axes!r}")
        return "-" * before + labels + "-" * after
