"""Checks of what users pass in, with messages that name the cause."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import memory

#: A tensor or a NumPy array.
Field = Tensor | NDArray[Any]


def real(value: object, name: str) -> float:
    """A finite real number."""
    if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 0:
        if isinstance(value, Tensor) and value.requires_grad:
            raise TypeError(f"{name} is a constant here and gets no gradient; pass a float")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not -math.inf < float(value) < math.inf:  # torch.compile cannot trace isfinite
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(value: object, name: str) -> float:
    """A finite number above zero."""
    if (number := real(value, name)) <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def not_negative(value: object, name: str) -> float:
    """A finite number that is at least zero."""
    if (number := real(value, name)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return number


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    """``value``, or ValueError if it is not among the choices."""
    if not (isinstance(value, Hashable) and value in choices):
        *others, last = map(repr, choices)
        raise ValueError(f"{name} must be one of {', '.join(others)} or {last}, not {value!r}")
    return value


def whole_number(value: object, name: str, least: int = 1) -> int:
    """An integer that is at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def volume_fraction(volume: object, least: float = 0.0) -> float:
    """A volume fraction above 0 and at least ``least``, and at most 1."""
    number = real(volume, "volume")
    if not (0 < number <= 1 and number >= least):
        low = f"at least the minimum density {least:g}" if least else "above 0"
        raise ValueError(
            f"volume is the solid fraction: it must be {low} and at most 1, not {number:g}"
        )
    return number


def grid_shape(shape: int | Sequence[int], name: str) -> tuple[int, ...]:
    """``(nx, ny, nz)`` from three sizes, or from one for a cube."""
    sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,) * 3
    if len(sizes) != 3:
        raise ValueError(f"{name} must be one size or three (x, y, z), not {shape!r}")
    return tuple(whole_number(n, name) for n in sizes)


def cell_edges(
    cell_size: float | Sequence[float] | None, shape: Sequence[int]
) -> tuple[float, ...]:
    """The cell's three edge lengths. By default the voxels are unit cubes."""
    if cell_size is None:
        return tuple(map(float, shape))
    given: Any = cell_size
    several = isinstance(given, Sequence) or getattr(given, "ndim", 0) > 0
    sizes = list(given) if several else [given] * 3
    if len(sizes) != 3:
        raise ValueError(f"cell_size must be one length or three (x, y, z), not {cell_size!r}")
    return tuple(positive(size, "cell_size") for size in sizes)


def voxel_edges(
    cell_size: float | Sequence[float] | None, shape: Sequence[int]
) -> tuple[float, ...]:
    """A voxel's edges, with the shortest as 1: C does not depend on the unit of length."""
    if cell_size is None:
        return (1.0, 1.0, 1.0)
    edges = [size / n for size, n in zip(cell_edges(cell_size, shape), shape, strict=True)]
    return tuple(1.0 if h / min(edges) < 1 + 1e-14 else h / min(edges) for h in edges)


def check_dtype(dtype: object) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")


