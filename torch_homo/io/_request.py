"""The options of :func:`read`, and the checks that every reader makes before it allocates."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._core import arguments, memory
from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from .volume import Array, DType, Edges

MAX_VOXELS = 1024**3
_MAPPED_BYTES = 16 << 20
COPY_AGAIN = "copy or export it again"
#: What stands for an option's value in a message. For the other options it is N.
_PLACEHOLDERS = {"dataset": "NAME", "shape": "NXxNYxNZ", "dtype": "TYPE"}


class BadFile(ValueError):
    """Why a file cannot be read. The message continues a sentence that starts with its name."""


def option(name: str, value: str = "") -> str:
    """An option for an error message, as the command line spells it and as Python does."""
    value = value or _PLACEHOLDERS.get(name, "N")
    return f"--{name.replace('_', '-')} {value} ({name}= in Python)"


def damaged(cause: str) -> BadFile:
    """The error for a file that is truncated or corrupt."""
    return BadFile(f"is truncated or damaged ({cause}); {COPY_AGAIN}")


@contextlib.contextmanager
def library_errors() -> Iterator[None]:
    """Report any error of a third-party parser as a damaged file, since it may raise anything."""
    try:
        yield
    except (BadFile, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise damaged(" ".join(str(error).split())[:200] or type(error).__name__) from error


def size_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def listing(names: Sequence[str]) -> str:
    """The first few names, quoted, for an error message."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(repr(name[:80]) for name in names[:8]) + more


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

    def __post_init__(self) -> None:
        arguments.whole_number(self.max_voxels, "max_voxels")
        if self.channel is not None:
            arguments.whole_number(self.channel, "channel", 0)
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
        best = min(3, max(dimensions.values()))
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
            order: the stored axes, slowest first, with ``c`` for channels. Without a ``c`` it is
                just the format's usual order of x, y and z, and the array may have more axes or
                fewer.
            channels: the format's word for data with several channels, for messages.
        """
        shape = tuple(int(n) for n in shape)
        if dtype.kind not in "biuf":
            raise BadFile(f"holds values of the type {dtype}; a field needs real numbers")
        if min(shape, default=1) < 1:
            raise BadFile(f"is empty: its shape is {shape}")
        self.check_size(shape, dtype.itemsize)
        sizes, labels = self._label(shape, order)
        count = sizes[labels.index("c")] if "c" in labels else 1
        if (self.channel is None and count > 1) or (self.channel or 0) >= count:
            raise BadFile(
                f"holds {channels if count > 1 else 'scalar'} data, with {count} value"
                f"{'s' * (count > 1)} a voxel; choose one with "
                + option("channel", f"0 to {count - 1}" if count > 1 else "0")
            )
        plane = [sizes[labels.index(axis)] for axis in "xy"]
        if "z" in labels and self.extrude is not None:
            raise BadFile(f"is 3D already; leave out {option('extrude')}")
        if "z" not in labels:
            if self.extrude is None:
                raise BadFile(
                    f"is 2D ({size_text(plane)}), and a cell is 3D; give a stack or a folder of "
                    f"slices, or repeat the image along z with {option('extrude')}"
                )
            self.check_size([*plane, self.extrude], dtype.itemsize)
        start = next(i for i in range(len(shape)) if shape[i : i + len(sizes)] == sizes)
        slab, x = [slice(None)] * len(shape), labels.index("x")
        slab[start + x] = own = self.planes(sizes[x])
        sizes = (*sizes[:x], own.stop - own.start, *sizes[x + 1 :])
        return Layout(sizes, labels, self.channel or 0, self.extrude or 1, tuple(slab))

    def _label(self, shape: tuple[int, ...], order: str) -> tuple[tuple[int, ...], str]:
        """The shape without superfluous outer axes of length 1, and a letter for each axis."""
        if self.axes is not None and len(self.axes) == len(shape):
            return shape, self.axes
        if "c" in order:
            spatial = iter(self.axes or order.replace("c", ""))
            labels = "".join(axis if axis == "c" else next(spatial, "?") for axis in order)
        else:
            while len(shape) > 3 and 1 in (shape[0], shape[-1]):
                shape = shape[:-1] if shape[-1] == 1 else shape[1:]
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
        if not 2 <= len(shape) <= 4:
            raise BadFile(f"holds a {len(shape)}D array of the shape {shape}, and a cell is 3D")
        if "".join(sorted(labels)).strip("c") not in ("xy", "xyz") or len(labels) != len(shape):
            raise BadFile(f"has the shape {shape}, which does not fit the axes {self.axes!r}")
        return shape, labels


def empty_slab(shape: Sequence[int], dtype: DType, slab: tuple[slice, ...]) -> Array:
    """An uninitialized array for the part ``slab`` of an array of ``shape``."""
    return np.empty([len(range(n)[part]) for n, part in zip(shape, slab, strict=True)], dtype)


def mapped(
    path: Path, offset: int, shape: Sequence[int], dtype: DType, slab: tuple[slice, ...]
) -> Array:
    """Read only the part ``slab`` of an array that a file stores in C order from ``offset``."""
    rows, inner = range(shape[0])[slab[0]], tuple(shape[1:])
    size = math.prod(inner) * dtype.itemsize
    part = empty_slab(shape, dtype, slab)
    step = max(1, _MAPPED_BYTES // size)
    # Mapped pages count as used memory until they are unmapped, so map one block at a time.
    for done in range(0, len(rows), step):
        block = (min(step, len(rows) - done), *inner)
        view = np.memmap(path, dtype, "r", offset + rows[done] * size, block)
        part[done : done + step] = view[:, *slab[1:]]
    return part


@dataclass(frozen=True)
class Layout:
    """How a stored array becomes a field ``[x, y, z]``.

    Attributes:
        shape: the shape of the part that is read, in the stored order.
        labels: a letter for each axis of ``shape``: x, y, z, or c for the channels.
        channel: the channel to keep.
        extrude: how many times a 2D image is repeated along z.
        slab: the index of that part in the stored array. With one process it selects everything.
    """

    shape: tuple[int, ...]
    labels: str
    channel: int
    extrude: int
    slab: tuple[slice, ...]

    def arrange(self, stored: Array) -> Array:
        """The field ``[x, y, z]``, from the part of the stored array that ``slab`` selects."""
        values, labels = stored.reshape(self.shape), self.labels
        if "c" in labels:
            values, labels = values.take(self.channel, labels.index("c")), labels.replace("c", "")
        if "z" not in labels:
            values, labels = np.repeat(values[..., None], self.extrude, -1), labels + "z"
        values = values.transpose([labels.index(axis) for axis in "xyz"])
        return np.require(values, values.dtype.newbyteorder("="), ["C", "W", "A"])

    def edges(self, voxel_size: Edges, order: str) -> Edges:
        """The voxel's edges, permuted like the axes if those are not in the usual ``order``."""
        labels = self.labels.replace("c", "")
        if voxel_size is None or len(labels) < 3:
            return voxel_size
        return tuple(voxel_size["xyz".index(order[labels.index(axis)])] for axis in "xyz")