def device_of(device: torch.device | str) -> torch.device:
    """The device with its index, or ValueError if it cannot be used."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"the device {str(device)!r} cannot be used ({cause}); try 'cpu'"
        ) from error


def describe(field: Field, name: str) -> tuple[tuple[int, ...], torch.dtype, torch.device]:
    """The shape, dtype and device that :func:`as_field` would give, without touching the values."""
    if isinstance(field, np.ndarray):
        usable, double = field.dtype.kind in "biuf", field.dtype.kind == "f" and field.itemsize >= 8
        usable &= not np.ma.is_masked(field)
        device = memory.HOST
    elif isinstance(field, Tensor):
        usable = not (field.is_complex() or field.is_meta) and field.layout == torch.strided
        double, device = field.dtype == torch.float64, field.device
    else:
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(field).__name__}")
    if not usable:
        raise TypeError(
            f"{name} must be a dense array of real numbers, but its dtype is {field.dtype}"
        )
    shape = tuple(field.shape)
    if len(shape) < 3:
        hint = "; for a 2D pattern extruded along z, pass field[..., None]" * (len(shape) == 2)
        raise ValueError(
            f"{name} must have at least 3 dimensions, [..., x, y, z], not the shape {shape}{hint}"
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}")
    return shape, torch.float64 if double else torch.float32, device


def one_cell(field: Field, name: str) -> tuple[tuple[int, ...], torch.dtype, torch.device]:
    """:func:`describe` for a field that must be a single cell, and not a batch."""
    if len((found := describe(field, name))[0]) != 3:
        raise ValueError(f"{name} must be one cell, [x, y, z], but its shape is {found[0]}")
    return found


def conversion_bytes(field: Field, name: str) -> int:
    """The memory that :func:`as_field` and flattening its batch dimensions may allocate."""
    shape, dtype, _ = describe(field, name)
    if isinstance(field, Tensor):
        ready = field.dtype == dtype and (field.ndim <= 4 or field.is_contiguous())
    else:
        ready = field.dtype in (np.float32, np.float64) and field.flags["C"] and field.flags["W"]
    return 0 if ready else math.prod(shape) * dtype.itemsize


def as_tensor(values: Field) -> Tensor:
    """A tensor of any shape, left on its device."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A"]))


def as_field(field: Field, name: str) -> Tensor:
    """A float32 tensor, or float64 if ``field`` is; it shares memory with ``field`` if it can."""
    shape, dtype, device = describe(field, name)
    if torch.compiler.is_compiling():
        return torch.as_tensor(field).to(dtype)
    memory.require(conversion_bytes(field, name), device, f"{name} of shape {shape}")
    if isinstance(field, np.ndarray):
        wanted = np.float64 if dtype == torch.float64 else np.float32
        return torch.from_numpy(np.require(field, wanted, ["C", "W", "A", "E"]))
    return field.to(dtype)


def extremes(field: Tensor) -> NDArray[np.float64]:
    """``[2, cell]``: the least and the greatest value in each cell of ``[..., x, y, z]``."""
    ends = torch.stack([field.amin((-3, -2, -1)), field.amax((-3, -2, -1))])
    return ends.cpu().double().numpy().reshape(2, -1)


def check_values(
    field: Tensor, name: str, negative: str | None = None, first: int = 0
) -> NDArray[np.float64]:
    """Raise on NaN or infinity, and on negative values if ``negative`` gives a remedy for them.

    Returns the largest magnitude in each cell of ``[..., x, y, z]``, flattened. If the field is a
    slab, ``first`` is its first plane, so that a message can give a voxel's place in the cell.
    """
    field = field.detach()
    ends = extremes(field)
    low, high = ends[0].min(), ends[1].max()
    if math.isnan(low):
        raise ValueError(
            f"{name} has NaN {_where(field.isnan(), first)}; replace it with a finite value"
        )
    if math.isinf(low) or math.isinf(high):
        raise ValueError(
            f"{name} has an infinite value {_where(field.isinf(), first)}; use a finite one"
        )
    if negative and low < 0:
        raise ValueError(
            f"{name} has a negative value {_where(field < 0, first)}, down to {low:.3g}; {negative}"
        )
    return np.asarray(np.abs(ends).max(0))


def checked(value: Tensor, valid: Tensor | bool, message: str) -> Tensor:
    """``value``, or ValueError unless ``valid``. A compiled graph checks that when it runs."""
    if torch.compiler.is_compiling():
        from . import compiled

        return compiled.checked(value, valid, message)  # type: ignore[no-any-return]
    if not valid:
        raise ValueError(message)
    return value


def _where(mask: Tensor, first: int) -> str:
    place = [int(i) for i in np.unravel_index(int(mask.reshape(-1).byte().argmax()), mask.shape)]
    place[-3] += first
    count = int(mask.count_nonzero())
    return f"at {place}" + (f" and in {count - 1} more voxels" if count > 1 else "")
